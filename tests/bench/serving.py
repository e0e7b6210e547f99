"""`facetfs serve` beside buildbox-casd, which does not sync, and nginx's WebDAV, which neither syncs nor checks."""

import contextlib
import itertools
import os
import re
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from harness import Store, free_port, fresh, medians, ratio_row, row, sh, wait_until

Server = Callable[[], contextlib.AbstractContextManager[str]]
PROTOCOLS = {"stream": "ByteStream", "batch": "in batches", "http": "HTTP"}
BLOBS = {"small": "20,000 small blobs", "large": "a 1 GiB blob"}


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def listening(command: str, port: int, env: dict[str, str] | None = None) -> Iterator[str]:
    quiet = subprocess.DEVNULL
    server = subprocess.Popen(["bash", "-c", f"exec {command}"], env=os.environ | (env or {}), stdout=quiet, stderr=quiet)
    try:
        wait_until(lambda: is_listening(port), command)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.terminate()
        server.wait(300)


def facetfs() -> contextlib.AbstractContextManager[str]:
    port = free_port()
    return listening(f"facetfs serve --listen {port}", port, Store("served").env)


def casd() -> contextlib.AbstractContextManager[str]:
    port = free_port()
    program = sh("echo $(dirname $(which bst))/../lib/*/site-packages/buildstream/subprojects/buildbox/buildbox-casd")
    return listening(f"{program} --bind=127.0.0.1:{port} --log-level=error {fresh('casd')}", port)


def nginx() -> contextlib.AbstractContextManager[str]:
    port, home = free_port(), fresh("nginx")
    temporary = " ".join(f"{use}_temp_path {home}/{use};" for use in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    (home / "conf").write_text(f"""daemon off; user root; worker_processes auto; pid {home}/pid; events {{}}
        http {{ access_log off; sendfile on; client_max_body_size 0; keepalive_requests 1000000; {temporary}
            server {{ listen 127.0.0.1:{port}; root {home}/files; dav_methods PUT; create_full_put_path on; }} }}""")
    return listening(f"nginx -e stderr -c {home}/conf", port)


def work(url: str, protocol: str, name: str, seed: int = 1) -> float:
    # What a peer left unsynced must not be written in the next one's time.
    return float(sh(f"sync; cache_client {url} {protocol} {name} {seed}"))


def round_trip(server: Server, protocol: str, blobs: str) -> tuple[float, float]:
    with server() as url:
        upload = work(url, protocol, f"upload-{blobs}")
        work(url, protocol, f"download-{blobs}")
        return upload, work(url, protocol, f"download-{blobs}")


def transfers() -> None:
    for blobs, protocol in itertools.product(BLOBS, PROTOCOLS):
        if (blobs, protocol) == ("large", "batch"):
            continue
        peer, limits = (nginx, [None, None]) if protocol == "http" else (casd, [1.5, 1])
        runs = {server.__name__: partial(round_trip, server, protocol, blobs) for server in [facetfs, peer]}
        for verb, seconds, limit in zip(["upload", "download"], medians(**runs), limits):
            ratio_row(f"serve: {verb} {BLOBS[blobs]}, {PROTOCOLS[protocol]}", seconds, "facetfs", peer.__name__, limit)


def store_requests(url: str) -> int:
    counts = re.findall(r"^facetfs_store_requests_total (\d+)", sh(f"curl -fsS {url}/metrics"), re.MULTILINE)
    return int(counts[0])


def search() -> None:
    with facetfs() as ours, casd() as theirs:
        seeds = itertools.count()

        def find(url: str) -> float:
            return work(url, "batch", "find-digests", next(seeds))

        for url in [ours, theirs]:
            work(url, "batch", "upload-million")
        seconds = medians(facetfs=partial(find, ours), casd=partial(find, theirs))
        ratio_row("serve: `FindMissingBlobs`, 10,000 digests among a million", seconds, "facetfs", "casd", 1)
        before = store_requests(ours)
        find(ours)
        requests = store_requests(ours) - before
        row("serve: store requests for that search", str(requests), "none for each digest", requests < 100)


def space() -> None:
    used = {}
    for server, directory in [(facetfs, "served"), (casd, "casd")]:
        with server() as url:
            work(url, "stream", "upload-builds")
        used[server] = int(sh(f"du -sm {directory}").split()[0])
    ratio, detail = used[facetfs] / used[casd], f"facetfs {used[facetfs]} MiB, casd {used[casd]} MiB"
    row("serve: space for ten builds of 200 MiB, 1% changed", f"{ratio:.2f}x casd", "0.2x", ratio <= 0.2, detail)


def serving() -> None:
    if not Path("bin/cache_client").exists():
        sys.exit("there is no examples/cache_client beside the binary: run `make bench`")
    transfers()
    search()
    space()
    sh("rm -rf served casd nginx")
