"""Runs commands, mounts and timings for the benchmark, and prints its rows."""

import contextlib
import json
import os
import shutil
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

MIB = 1 << 20
HERE = Path(__file__).resolve().parent
AS_NOBODY = "setpriv --reuid 65534 --regid 65534 --clear-groups"
SPLIT = "mnt/repos/r/diamonds/d/splits/s"
LABELS = "mnt/repos/r/labels"


class Options:
    """What the command line chose for the group that is running."""

    runs = 5
    slow_peers = True
    juicefs = False


def sh(script, env=None):
    """Runs a script, which must succeed, and returns its output."""
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script], env={**os.environ, **(env or {})}, text=True, capture_output=True
    )
    if done.returncode:
        sys.exit(f"failed: {script}\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout.strip()


def timed(script, env=None, expect=None):
    started = time.perf_counter()
    output = sh(script, env)
    seconds = time.perf_counter() - started
    if expect is not None and output != expect:
        sys.exit(f"wrong result: {script}\n{output[:200]} is not {expect[:200]}")
    return seconds


def find(root: str) -> str:
    return f"find {root}/ -type f -printf '%s\\n' | wc -l"


def read(root: str) -> str:
    return f"tar -C {root}/ -cf - . | wc -c"


def warm(paths: str) -> None:
    """A host that reclaims idle pages would otherwise make a first pass measure its disk."""
    sh(f"find {paths} -type f -print0 | xargs -0 cat > /dev/null")


def once(name: str, make: Callable[[], object]) -> None:
    """Prepares data, unless an earlier run with the same --keep has. `make` must clear what a failed try left."""
    done = Path("prepared", name)
    if not done.exists():
        make()
        sh(f"sync; mkdir -p prepared; touch {done}")


def peak_mib(arguments, env):
    """The most memory that a command held."""
    child = subprocess.Popen(arguments, env={**os.environ, **env}, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"failed: {arguments}")
    return usage.ru_maxrss / 1024


def medians(**contenders):
    """Runs the contenders in turn, `Options.runs` times over. Each returns a figure, or a tuple of several."""
    rounds = [[run() for run in contenders.values()] for _ in range(Options.runs)]
    by_name = lambda rounds: dict(zip(contenders, map(statistics.median, zip(*rounds))))
    if not isinstance(rounds[0][0], tuple):
        return by_name(rounds)
    return [by_name([[figures[at] for figures in turn] for turn in rounds]) for at in range(len(rounds[0][0]))]


def row(work, result, target="", met=None, detail=""):
    verdict = {None: "", True: ", met", False: ", **missed**"}[met]
    print(f"| {work} | {result} | {target}{verdict} | {detail} |", flush=True)


def ratio_row(work, seconds, ours, base, limit=None):
    ratio = seconds[ours] / seconds[base]
    detail = ", ".join(f"{name} {value:.3g} s" for name, value in seconds.items())
    row(work, f"{ratio:.2f}x {base}", f"{limit:.3g}x" if limit else "", limit and ratio <= limit, detail)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(holds, what):
    deadline = time.monotonic() + 60
    while not holds():
        if time.monotonic() > deadline:
            sys.exit(f"timed out waiting for {what}")
        time.sleep(0.01)


def fresh(path):
    shutil.rmtree(path, ignore_errors=True)
    Path(path).mkdir(parents=True)
    return Path(path).absolute()


@contextlib.contextmanager
def serving(command, point, env=None):
    """Runs a file system's daemon in the foreground for as long as the block lasts."""
    Path(point).mkdir(parents=True, exist_ok=True)
    quiet = subprocess.DEVNULL
    daemon = subprocess.Popen(["bash", "-c", f"exec {command}"], env={**os.environ, **(env or {})}, stdout=quiet, stderr=quiet)
    try:
        wait_until(lambda: f" {Path(point).absolute()} " in Path("/proc/self/mounts").read_text(), command)
        yield daemon
    finally:
        subprocess.run(["umount", "-l", point], check=False)
        daemon.wait(120)


class Store:
    """A facetfs store with the repo `r`, and a host that uses it."""

    def __init__(self, name, url=None, env=None):
        self.dir = fresh(name)
        self.env = {"FACETFS_STORE": url or f"{self.dir}/store", "FACETFS_STATE_DIR": f"{self.dir}/state", **(env or {})}
        self.sh("facetfs init; facetfs repo create --repo r")

    def sh(self, script):
        return sh(script, self.env)

    def upload(self, source, label=None):
        return self.sh(f"facetfs bundle upload --repo r --path {source} -m bench --label {label or source}")

    def stats(self) -> dict:
        return json.loads(self.sh("facetfs status --json"))["mounts"][0]

    def forget(self):
        """Makes this a new host."""
        fresh(self.dir / "state")

    def mount(self, options="", point="mnt", prefix=""):
        return serving(f"{prefix} facetfs mount --foreground {point} {options}", point, self.env)
