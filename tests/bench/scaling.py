"""Commits and collects a million files."""

import json
import tempfile

from harness import Store, medians, peak_mib, ratio_row, row, sh, timed


def scaling():
    def diamond_of(files):
        store = Store(f"scaling-{files}")
        store.sh("facetfs diamond initialize --repo r --diamond d")
        for split in range(100):
            with tempfile.TemporaryDirectory(dir="/dev/shm") as source:
                store.sh(f"mkdir {source}/{split}; seq -f '{files} {split} %.0f' {files // 100} | split -l 1 -a 4 - {source}/{split}/")
                store.sh(f"facetfs diamond add --repo r --diamond d --path {source}")
        sh(f"cp -al {store.dir}/store {store.dir}/uncommitted")
        return store

    def commit(files):
        store = stores[files]
        sh(f"rm -r {store.dir}/store; cp -al {store.dir}/uncommitted {store.dir}/store; sync")
        store.forget()
        seconds = timed("facetfs diamond commit --repo r --diamond d -m bench", store.env)
        assert json.loads(store.sh("facetfs bundle show --repo r --bundle latest --json"))["files"] == files
        return seconds

    stores = {files: diamond_of(files) for files in (100_000, 1_000_000)}
    both = lambda run: medians(**{f"{files:,}": lambda files=files: run(files) for files in stores})
    ratio_row("commit 100 disjoint splits of 1,000,000 files", both(commit), "1,000,000", "100,000", 1.5)
    ratio_row("`gc` of 1,000,000 chunks", both(lambda files: timed("facetfs gc", stores[files].env)), "1,000,000", "100,000")
    row("its memory", f"{peak_mib(['facetfs', 'gc'], stores[1_000_000].env):.0f} MiB")
