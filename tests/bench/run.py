#!/usr/bin/env python3
"""Runs facetfs and its peers on the same work, and prints each row of a Markdown table once it is known.

It needs root and about 30 GiB.
"""

import argparse
import contextlib
import os
import re
import shutil
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path

sys.dont_write_bytecode = True
from aging import aging
from bucket import bucket
from building import building
from cold import cold
from harness import HERE, Options, once, row, sh
from ingest import ingest
from reading import reading
from scaling import scaling
from serving import serving
from variations import variations
from writing import writing


def jobs() -> None:
    output = sh(f"python3 {HERE}/job_transitions.py $(which facetfs)")
    ratio, detail = re.search(r": (\S+) \((.*)\)", output).groups()
    row("one transition in a 10,000-job group", f"{ratio} a 200-job group", detail=detail)


GROUPS = [building, reading, variations, writing, cold, serving, ingest, scaling, bucket, jobs, aging]
Choice = tuple[Callable[[], None], int | None]


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is no number of runs")
    return int(text)


def choice(text: str) -> Choice:
    (name, _, runs), known = text.partition(":"), {group.__name__: group for group in GROUPS}
    if name not in known:
        raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(known)}")
    return known[name], count(runs) if runs else None


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    names = ", ".join(group.__name__ for group in GROUPS)
    parser.add_argument("groups", nargs="*", type=choice, metavar="GROUP[:RUNS]", help=f"{names}; all by default")
    parser.add_argument("--runs", type=count, default=os.environ.get("FACETFS_BENCH_RUNS", "5"), help="for a median")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="work here, and keep the prepared data for next time")
    parser.add_argument("--no-mounted-peers", action="store_true", help="leave out slow peers on the local disk")
    parser.add_argument("--juicefs", action="store_true", help="add JuiceFS, which you have put on the PATH")
    arguments = parser.parse_intermixed_args()
    if arguments.juicefs and not shutil.which("juicefs"):
        parser.error("--juicefs: there is no juicefs on the PATH")
    keep = arguments.keep
    if keep and keep.exists() and any(keep.iterdir()) and not (keep / "prepared").is_dir():
        parser.error(f"{keep} has files that are not the benchmark's")
    return arguments


def enter(work: Path, binary: Path) -> None:
    (work / "prepared").mkdir(parents=True, exist_ok=True)
    os.chdir(work)
    os.environ.update(PATH=f"{work}/bin:{os.environ['PATH']}", RESTIC_PASSWORD="bench", HOME=str(work))
    for name in [name for name in os.environ if name.lower().endswith("_proxy") or name.startswith("AWS_")]:
        del os.environ[name]
    sh(f"chmod 755 .; install -D {binary} bin/facetfs; ip link set lo up")
    sh(f"ln -sf {binary.parent}/examples/cache_client bin/")
    # The user nobody needs the /dev/fuse of an ordinary host.
    sh("mknod -m 666 /dev/shm/fuse.$$ c 10 229; mount --bind /dev/shm/fuse.$$ /dev/fuse; rm /dev/shm/fuse.$$")
    sh("mount -o remount,bind,dev /dev/fuse")


def make_data() -> None:
    sh("rm -rf tree small big; mkdir tree small big")
    sh("tar -C tree --strip-components=1 -xf /usr/src/linux-source-6.1.tar.xz")
    sh("cp -a tree/{arch,include,fs,net} small/; head -c 1G /dev/urandom > big/big")


def succeeds(group: Callable[[], None]) -> bool:
    """A group that fails does not cost the others their rows."""
    started = time.monotonic()
    try:
        if group not in (serving, scaling, jobs, aging):
            once("data", make_data)
        group()
    except (Exception, SystemExit):  # noqa: BLE001
        traceback.print_exc()
        return False
    print(f"{group.__name__} took {time.monotonic() - started:.0f} s", file=sys.stderr)
    return True


def main() -> None:
    arguments = parse_arguments()
    if "FACETFS_BENCH_INSIDE" not in os.environ:
        # In namespaces of its own, so that no mount outlives the benchmark and no peer reaches another host.
        command = ["unshare", "--mount", "--net", sys.executable, *sys.argv]
        os.execvpe("unshare", command, {**os.environ, "FACETFS_BENCH_INSIDE": "1"})
    Options.slow_peers, Options.juicefs, failed = not arguments.no_mounted_peers, arguments.juicefs, []
    temporary = partial(tempfile.TemporaryDirectory, dir=os.environ.get("TMPDIR", "/var/tmp"), prefix="facetfs-bench-")
    with contextlib.nullcontext(arguments.keep) if arguments.keep else temporary() as work:
        enter(Path(work).resolve(), arguments.binary.resolve())
        print("| Work | Result | Target | Medians |\n|---|---|---|---|", flush=True)
        for group, runs in arguments.groups or [(group, None) for group in GROUPS]:
            Options.runs = runs or arguments.runs
            if not succeeds(group):
                failed.append(group.__name__)
        os.chdir("/")
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


main()
