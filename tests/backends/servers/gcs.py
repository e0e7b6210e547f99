"""One bucket of Google Cloud Storage's XML API on a loopback port: gcs.py PORT BUCKET TOKEN.

It keeps these rules, and answers 501 to what it does not know:

- Each write gives an object a new generation. `x-goog-if-generation-match` must name the live one, or be 0 where
  there is none, or else the answer is 412. `If-Match` and `If-None-Match` are only for reads.
- An object takes one write a second. One that comes sooner gets 429.
- A listing has at most 1,000 objects and prefixes, in the order of their UTF-8, and a token for the next page.
- A range that passes the end is cut short, and one that begins there gets 416.
- A missing bucket and a missing object are both 404, with different codes.
"""

import base64
import dataclasses
import datetime
import email.utils
import hashlib
import re
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote
from xml.sax.saxutils import escape

PAGE_ENTRIES = 1000
MAX_NAME_BYTES = 1024
LIST_PARAMETERS = {"list-type", "prefix", "delimiter", "max-keys", "start-after", "continuation-token"}
XML = {"Content-Type": "application/xml; charset=UTF-8"}


class Refusal(Exception):
    """Its arguments are the status, the error's code and its message."""


@dataclasses.dataclass
class Object:
    data: bytes
    etag: str
    generation: int
    written: float

    def headers(self):
        return {
            "ETag": self.etag,
            "Last-Modified": email.utils.formatdate(self.written, usegmt=True),
            "x-goog-generation": self.generation,
            "x-goog-metageneration": 1,
        }

    def listed_as(self, name):
        modified = datetime.datetime.fromtimestamp(self.written, datetime.UTC)
        return elements(
            Key=name,
            Generation=self.generation,
            LastModified=modified.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
            ETag=self.etag,
            Size=len(self.data),
        )


def elements(**texts):
    return "".join(f"<{tag}>{escape(str(text))}</{tag}>" for tag, text in texts.items())


def document(root, content):
    return f"<?xml version='1.0' encoding='UTF-8'?><{root}>{content}</{root}>".encode()


class Bucket:
    """Each request gives a status, headers and a body."""

    def __init__(self):
        self.objects = {}
        self.last_generation = 0

    def find(self, name):
        if name not in self.objects:
            raise Refusal(404, "NoSuchKey", "There is no such object.")
        return self.objects[name]

    def check_generation(self, name, headers):
        wanted = headers.get("x-goog-if-generation-match")
        live = self.objects[name].generation if name in self.objects else 0
        if wanted is not None and not wanted.isdigit():
            raise Refusal(400, "InvalidArgument", "A generation is a number.")
        if wanted is not None and int(wanted) != live:
            raise Refusal(412, "PreconditionFailed", "The object has another generation.")

    def put(self, name, headers, data):
        if len(name.encode()) > MAX_NAME_BYTES or name in (".", "..") or re.search("[\r\n]", name):
            raise Refusal(400, "InvalidObjectName", "An object cannot have this name.")
        if "If-Match" in headers or "If-None-Match" in headers:
            raise Refusal(400, "InvalidArgument", "An ETag is no condition for a write.")
        self.check_generation(name, headers)
        now = time.time()
        if name in self.objects and now - self.objects[name].written < 1:
            raise Refusal(429, "SlowDown", "The object exceeded the rate limit for object mutation operations.")
        self.last_generation = max(self.last_generation + 1, int(now * 1e6))
        self.objects[name] = Object(data, f'"{hashlib.md5(data).hexdigest()}"', self.last_generation, now)
        return 200, self.objects[name].headers(), b""

    def get(self, name, headers):
        found = self.find(name)
        self.check_generation(name, headers)
        if headers.get("If-Match", found.etag) not in (found.etag, "*"):
            raise Refusal(412, "PreconditionFailed", "The object has another ETag.")
        if "Range" not in headers:
            return 200, found.headers(), found.data
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", headers["Range"])
        if not asked:
            raise Refusal(501, "NotImplemented", "The mock knows only ranges with a start.")
        size = len(found.data)
        first, last = int(asked[1]), min(int(asked[2] or size), size - 1)
        if first > last:
            raise Refusal(416, "InvalidRange", "The object has no such bytes.")
        return 206, {**found.headers(), "Content-Range": f"bytes {first}-{last}/{size}"}, found.data[first : last + 1]

    def delete(self, name, headers):
        self.find(name)
        self.check_generation(name, headers)
        del self.objects[name]
        return 204, {}, b""

    def entries(self, prefix, delimiter):
        """The XML of each object and common prefix, by name."""
        entries = {}
        for name, found in self.objects.items():
            if not name.startswith(prefix):
                continue
            end = name.find(delimiter, len(prefix)) if delimiter else -1
            if end < 0:
                entries[name] = f"<Contents>{found.listed_as(name)}</Contents>"
            else:
                common = name[: end + len(delimiter)]
                entries[common] = f"<CommonPrefixes>{elements(Prefix=common)}</CommonPrefixes>"
        return entries

    def list(self, query):
        entries = self.entries(query.get("prefix", ""), query.get("delimiter", ""))
        after = base64.b64decode(query.get("continuation-token", "")).decode() or query.get("start-after", "")
        names = sorted(name for name in entries if name > after)
        page = names[: min(int(query.get("max-keys", PAGE_ENTRIES)), PAGE_ENTRIES)]
        is_truncated = len(page) < len(names)
        content = elements(KeyCount=len(page), IsTruncated=str(is_truncated).lower())
        if is_truncated:
            content += elements(NextContinuationToken=base64.b64encode(page[-1].encode()).decode())
        content += "".join(sorted(entries[name] for name in page))
        return 200, XML, document("ListBucketResult", content)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def route(self, body):
        path, _, query = self.path.partition("?")
        bucket_name, _, name = unquote(path)[1:].partition("/")
        query, bucket = dict(parse_qsl(query)), self.server.bucket
        if self.headers.get("Authorization") != f"Bearer {self.server.token}":
            raise Refusal(401, "AuthenticationRequired", "The token is not valid.")
        if bucket_name != self.server.bucket_name:
            raise Refusal(404, "NoSuchBucket", "There is no such bucket.")
        if not name and self.command == "GET" and query.get("list-type") == "2" and set(query) <= LIST_PARAMETERS:
            return bucket.list(query)
        if not name or query:
            raise Refusal(501, "NotImplemented", "The mock does not know this request.")
        if self.command == "PUT":
            return bucket.put(name, self.headers, body)
        if self.command == "DELETE":
            return bucket.delete(name, self.headers)
        return bucket.get(name, self.headers)

    def answer(self):
        length = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        if len(body) < length:
            return
        try:
            with self.server.lock:
                status, headers, reply = self.route(body)
        except Refusal as refusal:
            status, code, message = refusal.args
            headers, reply = XML, document("Error", elements(Code=code, Message=message))
        self.send_response_only(status)
        for header, value in {**headers, "Date": self.date_time_string(), "Content-Length": len(reply)}.items():
            self.send_header(header, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply)

    do_GET = do_HEAD = do_PUT = do_DELETE = answer


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, port, bucket_name, token):
        super().__init__(("127.0.0.1", int(port)), Handler)
        self.bucket, self.bucket_name, self.token = Bucket(), bucket_name, token
        self.lock = threading.Lock()


Server(*sys.argv[1:]).serve_forever()
