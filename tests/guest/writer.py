#!/usr/bin/env python3
"""Changes files as a build would, and keeps some open: writer.py DIR fsync|no-fsync|exit [READY_FILE].

The changes are the same each time, so a run on a plain directory shows what a split must hold.
"""

import mmap
import os
import random
import sys
import time
from pathlib import Path

KIB = 1 << 10
MIB = 1 << 20
randbytes = random.Random(1).randbytes


def change(name: str, *writes: tuple[int, int]) -> int:
    """Writes each (offset, length), and returns the open file."""
    file = os.open(name, os.O_RDWR | os.O_CREAT, 0o644)
    for offset, length in writes:
        os.pwrite(file, randbytes(length), offset)
    return file


def main():
    directory, mode, *ready_file = sys.argv[1:]
    os.chdir(directory)
    os.makedirs("new/deep")
    to_close = [change(f"new/deep/{number}", (0, number * 3 * KIB)) for number in range(20)]
    to_close.append(change("edited-and-closed", (70 * KIB, 100), (MIB, 200 * KIB)))
    to_close.append(change("replacement", (0, 9 * KIB)))
    os.rename("replacement", "replaced")
    os.unlink("removed")
    os.link("new/deep/1", "linked")
    os.symlink("new/deep/2", "symlink")

    to_keep = [
        change("new/open", (0, 3 * MIB), (8 * MIB, 5)),
        change("edited-and-open", (4095, 2), (2 * MIB - 10, 300 * KIB)),
        change("shortened"),
        change("mapped"),
    ]
    os.ftruncate(to_keep[2], 100_001)
    mapping = mmap.mmap(to_keep[3], 0)
    mapping[5000:25000] = randbytes(20000)

    if mode == "fsync":
        for file in to_close + to_keep:
            os.fsync(file)
    for file in to_close:
        os.close(file)
    if mode != "exit":
        Path(ready_file[0]).touch()
        time.sleep(3600)


if __name__ == "__main__":
    main()
