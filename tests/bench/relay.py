#!/usr/bin/env python3
"""relay.py PORT TARGET_PORT SECONDS: passes HTTP on over loopback, and holds each request back for so long."""

import contextlib
import fcntl
import os
import socket
import sys
import threading
import time
from collections.abc import Callable

PIPE_BYTES = 1 << 20


def copy(source: socket.socket, sink: socket.socket, on_bytes: Callable[[], None]) -> None:
    """Through a pipe, so that the bytes stay in the kernel and cost the contenders little of their processors."""
    outlet, inlet = os.pipe()
    with contextlib.suppress(OSError):
        fcntl.fcntl(inlet, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    with contextlib.suppress(OSError):
        while left := os.splice(source.fileno(), inlet, PIPE_BYTES):
            on_bytes()
            while left:
                left -= os.splice(outlet, sink.fileno(), left)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)
    os.close(inlet)
    os.close(outlet)


def relay(client: socket.socket, target: int, delay: float) -> None:
    # Bytes that follow an answer begin a request.
    answered = threading.Event()
    answered.set()

    def hold_back() -> None:
        if answered.is_set():
            time.sleep(delay)
            answered.clear()

    with client, socket.create_connection(("127.0.0.1", target)) as server:
        for end in (client, server):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        answers = threading.Thread(target=copy, args=(server, client, answered.set))
        answers.start()
        copy(client, server, hold_back)
        answers.join()


def main() -> None:
    port, target, delay = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
    with socket.create_server(("127.0.0.1", port), backlog=1024) as listener:
        print("ready", flush=True)
        while True:
            threading.Thread(target=relay, args=(listener.accept()[0], target, delay)).start()


main()
