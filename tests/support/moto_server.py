"""moto's S3 on a loopback port, with writes to one key taken one at a time.

A request for /_delay/SECONDS/BUCKET adds that much to every later one for that bucket.
After one for /_deny/BUCKET, that bucket answers 403.
"""

import collections
import io
import logging
import sys
import threading
import time

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import run_simple

s3 = create_backend_app("s3")
delays = {}
denied = set()
locks = collections.defaultdict(threading.Lock)


def atomic(environ, start_response):
    if environ["PATH_INFO"].startswith("/_delay/"):
        seconds, bucket = environ["PATH_INFO"].split("/")[2:]
        delays[bucket] = float(seconds)
        start_response("200 OK", [])
        return []
    if environ["PATH_INFO"].startswith("/_deny/"):
        denied.add(environ["PATH_INFO"].split("/")[2])
        start_response("200 OK", [])
        return []
    time.sleep(delays.get(environ["PATH_INFO"].split("/")[1], 0))
    # The body first, so that a client that dies in the middle of it stores nothing and holds no lock.
    length = int(environ.get("CONTENT_LENGTH") or 0)
    body = environ["wsgi.input"].read(length)
    if len(body) < length:
        start_response("400 Bad Request", [])
        return []
    if environ["PATH_INFO"].split("/")[1] in denied:
        start_response("403 Forbidden", [])
        return [b"<Error><Code>AccessDenied</Code></Error>"]
    environ["wsgi.input"] = io.BytesIO(body)
    if "/unconditional/" in environ["PATH_INFO"]:
        environ.pop("HTTP_IF_NONE_MATCH", None)
        environ.pop("HTTP_IF_MATCH", None)
    with locks[environ["PATH_INFO"]]:
        return list(s3(environ, start_response))


logging.getLogger("werkzeug").setLevel(logging.ERROR)
run_simple("127.0.0.1", int(sys.argv[1]), atomic, threaded=True)
