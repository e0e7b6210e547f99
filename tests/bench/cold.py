"""Reads small and big from SeaweedFS on a host that has cached nothing, beside other file systems on that server."""

import contextlib
import math
import os
import statistics
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

from harness import HERE, LABELS, MIB, Options, Store, find, fresh, once, row, serving, sh, warm
from peers import Mounted, juicefs, new_juicefs

# Fixed, because SeaweedFS and JuiceFS keep them in their data. The benchmark has a network of its own.
RELAY_PORT, SERVER_PORTS = 8300, range(8301, 8309)
ENDPOINT, LOGIN = f"http://127.0.0.1:{RELAY_PORT}", "bench"
ENV = {
    **dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWSACCESSKEYID", "AWSSECRETACCESSKEY"], LOGIN),
    "AWS_ENDPOINT": ENDPOINT,
    "AWS_ALLOW_HTTP": "true",
    "AWS_REGION": "us-east-1",
}
RCLONE = (
    f"rclone --config /dev/null --s3-provider SeaweedFS --s3-endpoint {ENDPOINT} --s3-no-check-bucket"
    f" --s3-access-key-id {LOGIN} --s3-secret-access-key {LOGIN}"
)
COPY = f"{RCLONE} copy --transfers 16 --skip-links --inplace --size-only --s3-no-head"
# A peer is stopped once it has taken this long and twice as long as facetfs, and is not run again.
MIN_PATIENCE = 8
TIMED_OUT = 124

# The seconds taken, and the share of the work that was done in them.
Result = tuple[float, float]


@contextlib.contextmanager
def running(command: list, **how: object) -> Iterator[None]:
    """For a server that prints "ready"."""
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True, **how) as server:
        try:
            if server.stdout.readline() != "ready\n":
                sys.exit(f"failed: {command}")
            yield
        finally:
            server.terminate()


@contextlib.contextmanager
def seaweedfs() -> Iterator[None]:
    once("seaweedfs", partial(fresh, "seaweedfs"))
    command = [HERE.parent / "backends/servers/serve.sh", "seaweedfs", *SERVER_PORTS]
    env = {**os.environ, "BUCKET": "bench", "KEY_ID": LOGIN, "SECRET": LOGIN}
    with open("seaweedfs.log", "w") as log, running(command, cwd="seaweedfs", env=env, stderr=log):
        yield


def relay(delay: float) -> contextlib.AbstractContextManager:
    return running([sys.executable, HERE / "relay.py", RELAY_PORT, SERVER_PORTS[0], delay])


def fill_plain() -> None:
    sh(f"for part in small big; do {COPY} $part :s3:bench/plain/$part; done")


def fill_juicefs() -> None:
    sh(f"{RCLONE} delete :s3:bench/juicefs")
    new_juicefs("juice-s3", f"--storage s3 --bucket {ENDPOINT}/bench --access-key {LOGIN} --secret-key {LOGIN}")
    with juicefs("juice-s3", ""):
        sh(f"for part in small big; do {COPY} $part juice-mnt/$part; done")


def new_rclone() -> Mounted:
    flags = "--read-only --use-server-modtime --attr-timeout 1h --vfs-read-chunk-streams 8 --vfs-read-chunk-size 16M"
    return serving(f"{RCLONE} mount {flags} :s3:bench/plain rclone-mnt", "rclone-mnt")


def new_s3fs() -> Mounted:
    options = f"ro,url={ENDPOINT},use_path_request_style,parallel_count=8,multipart_size=16,tmpdir={fresh('s3fs')}"
    return serving(f"s3fs -f bench s3fs-mnt -o {options}", "s3fs-mnt", ENV)


def new_juicefs_host() -> Mounted:
    fresh("juice-s3/cache")
    return juicefs("juice-s3", "--read-only")


def read_big(root: str, patience: float) -> Result:
    started, size = time.perf_counter(), Path("big/big").stat().st_size
    got, wanted, done = bytearray(MIB), bytearray(MIB), 0
    with open(f"{root}/big/big", "rb") as mounted, open("big/big", "rb") as plain:
        while done < size and time.perf_counter() - started < patience:
            if mounted.readinto(got) != plain.readinto(wanted) or got != wanted:
                sys.exit(f"wrong result: {root}/big/big differs after byte {done}")
            done += MIB
        return time.perf_counter() - started, done / size


