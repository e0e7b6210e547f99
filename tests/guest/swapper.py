#!/usr/bin/env python3
"""Replaces records in a store's directory with copies, until it is killed: swapper.py STORE DIR.

It takes the steps of a compare-and-swap, far more often than emulated facetfs commands could.
"""

import fcntl
import os
import random
import sys
import time
from pathlib import Path


def main():
    store = Path(sys.argv[1])
    records = sorted((store / sys.argv[2]).iterdir())
    copy = store / "tmp/swapper"
    Path("/run/swapping").touch()
    while True:
        record = random.choice(records)
        with record.open("rb") as old:
            fcntl.flock(old, fcntl.LOCK_EX)
            copy.write_bytes(old.read())
            os.rename(copy, record)
        # With one processor, it is by waking up that this interrupts a reader.
        time.sleep(0.005)


if __name__ == "__main__":
    main()
