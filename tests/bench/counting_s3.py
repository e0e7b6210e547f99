"""The part of S3's API that facetfs uses, in memory and on loopback, with a count of the requests.

moto takes minutes to load or list the 100,000 keys of an old store.
"""

import bisect
import contextlib
import email.utils
import hashlib
import re
import threading
import time
import urllib.parse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from xml.sax.saxutils import escape, unescape

PAGE = 1000


def error(status, code):
    return status, {}, f"<Error><Code>{code}</Code></Error>".encode()


class Bucket:
    def __init__(self, directory):
        self.objects, self.requests, self.lock = {}, 0, threading.Lock()
        for path in directory.rglob("*"):
            if path.is_file() and not path.name.startswith("."):
                self.store(f"store/{path.relative_to(directory)}", path.read_bytes())
        self.keys = sorted(self.objects)

    def store(self, key, data):
        self.objects[key] = (data, f'"{hashlib.md5(data).hexdigest()}"', time.time())

    def count_keys(self, under):
        return sum(key.startswith(f"store/{under}") for key in self.keys)

    def answer(self, method, key, query, headers, body):
        self.requests += 1
        if method == "PUT":
            return self.put(key, headers, body)
        if method == "DELETE":
            self.delete(key)
            return 204, {}, b""
        if method == "POST" and "delete" in query:
            keys = re.findall(r"<Key>(.*?)</Key>", body.decode())
            for each in keys:
                self.delete(unescape(each))
            deleted = "".join(f"<Deleted><Key>{each}</Key></Deleted>" for each in keys)
            return 200, {}, f"<DeleteResult>{deleted}</DeleteResult>".encode()
        if method == "POST":
            return error(501, "NotImplemented")
        return self.get(key, headers) if key else self.list(query)

    def put(self, key, headers, body):
        tag = self.objects[key][1] if key in self.objects else None
        if (tag and "If-None-Match" in headers) or headers.get("If-Match", tag) != tag:
            return error(412, "PreconditionFailed")
        if not tag:
            bisect.insort(self.keys, key)
        self.store(key, body)
        return 200, {"ETag": self.objects[key][1]}, b""

    def delete(self, key):
        if self.objects.pop(key, None):
            del self.keys[bisect.bisect_left(self.keys, key)]

    def get(self, key, headers):
        if key not in self.objects:
            return error(404, "NoSuchKey")
        data, tag, modified = self.objects[key]
        answer = {"ETag": tag, "Last-Modified": email.utils.formatdate(modified, usegmt=True)}
        if "Range" not in headers:
            return 200, answer, data
        first, last = map(int, re.fullmatch(r"bytes=(\d+)-(\d+)", headers["Range"]).groups())
        if first >= len(data):
            return error(416, "InvalidRange")
        last = min(last, len(data) - 1)
        return 206, {**answer, "Content-Range": f"bytes {first}-{last}/{len(data)}"}, data[first : last + 1]

    def list(self, query):
        prefix, items = query.get("prefix", ""), []
        at = bisect.bisect_left(self.keys, query.get("continuation-token", prefix))
        while at < len(self.keys) and self.keys[at].startswith(prefix):
            key = self.keys[at]
            if len(items) == PAGE:
                items.append(f"<NextContinuationToken>{escape(key)}</NextContinuationToken>")
                break
            name, slash, _ = key[len(prefix) :].partition("/")
            if slash and "delimiter" in query:
                items.append(f"<CommonPrefixes><Prefix>{escape(prefix + name)}/</Prefix></CommonPrefixes>")
                # "0" is the character after "/".
                at = bisect.bisect_left(self.keys, f"{prefix}{name}0")
                continue
            data, tag, modified = self.objects[key]
            stamp = time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(modified))
            fields = f"<Size>{len(data)}</Size><ETag>{tag}</ETag><LastModified>{stamp}</LastModified>"
            items.append(f"<Contents><Key>{escape(key)}</Key>{fields}</Contents>")
            at += 1
        truncated = f"<IsTruncated>{str(len(items) > PAGE).lower()}</IsTruncated>"
        return 200, {}, f"<ListBucketResult>{truncated}{''.join(items)}</ListBucketResult>".encode()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def respond(self):
        url, bucket = urllib.parse.urlsplit(self.path), self.server.bucket
        key = urllib.parse.unquote(url.path[1:].partition("/")[2])
        query = dict(urllib.parse.parse_qsl(url.query, keep_blank_values=True))
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with bucket.lock:
            status, headers, data = bucket.answer(self.command, key, query, self.headers, body)
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(data)}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = respond

    def log_message(self, *_):
        """The count is all that is wanted."""


class Server(ThreadingHTTPServer):
    # A refused connection would be retried, and counted twice.
    request_queue_size = 1024


@contextlib.contextmanager
def serving_copy_of(directory):
    """Yields a bucket with a copy of a directory store, and the variables that lead facetfs to it."""
    with Server(("127.0.0.1", 0), Handler) as server:
        server.bucket = Bucket(directory)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        env = {
            "FACETFS_STORE": "s3://bench/store",
            "AWS_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "bench",
            "AWS_SECRET_ACCESS_KEY": "bench",
        }
        try:
            yield server.bucket, env
        finally:
            server.shutdown()
