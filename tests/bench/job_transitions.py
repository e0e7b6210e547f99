#!/usr/bin/env python3
"""Compares the cost of a job transition in a 10,000-job group with that in a 200-job group.

Usage: job_transitions.py FACETFS [POSTGRES_URL]

Every job has the same key, so one command runs and all other work is the scheduler's. Every second job
waits for the one before it. Each run takes the next fifth of the large group, so together they cover it
from nothing built to all built. The groups are in separate SQLite files, unless an empty PostgreSQL
database is given.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time

LARGE, SMALL, RUNS = 10_000, 200, 5
# Two jobs are each dispatched and built, and one of them becomes eligible.
TRANSITIONS_PER_JOB = 2.5
# The first jobs of a worker pay for its start.
WARM_UP = 20


def submit(facetfs, count, arguments):
    jobs = [
        {"name": f"j{n}", "package": "p", "command": "true", "after": [f"j{n - 1}"] * (n % 2)}
        for n in range(count)
    ]
    with open("manifest.json", "w") as manifest:
        json.dump({"project": "bench", "jobs": jobs}, manifest)
    command = [facetfs, "job", "submit", "--manifest", "manifest.json", *arguments]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def seconds_per_transition(facetfs, count, arguments):
    """Lets a worker finish `count` jobs, or as many as are left."""
    command = [facetfs, "job", "worker", "--until-idle", *arguments]
    finished, others = [], []
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as worker:
        for line in worker.stderr:
            if not line.endswith((" is built\n", " was built before\n")):
                others.append(line)
                continue
            finished.append(time.perf_counter())
            if len(finished) == count:
                worker.terminate()
    if worker.returncode != 0 or len(finished) < count / 2:
        sys.exit(f"the worker finished {len(finished)} of {count} jobs:\n{''.join(others)}")
    timed = finished[WARM_UP:count]
    return (timed[-1] - timed[0]) / (len(timed) - 1) / TRANSITIONS_PER_JOB


def measure(facetfs, url):
    small, large = (["--target", name, "--database", url or f"{name}.db"] for name in ("small", "large"))
    subprocess.run([facetfs, "init"], check=True, stdout=subprocess.DEVNULL)
    submit(facetfs, LARGE, large)
    for _ in range(RUNS):
        submit(facetfs, SMALL, small)
        yield (
            seconds_per_transition(facetfs, SMALL, small),
            seconds_per_transition(facetfs, LARGE // RUNS, large),
        )


def main():
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    facetfs, url = os.path.abspath(sys.argv[1]), (sys.argv[2:] or [None])[0]
    with tempfile.TemporaryDirectory(prefix="facetfs-bench-") as sandbox:
        os.chdir(sandbox)
        os.environ.update(
            FACETFS_STORE=f"{sandbox}/store", FACETFS_STATE_DIR=f"{sandbox}/state", FACETFS_LOG="info"
        )
        runs = list(measure(facetfs, url))
    small, large = (statistics.median(costs) * 1e6 for costs in zip(*runs))
    ratios = [large / small for small, large in runs]
    print(
        f"job transition, {LARGE:,} jobs over {SMALL}: {statistics.median(ratios):.2f}x "
        f"(median of {RUNS}, from {min(ratios):.2f} to {max(ratios):.2f}; {large:.0f} us and {small:.0f} us)"
    )


if __name__ == "__main__":
    main()
