"""Several readers, a larger tree, and the daemon's memory."""

import contextlib
import os
import random
import re
from functools import partial
from pathlib import Path

from harness import LABELS, MIB, Store, find, fresh, medians, ratio_row, read, row, sh, timed


def four_readers(root: str) -> str:
    return f"for part in arch include fs net; do {read(f'{root}/small/$part')} & done | sort -n"


def variations() -> None:
    store, sizes = Store("variations"), sh(four_readers("."))
    store.upload("small")

    def on_a_new_mount() -> float:
        with store.mount():
            seconds = timed(four_readers(LABELS), expect=sizes)
            sh(f"diff -r --no-dereference small {LABELS}/small/")
        return seconds

    on_a_new_mount()
    seconds = medians(ext4=partial(timed, four_readers("."), expect=sizes), facetfs=on_a_new_mount)
    ratio_row("four readers of small, first pass", seconds, "facetfs", "ext4")

    sh(f"for copy in {{0..9}}; do cp -a small {fresh('tenfold')}/$copy; done")
    store.upload("tenfold")
    roots = {"ext4": "tenfold", "facetfs": f"{LABELS}/tenfold"}
    with store.mount():
        sh(f"diff -r --no-dereference tenfold {roots['facetfs']}/")
        for work, script in (("`find`", find), ("read", read)):
            expect = sh(script("tenfold"))
            seconds = medians(**{name: partial(timed, script(root), expect=expect) for name, root in roots.items()})
            ratio_row(f"ten times small: {work}, again", seconds, "facetfs", "ext4")
    memory(store, roots["facetfs"])
    sh("rm -r tenfold")


def memory(store: Store, walked: str) -> None:
    sh(f"head -c {500 * 4}M /dev/urandom | split -b 4M -d -a 3 - {fresh('large')}/")
    store.upload("large")
    with store.mount() as daemon, contextlib.ExitStack() as stack:
        sh(find(walked))
        roots = ("large", f"{LABELS}/large")
        files = [[stack.enter_context(open(f"{root}/{n:03}", "rb")) for root in roots] for n in range(500)]
        offsets = random.Random(1)
        for plain, mounted in files * 6:
            offset = offsets.randrange(4 * MIB)
            assert os.pread(plain.fileno(), 65536, offset) == os.pread(mounted.fileno(), 65536, offset)
        peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{daemon.pid}/status").read_text())[1]) / 1024
        inodes = store.stats()["inodes"]
    limit = 256 + 400 * inodes / MIB
    work = f"the daemon, with {inodes:,} inodes held and 500 large files read at random"
    row(work, f"{peak:.0f} MiB", f"{limit:.0f} MiB", peak <= limit)
    sh("rm -r large")
