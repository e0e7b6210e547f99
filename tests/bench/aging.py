"""What an old store costs: S3 requests after a long history, and memory with many chunks.

FACETFS_BENCH_HISTORY (1000,10000) has the lengths of history, and FACETFS_BENCH_CHUNKS (10000000) the number of chunks.
"""

import itertools
import json
import os
import re
import sys
import tempfile
from pathlib import Path

from counting_s3 import serving_copy_of
from harness import Store, fresh, row
from history import History, content_of

HISTORIES = [int(count) for count in os.environ.get("FACETFS_BENCH_HISTORY", "1000,10000").split(",")]
CHUNKS = int(os.environ.get("FACETFS_BENCH_CHUNKS", "10000000"))
CHUNK_BYTES = 1024
CHUNKS_PER_BUNDLE = 250_000
BUNDLES_PER_DAY = 100
REQUESTS_PER_CHANGE = 5


def expect(what, actual, expected):
    if actual != expected:
        sys.exit(f"wrong result: {what}: {actual!r} is not {expected!r}")


class Costs:
    """Prints a row for each piece of work on one old store."""

    def __init__(self, host, bucket, history, count):
        self.host, self.bucket, self.history, self.count = host, bucket, history, count
        self.uploads, self.serials = 0, itertools.count()

    def report(self, work, since, limit, listed=None):
        """`listed` is the directory for which the target allows one more request for each 1,000 keys."""
        requests, detail = self.bucket.requests - since, ""
        if listed is not None:
            keys = self.bucket.count_keys(listed)
            limit, detail = limit + -(-keys // 1000), f"{keys:,} keys"
        met = limit and requests <= limit
        row(f"history of {self.count:,}: {work}", f"{requests:,} requests", f"{limit:,}" if limit else "", met, detail)

    def measure(self, work, script, limit=None, listed=None):
        since = self.bucket.requests
        output = self.host.sh(script)
        self.report(work, since, limit, listed)
        return output

    def upload(self):
        """The script of one more small upload."""
        self.uploads += 1
        source = self.host.dir / "new"
        prepare = f"mkdir -p {source}; echo new {next(self.serials)} > {source}/file"
        return f"{prepare}; facetfs bundle upload --repo r --path {source} -m bench"

    def first_steps(self, when):
        number = self.count // 2
        self.host.forget()
        since = self.bucket.requests
        with self.host.mount():
            content = self.host.sh(f"cat mnt/repos/r/bundles/{self.history.bundle_id(number)}/file")
            self.report(f"a new host's mount and first byte, {when}", since, 20)
        expect("the file", content, content_of(str(number)))
        self.host.forget()
        self.measure(f"a new host's first small upload, {when}", self.upload(), 60)

    def lists(self):
        commands = [
            ("bundle list --repo r", "bundles/", self.count + self.uploads),
            ("diamond list --repo r", "diamonds/", self.count),
            ("artifact list", "artifacts/", self.count),
            ("du", "", 2),
        ]
        for command, listed, length in commands:
            self.host.forget()
            for when, limit in (("on a new host", 60), ("again", 25)):
                work = f"`{command.removesuffix(' --repo r')}`, {when}"
                output = self.measure(work, f"facetfs {command} --json", limit, listed)
                expect(command, len(json.loads(output)), length)

    def listings(self):
        directories = [
            ("repos/r/bundles", "bundles/", self.count + self.uploads),
            ("repos/r/diamonds", "diamonds/", self.count),
            ("artifacts/p/e", "artifacts/", 2 * self.count),
        ]
        for directory, listed, length in directories:
            self.host.forget()
            for when, limit in (("on a new host", 60), ("after a remount", 25)):
                with self.host.mount():
                    names = self.measure(f"`ls {directory}`, {when}", f"ls mnt/{directory}", limit, listed)
                expect(directory, len(names.split()), length)

    def collections(self):
        self.host.sh("facetfs gc")
        self.measure("`gc` with nothing to do", "facetfs gc", 200, "")
        # On another host, so that the collector has not seen them.
        elsewhere = f"export FACETFS_STATE_DIR={self.host.dir}/elsewhere"
        added = [self.host.sh(f"{elsewhere}; {self.upload()}") for _ in range(BUNDLES_PER_DAY)]
        deleted = added[::2]
        for bundle in deleted:
            self.host.sh(f"{elsewhere}; facetfs bundle delete --repo r --bundle {bundle}")
        self.uploads -= len(deleted)
        limit = 200 + REQUESTS_PER_CHANGE * (len(added) + len(deleted))
        self.measure(f"`gc` after {len(added)} uploads and {len(deleted)} deletes", "facetfs gc", limit, "")

    def deletes(self):
        commands = [
            ("bundle prune", "--repo r --keep 1", self.count + self.uploads - 1),
            ("diamond clean", "--repo r", self.count),
            ("artifact expire", "--older-than 0s", self.count),
        ]
        for command, flags, deleted in commands:
            self.host.forget()
            output = self.measure(f"`{command}` of {deleted:,}", f"facetfs {command} {flags}", 10 * deleted + 100)
            expect(command, len(output.split()), deleted)


def requests_after(count, work):
    host = Store(f"{work}/history")
    history = History(host)
    history.grow(count)
    checked = json.loads(host.sh("facetfs verify --read-data --json"))
    expect("packs that the history left without an index", checked["reindexed_packs"], 0)
    with serving_copy_of(history.store) as (bucket, env):
        host.env.update(env)
        costs = Costs(host, bucket, history, count)
        costs.first_steps("before any `gc`")
        host.forget()
        costs.measure("the first `gc`", "facetfs gc")
        costs.collections()
        costs.lists()
        costs.listings()
        costs.first_steps("after `gc`")
        costs.deletes()


def memory_with(chunks, work):
    host = Store(f"{work}/chunks")
    # The smallest chunks that the format allows, so that ten million of them compress into little space.
    settings = Path(host.env["FACETFS_STORE"], "facetfs.yaml")
    settings.write_text(re.sub(r"(min|average|max): \d+", rf"\1: {CHUNK_BYTES}", settings.read_text()))
    host.forget()
    for first in range(0, chunks, CHUNKS_PER_BUNDLE):
        source, last = fresh(host.dir / "source"), min(first + CHUNKS_PER_BUNDLE, chunks) - 1
        host.sh(f"seq -f '%{CHUNK_BYTES - 1}.0f' {first} {last} > {source}/file")
        host.upload(source, f"from-{first}")
    for command in ("gc", "verify", "du"):
        host.forget()
        # A child of this process would start with its high-water mark, which a bucket in memory has raised.
        output = host.sh(f"command time -f %M -o {host.dir}/peak facetfs {command} --json")
        if command == "verify" and json.loads(output)["chunks"] < chunks:
            sys.exit(f"the store has fewer than {chunks} chunks: {output}")
        peak = int((host.dir / "peak").read_text()) / 1024
        row(f"memory of `{command}` on a new host, {chunks:,} chunks", f"{peak:.0f} MiB", "512 MiB", peak <= 512)


def aging():
    for section, size in [*((requests_after, count) for count in HISTORIES), (memory_with, CHUNKS)]:
        with tempfile.TemporaryDirectory(dir="/dev/shm", prefix="facetfs-bench-") as work:
            section(size, work)
