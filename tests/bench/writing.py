"""Copies small and big into a split, and commits it."""

import contextlib
import os
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from harness import SPLIT, Options, Store, find, medians, ratio_row, row, serving, sh, timed, warm
from peers import juicefs, new_juicefs


def new_name() -> Path:
    """Nothing is removed between runs, because ext4 is slow to reuse inodes that were just freed."""
    path = Path("written", os.urandom(4).hex()).absolute()
    path.mkdir(parents=True)
    return path


def into_split(source: str, requests: dict[str, int]) -> float:
    store = Store(new_name())
    with store.mount():
        sh(f"mkdir -p {SPLIT}; sync")
        seconds = timed(f"cp -a {source}/. {SPLIT}/; facetfs commit {SPLIT} -m bench", store.env)
        requests.update(store.stats()["fuse_requests"])
    check_stored(store, source)
    return seconds


def upload(source: str) -> float:
    store = Store(new_name())
    sh("sync")
    seconds = timed(f"facetfs bundle upload --repo r --path {source} -m bench", store.env)
    check_stored(store, source)
    return seconds


def check_stored(store: Store, source: str) -> None:
    """On a new host, so that the bytes come from the store."""
    store.forget()
    with store.mount("--read-only"):
        sh(f"diff -r --no-dereference {source} mnt/repos/r/latest/")
    sh(f"find {store.dir} -type f -size +1M -delete")


def into(mount: AbstractContextManager, target: Path | str, source: str, then: str = "true") -> float:
    with mount:
        sh("sync")
        seconds = timed(f"cp -a {source}/. {target}/; {then}")
        sh(f"diff -r --no-dereference {source} {target}; find {target} -type f -size +1M -delete")
    return seconds


def into_ext4(source: str, then: str) -> float:
    return into(contextlib.nullcontext(), new_name(), source, then)


def into_bindfs() -> float:
    return into(serving(f"bindfs -f {new_name()} bind-mnt", "bind-mnt"), "bind-mnt", "small")


def into_juicefs(source: str) -> float:
    new_juicefs("juice-written")
    return into(juicefs("juice-written"), "juice-mnt/copy", source)


def writing() -> None:
    def contenders(source: str, then: str, requests: dict[str, int]) -> dict:
        warm(source)
        slow = {"JuiceFS": partial(into_juicefs, source)} if Options.slow_peers and Options.juicefs else {}
        return {"ext4": partial(into_ext4, source, then), "facetfs": partial(into_split, source, requests), **slow}

    seconds = medians(**contenders("big", "sync", {}), upload=partial(upload, "big"))
    ratio_row("`cp` big into a split, and commit", seconds, "facetfs", "upload", 1.25)
    pair = {name: seconds[name] for name in ("ext4", "facetfs")}
    ratio_row("the same, beside `cp` and `sync`", pair, "facetfs", "ext4")

    requests, files = {}, int(sh(find("small")))
    seconds = medians(**contenders("small", "true", requests), bindfs=into_bindfs)
    ratio_row("`cp -a` small into a split, and commit", seconds, "facetfs", "bindfs", 0.35)
    each = ", ".join(f"`{name}` {count / files:.2f}" for name, count in requests.items() if count > files / 20)
    total = sum(requests.values()) / files
    row("its FUSE requests for each file", f"{total:.1f}", "5", total <= 5, each)
    sh("rm -r written")
