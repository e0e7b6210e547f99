"""Reads small and big from a warm cache."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

from harness import (
    AS_NOBODY,
    LABELS,
    Options,
    Store,
    find,
    fresh,
    medians,
    once,
    ratio_row,
    read,
    row,
    serving,
    sh,
    timed,
    warm,
)
from peers import RESTIC, buildbox, juicefs, new_juicefs


class Source(NamedTuple):
    mount: Callable[[], AbstractContextManager]
    # Where small and big are once it is mounted.
    root: str
    # What it reads them from.
    backing: str
    user: str = ""


def fill_slow_peers() -> None:
    sh(f"rm -rf restic; {RESTIC} init; {RESTIC} backup small big")
    sh("mksquashfs small big both.sqfs -noappend -comp zstd -Xcompression-level 3")


def fill_juicefs() -> None:
    new_juicefs("juice")
    with juicefs("juice"):
        sh("cp -a small big juice-mnt/")


def slow_peers() -> dict[str, Source]:
    once("slow-peers", fill_slow_peers)
    restic = partial(serving, f"{RESTIC} mount restic-mnt", "restic-mnt")
    squashfuse = partial(serving, "squashfuse_ll -f both.sqfs squash-mnt", "squash-mnt")
    peers = {
        "restic": Source(restic, "restic-mnt/snapshots/latest", "restic"),
        "squashfuse": Source(squashfuse, "squash-mnt", "both.sqfs"),
    }
    if Options.juicefs:
        once("juicefs", fill_juicefs)
        peers["JuiceFS"] = Source(partial(juicefs, "juice"), "juice-mnt", "juice")
    return peers


@contextlib.contextmanager
def attached(store: Store, seconds: list[float]) -> Iterator[None]:
    """Notes in `seconds` how long small took to attach."""

    def attach(label: str) -> AbstractContextManager:
        point = f"attached/{label}"
        return serving(f"facetfs attach --foreground repos/r/labels/{label} {point}", point, store.env)

    with attach("big"):
        started = time.perf_counter()
        with attach("small"):
            seconds.append(time.perf_counter() - started)
            yield


def check(source: Source) -> None:
    """After a pass, this compares the very pages that the pass has read."""
    sh(f"{source.user} diff -r --no-dereference small {source.root}/small/")
    sh(f"{source.user} cmp big/big {source.root}/big/big")


def passes(source: Source, files: str, size: str) -> tuple[float, ...]:
    small, user = f"{source.root}/small", source.user
    warm(source.backing)
    with source.mount():
        first, again = (timed(f"{user} {read(small)}", expect=size) for _ in range(2))
        sh(f"{user} {find(small)}")
        listed = timed(f"{user} {find(small)}", expect=files)
        copy = f"{user} dd if={source.root}/big/big of=/dev/null bs=1M 2>&1 | sed -n 1p"
        big = timed(copy, expect="1024+0 records in")
        check(source)
    return first, again, listed, big


def cached_store(name: str) -> Store:
    store = Store(name)
    for label in ("small", "big"):
        store.upload(label)
    with store.mount():
        check(Source(store.mount, LABELS, ""))
    return store


def reading() -> None:
    roots, users, attach_seconds = cached_store("reading"), cached_store("not-root"), []
    sh(f"chown -R 65534 {users.dir} {fresh('user-mnt')}")

    def as_root(flags: str) -> Source:
        return Source(partial(roots.mount, flags), LABELS, f"{roots.dir}/state")

    def as_user(flags: str) -> Source:
        mount = partial(users.mount, flags, "user-mnt", AS_NOBODY)
        return Source(mount, f"user-{LABELS}", f"{users.dir}/state", AS_NOBODY)

    with buildbox(), attached(roots, attach_seconds):
        attached_as = sh("findmnt -no FSTYPE attached/small")
    peers = {"buildbox-fuse": Source(buildbox, "buildbox-mnt", "buildbox")}
    peers.update(slow_peers() if Options.slow_peers else {})
    sources = {
        "ext4": Source(contextlib.nullcontext, ".", "small big"),
        "facetfs": as_root(""),
        "read-only": as_root("--read-only"),
        "attached": Source(partial(attached, roots, attach_seconds), "attached", f"{roots.dir}/state"),
        "not root": as_user(""),
        "not root, read-only": as_user("--read-only"),
        **peers,
    }
    files, size = sh(find("small")), sh(read("small"))
    first, again, listed, big = medians(**{name: partial(passes, each, files, size) for name, each in sources.items()})
    for work, seconds, ours, limit in [
        ("`find` over small, again", listed, "facetfs", 1.3),
        ("read small, again, writable mount", again, "facetfs", 1.3),
        ("the same, not root", again, "not root", None),
        ("the same, `--read-only`", again, "read-only", 1.3),
        ("the same, through `attach`", again, "attached", 1),
        ("read small, first pass, writable mount", first, "facetfs", 6),
        ("the same, not root", first, "not root", None),
        ("the same, `--read-only`", first, "read-only", 2.5),
        ("the same, `--read-only` and not root", first, "not root, read-only", 2.5),
        ("the same, through `attach`", first, "attached", 1.5),
        ("read big, first pass, with passthrough", big, "facetfs", 1.15),
        ("the same without: `--read-only`", big, "read-only", 2),
        ("the same without: not root", big, "not root", 4),
        ("the same, through `attach`", big, "attached", None),
    ]:
        others = {name: seconds[name] for name in peers if ours == "facetfs"}
        ratio_row(work, {"ext4": seconds["ext4"], "facetfs": seconds[ours], **others}, "facetfs", "ext4", limit)
    again_seconds = sorted(attach_seconds[1:])[len(attach_seconds[1:]) // 2]
    detail = f"{attach_seconds[0]:.2f} s the first time on a host; mounted as {attached_as}"
    row("`attach` of small itself", f"{again_seconds:.2f} s", detail=detail)
