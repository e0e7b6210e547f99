#!/usr/bin/env python3
"""Replaces each record in a store's directory with a copy, until it is killed: swapper.py STORE DIR.

It takes the steps of a compare-and-swap, far more often than emulated facetfs commands could.
"""

import fcntl
import itertools
import os
import sys
from pathlib import Path


def main():
    store = Path(sys.argv[1])
    records = sorted((store / sys.argv[2]).iterdir())
    copy = store / "tmp/swapper"
    Path("/run/swapping").touch()
    for record in itertools.cycle(records):
        with record.open("rb") as old:
            fcntl.flock(old, fcntl.LOCK_EX)
            copy.write_bytes(old.read())
            os.rename(copy, record)


if __name__ == "__main__":
    main()