def compare_files(archive: BinaryIO) -> int:
    """How many files an archive of small has before it ends."""
    files = 0
    with contextlib.suppress(tarfile.ReadError), tarfile.open(fileobj=archive, mode="r:") as members:
        for member in filter(tarfile.TarInfo.isfile, members):
            if members.extractfile(member).read() != Path("small", member.name).read_bytes():
                sys.exit(f"wrong result: {member.name} differs")
            files += 1
    return files


def read_small(root: str, patience: float) -> Result:
    """Into an archive in memory, whose files are compared afterwards."""
    limit = [] if patience == math.inf else ["timeout", str(patience)]
    with open(os.memfd_create("small"), "w+b") as archive:
        started = time.perf_counter()
        tar = subprocess.run([*limit, "tar", "-C", f"{root}/small/", "-cf", "-", "."], stdout=archive, check=False)
        seconds = time.perf_counter() - started
        archive.seek(0)
        share = compare_files(archive) / int(sh(find("small")))
    if tar.returncode != TIMED_OUT and (tar.returncode, share) != (0, 1):
        sys.exit(f"wrong result: tar read {share:.2%} of {root}/small, and exited with {tar.returncode}")
    return seconds, share


def race(work: str, read: Callable[[str, float], Result], hosts: dict[str, tuple[Callable[[], Mounted], str]]) -> None:
    results: dict[str, list[Result]] = {name: [] for name in hosts}
    for _ in range(Options.runs):
        for name, (mount, root) in hosts.items():
            patience = math.inf if name == "facetfs" else max(MIN_PATIENCE, 2 * results["facetfs"][-1][0])
            if all(share == 1 for _, share in results[name]):
                with mount():
                    sh("sync")
                    results[name].append(read(root, patience))
    seconds, shown = {}, {}
    for name, runs in results.items():
        seconds[name], share = statistics.median(taken for taken, _ in runs), runs[-1][1]
        shown[name] = f"{seconds[name]:.3g} s" if share == 1 else f"stopped at {share:.0%} after {runs[-1][0]:.0f} s"
    best = min((name for name in hosts if name != "facetfs"), key=lambda name: (-results[name][-1][1], seconds[name]))
    ratio, is_whole = seconds["facetfs"] / seconds[best], results[best][-1][1] == 1
    result = f"{ratio:.2f}x {best}" if is_whole else f"under {ratio:.2f}x each peer"
    row(work, result, "1x", ratio < 1, ", ".join(f"{name} {text}" for name, text in shown.items()))


def cold() -> None:
    with seaweedfs():
        with relay(0):
            once("seaweedfs-plain", fill_plain)
            if Options.juicefs:
                once("seaweedfs-juicefs", fill_juicefs)
            sh(f"{RCLONE} delete :s3:bench/facetfs")
            store = Store("cold", f"s3://bench/facetfs/{os.urandom(4).hex()}", ENV)
            for label in ("small", "big"):
                store.upload(label)

        def new_host() -> Mounted:
            store.forget()
            return store.mount()

        hosts = {
            "facetfs": (new_host, LABELS),
            "rclone": (new_rclone, "rclone-mnt"),
            "s3fs": (new_s3fs, "s3fs-mnt/plain"),
        }
        if Options.juicefs:
            hosts["JuiceFS"] = (new_juicefs_host, "juice-mnt")
        # A server that has just started is slower, which the first contender alone would pay for.
        with relay(0):
            for mount, root in hosts.values():
                with mount():
                    read_big(root, MIN_PATIENCE)
        for name, read in (("big", read_big), ("small", read_small)):
            warm(f"{name} seaweedfs")
            for delay, work in ((0, f"cold read of {name} from SeaweedFS"), (0.03, "the same, with 30 ms added")):
                with relay(delay):
                    race(work, read, hosts)
