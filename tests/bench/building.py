"""Builds a `tinyconfig` kernel, with the source in a bundle and the output in a split."""

import os
from pathlib import Path

from harness import LABELS, Store, fresh, medians, ratio_row, read, sh, timed, warm

# So that every build gives the same bytes.
STAMPS = {f"KBUILD_BUILD_{name}": "1" for name in ("USER", "HOST", "VERSION")} | {"KBUILD_BUILD_TIMESTAMP": "@0"}
KERNEL = "arch/x86/boot/bzImage"


def build(source: str, output: Path | str) -> float:
    make = f"make -s -j2 -C {source} O={Path(output).absolute()} ARCH=x86"
    sh("sync")
    return timed(f"{make} tinyconfig; {make}", {**STAMPS, "MAKEFLAGS": ""})


def building() -> None:
    store = Store("building")
    store.upload("tree")
    with store.mount("--read-only"):
        sh(read(f"{LABELS}/tree"))

    def on_ext4() -> float:
        warm("tree $(dirname $(gcc -print-prog-name=cc1))")
        return build("tree", fresh("built"))

    def on_facetfs() -> float:
        warm(f"{store.dir}/state")
        split = f"mnt/repos/r/diamonds/{os.urandom(4).hex()}/splits/s"
        with store.mount():
            sh(f"mkdir -p {split}")
            seconds = build(f"{LABELS}/tree", split)
            store.sh(f"facetfs commit {split} -m bench; cmp built/{KERNEL} mnt/repos/r/latest/{KERNEL}")
        return seconds

    seconds = medians(ext4=on_ext4, facetfs=on_facetfs)
    ratio_row("a `tinyconfig` kernel, `make -j2`, from a bundle into a split", seconds, "facetfs", "ext4", 1.15)
