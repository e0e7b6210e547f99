#!/usr/bin/env python3
"""facetfs and its peers on the same work: run.py BINARY [SECTION...] [--no-mounted-peers]

It prints a Markdown table of medians, of FACETFS_BENCH_RUNS (5) runs. It needs root and about 25 GiB under TMPDIR or /var/tmp.
"""

import contextlib
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

sys.dont_write_bytecode = True
from aging import aging
from harness import MIB, Store, free_port, fresh, medians, peak_mib, ratio_row, row, serving, sh, timed, wait_until

HERE = Path(__file__).resolve().parent
WITH_PEERS = "--no-mounted-peers" not in sys.argv
RESTIC = "restic --quiet --repo restic --cache-dir restic-cache"
AS_NOBODY = "setpriv --reuid 65534 --regid 65534 --clear-groups"
SPLIT = "mnt/repos/r/diamonds/d/splits/s"


def find(root):
    return f"find {root}/ -type f -printf '%s\\n' | wc -l"


def read(root):
    return f"tar -C {root}/ -cf - . | wc -c"


def stats(store):
    return json.loads(store.sh("facetfs status --json"))["mounts"][0]


def juicefs():
    options = "--writeback --no-usage-report --attr-cache 3600 --entry-cache 3600 --dir-entry-cache 3600 --open-cache 3600"
    metrics = f"--metrics 127.0.0.1:{free_port()} --no-agent --cache-dir {Path('juice/cache').absolute()}"
    return serving(f"juicefs mount --no-syslog {options} {metrics} sqlite3://juice/meta.db juice-mnt", "juice-mnt")


def new_juicefs():
    sh(f"juicefs format --no-agent --storage file --bucket {fresh('juice')}/data/ --trash-days 0 sqlite3://juice/meta.db bench")


def read_only_peers():
    """For each peer that holds small and big: how to mount it, and where they are then."""
    if not WITH_PEERS:
        return {}
    sh(f"rm -rf restic; {RESTIC} init; {RESTIC} backup small big; mksquashfs small big both.sqfs -noappend -comp zstd -Xcompression-level 3")
    new_juicefs()
    with juicefs():
        sh("cp -a small big juice-mnt/")
    return {
        "restic": (lambda: serving(f"{RESTIC} mount restic-mnt", "restic-mnt"), "restic-mnt/snapshots/latest"),
        "squashfuse": (lambda: serving("squashfuse_ll -f both.sqfs squash-mnt", "squash-mnt"), "squash-mnt"),
        "JuiceFS": (juicefs, "juice-mnt"),
    }


def reading():
    store = Store("reading")
    for source in ("small", "big"):
        store.upload(source)
    ours = "mnt/repos/r/labels"
    mounts = {"ext4": (contextlib.nullcontext, "."), "facetfs": (store.mount, ours), **read_only_peers()}
    mounts["read-only"] = (lambda: store.mount("--read-only"), ours)
    files, size = sh(find("small")), sh(read("small"))
    for mount, root in mounts.values():
        with mount():
            sh(f"diff -r --no-dereference small {root}/small/; cmp big/big {root}/big/big")

    def passes(mount, root):
        # A host that reclaims idle pages would otherwise make a first pass measure its disk.
        sh(f"tar -cf - small big {store.dir}/state | wc -c")
        with mount():
            first, again = (timed(read(f"{root}/small"), expect=size) for _ in range(2))
            sh(find(f"{root}/small"))
            listed = timed(find(f"{root}/small"), expect=files)
            return first, again, listed, timed(f"dd if={root}/big/big of=/dev/null bs=1M 2>&1 | sed -n 1p", expect="1024+0 records in")

    first, again, listed, big = medians(**{name: lambda pair=pair: passes(*pair) for name, pair in mounts.items()})
    ratio_row("`find` over small, again", listed, "facetfs", "ext4", 1.3)
    ratio_row("read small, again", again, "facetfs", "ext4", 3)
    ratio_row("the same, `--read-only`", {name: again[name] for name in ("ext4", "read-only")}, "read-only", "ext4", 1.3)
    ratio_row("read small, first pass of a new mount", first, "facetfs", "ext4", 6)
    ratio_row("read big from the cache, first pass of a new mount", big, "facetfs", "ext4", 1.15)


def variations():
    store, size = Store("variations"), sh(read("small"))
    for source in ("small", "big"):
        store.upload(source)
    sh(f"chown -R 65534 {store.dir} {fresh('user-mnt')}")

    def as_nobody(root, mount):
        with mount():
            small = [timed(f"{AS_NOBODY} {read(f'{root}/small')}", expect=size) for _ in range(2)]
            return *small, timed(f"{AS_NOBODY} dd if={root}/big/big of=/dev/null bs=1M 2>&1 | sed -n 1p", expect="1024+0 records in")

    mounted = lambda: as_nobody("user-mnt/repos/r/labels", lambda: store.mount("", "user-mnt", AS_NOBODY))
    mounted()
    results = medians(ext4=lambda: as_nobody(".", contextlib.nullcontext), facetfs=mounted)
    for work, seconds in zip(("small, first pass", "small, again", "big, first pass"), results):
        ratio_row(f"not root: read {work}", seconds, "facetfs", "ext4")

    four_readers = lambda root: f"for part in arch include fs net; do {read(f'{root}/small/$part')} & done | sort -n"
    sizes = sh(four_readers("."))

    def four_on_a_new_mount():
        with store.mount():
            return timed(four_readers("mnt/repos/r/labels"), expect=sizes)

    seconds = medians(ext4=lambda: timed(four_readers("."), expect=sizes), facetfs=four_on_a_new_mount)
    ratio_row("four readers of small, first pass", seconds, "facetfs", "ext4")

    sh("mkdir tenfold; for copy in {0..9}; do cp -a small tenfold/$copy; done")
    store.upload("tenfold")
    files, size, root = sh(find("tenfold")), sh(read("tenfold")), "mnt/repos/r/labels/tenfold"
    with store.mount():
        sh(read(root))
        for work, script, expect in (("`find`", find, files), ("read", read, size)):
            seconds = medians(ext4=lambda: timed(script("tenfold"), expect=expect), facetfs=lambda: timed(script(root), expect=expect))
            ratio_row(f"ten times small: {work}, again", seconds, "facetfs", "ext4")
    memory(store, root)
    sh("rm -r tenfold")


def memory(store, walked):
    sh(f"head -c {500 * 4}M /dev/urandom | split -b 4M -d -a 3 - {fresh('large')}/")
    store.upload("large")
    with store.mount() as daemon, contextlib.ExitStack() as stack:
        sh(find(walked))
        files = [[stack.enter_context(open(f"{root}/{n:03}", "rb")) for root in ("large", "mnt/repos/r/labels/large")] for n in range(500)]
        offsets = random.Random(1)
        for plain, mounted in files * 6:
            offset = offsets.randrange(4 * MIB)
            assert os.pread(plain.fileno(), 65536, offset) == os.pread(mounted.fileno(), 65536, offset)
        peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{daemon.pid}/status").read_text())[1]) / 1024
        inodes = stats(store)["inodes"]
    limit = 256 + 400 * inodes / MIB
    row("daemon memory, 500 large files open", f"{peak:.0f} MiB", f"{limit:.0f} MiB", peak <= limit, f"{inodes} inodes held")
    sh("rm -r large")


def writing():
    requests = {}

    def into_split(source):
        store = Store("writing")
        with store.mount():
            sh(f"mkdir -p {SPLIT}; sync")
            seconds = timed(f"cp -a {source}/. {SPLIT}/; facetfs commit {SPLIT} -m bench", store.env)
            requests[source] = stats(store)["fuse_requests"]
            sh(f"diff -r --no-dereference {source} mnt/repos/r/latest/")
        return seconds

    def into(mount, target, source, then="true"):
        with mount:
            sh("sync")
            seconds = timed(f"cp -a {source}/. {target}/; {then}")
            sh(f"diff -r --no-dereference {source} {target}")
        return seconds

    def contenders(source, then):
        def into_juicefs():
            new_juicefs()
            return into(juicefs(), "juice-mnt/copy", source)

        ext4 = lambda: into(contextlib.nullcontext(), fresh("copy"), source, then)
        return {"ext4": ext4, "facetfs": lambda: into_split(source), **({"JuiceFS": into_juicefs} if WITH_PEERS else {})}

    bindfs = lambda: into(serving(f"bindfs -f {fresh('copy')} bind-mnt", "bind-mnt"), "bind-mnt", "small")
    ratio_row("`cp -a` small into a split, and commit", medians(**contenders("small", "true"), bindfs=bindfs), "facetfs", "bindfs", 1)
    files = int(sh(find("small")))
    each = ", ".join(f"{name} {count / files:.2f}" for name, count in requests["small"].items() if count > files / 20)
    row("FUSE requests for each file of that", f"{sum(requests['small'].values()) / files:.1f}", detail=each)
    ratio_row("`cp` big into a split, and commit (ext4 with `sync`)", medians(**contenders("big", "sync")), "facetfs", "ext4", 1.5)


def ingest():
    stores = []

    def upload():
        stores[:] = [Store("ingest")]
        sh("sync")
        return timed("facetfs bundle upload --repo r --path tree -m bench", stores[0].env)

    def after(prepare, script):
        sh(f"{prepare}; sync")
        return timed(script)

    seconds = medians(
        facetfs=upload,
        mksquashfs=lambda: after("rm -f tree.sqfs", "mksquashfs tree tree.sqfs -quiet -no-progress -comp zstd -Xcompression-level 3; sync"),
        restic=lambda: after(f"rm -rf restic restic-cache; {RESTIC} init", f"{RESTIC} backup tree"),
        casync=lambda: after("rm -rf casync; mkdir casync", "casync make --compression=zstd casync/tree.caidx tree; sync"),
    )
    store = stores[0]
    ratio_row("`bundle upload` of tree, durable", seconds, "facetfs", "mksquashfs", 1)
    ratio_row("the same", {name: seconds[name] for name in ("facetfs", "restic")}, "facetfs", "restic", 0.5)
    places = {"facetfs": store.dir / "store", "mksquashfs": "tree.sqfs", "restic": "restic", "casync": "casync"}
    sizes = {name: int(sh(f"du -sk {place}").split()[0]) / 1024 for name, place in places.items()}
    row("its size in the store", f"{sizes['facetfs']:.0f} MiB", "240 MiB", sizes["facetfs"] <= 240, ", ".join(f"{n} {s:.0f} MiB" for n, s in sizes.items()))
    again = lambda: timed("facetfs bundle upload --repo r --path tree -m again", store.env)
    ratio_row("the same upload, unchanged", medians(facetfs=again, restic=lambda: timed(f"{RESTIC} backup tree")), "facetfs", "restic", 0.25)

    def download(script, below=""):
        # A new name each time, because ext4 is slow to reuse inodes that were just freed.
        target = tempfile.mkdtemp(dir=".", prefix="out-") + "/out"
        sh("sync")
        seconds = timed(f"{script} {target}; sync", store.env)
        sh(f"diff -r --no-dereference tree {target}{below}; find {target} -type f -exec truncate -s 0 {{}} +")
        return seconds

    seconds = medians(
        facetfs=lambda: download("facetfs bundle download --repo r --bundle latest --destination"),
        restic=lambda: download(f"{RESTIC} restore latest --target", "/tree"),
        casync=lambda: download("casync extract casync/tree.caidx"),
    )
    ratio_row("`bundle download` of tree, and `sync`", seconds, "facetfs", min(("restic", "casync"), key=seconds.get), 1)
    peak = max(peak_mib(f"facetfs bundle upload --repo r --path {source} -m bench".split(), Store("peak").env) for source in ("tree", "big"))
    row("memory of an upload of tree or big", f"{peak:.0f} MiB", "512 MiB", peak <= 512)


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


def bucket():
    port = free_port()
    endpoint, web = f"http://127.0.0.1:{port}", urllib.request.build_opener(urllib.request.ProxyHandler({}))
    env = dict(AWS_ENDPOINT=endpoint, AWS_ALLOW_HTTP="true", AWS_REGION="us-east-1", AWS_ACCESS_KEY_ID="bench", AWS_SECRET_ACCESS_KEY="bench")
    server = subprocess.Popen(["python3", HERE.parent / "support/moto_server.py", str(port)], stderr=subprocess.DEVNULL)
    try:
        wait_until(lambda: subprocess.run(["curl", "-so/dev/null", "--noproxy", "*", "-XPUT", f"{endpoint}/bench"]).returncode == 0, "moto")
        store, size = Store("bucket", "s3://bench/store", env), sh(read("small"))
        store.upload("small")

        def on_a_new_host(script, delay=0, expect=None):
            store.forget()
            web.open(f"{endpoint}/_delay/{delay}/bench")
            with store.mount():
                return timed(script, expect=expect), stats(store)["store_requests"]

        first_byte = lambda: on_a_new_host("head -c 1 mnt/repos/r/labels/small/fs/ext4/inode.c", expect="/")[1]
        alone = medians(requests=first_byte)["requests"]
        store.upload("big")
        store.sh("mkdir other; for n in {1..20}; do echo $n > other/$n; facetfs bundle upload --repo r --path other -m other; done")
        grown = medians(requests=first_byte)["requests"]
        row("new host on S3: mount and first byte", f"{alone} requests", "20, and the same", alone <= 20 and grown <= alone, f"{grown} with big and 20 more bundles")
        whole = {"small": (read("mnt/repos/r/labels/small"), size), "big": ("cmp big/big mnt/repos/r/labels/big/big", "")}
        for name, (script, expect) in whole.items():
            seconds, requests = medians(**{f"{delay * 1000:.0f} ms": lambda d=delay: on_a_new_host(script, d, expect) for delay in (0, 0.03)})
            if name == "small":
                row("new host on S3: read small", f"{requests['0 ms']} requests", "300", requests["0 ms"] <= 300)
            ratio_row(f"read {name} there, 30 ms added to each request", seconds, "30 ms", "0 ms", 1.5)
    finally:
        server.kill()


def jobs():
    ratio, detail = re.search(r": (\S+) \((.*)\)", sh(f"python3 {HERE}/job_transitions.py $(which facetfs)")).groups()
    row("one transition in a 10,000-job group", f"{ratio} a 200-job group", detail=detail)


SECTIONS = [reading, variations, writing, ingest, scaling, bucket, jobs, aging]


def main():
    if "FACETFS_BENCH_INSIDE" not in os.environ:
        # In a mount namespace of its own, so that no mount outlives the benchmark.
        os.execvpe("unshare", ["unshare", "-m", sys.executable, *sys.argv], {**os.environ, "FACETFS_BENCH_INSIDE": "1"})
    binary, names = Path(sys.argv[1]).resolve(), [name for name in sys.argv[2:] if not name.startswith("-")]
    sections = [{section.__name__: section for section in SECTIONS}[name] for name in names] or SECTIONS
    with tempfile.TemporaryDirectory(dir=os.environ.get("TMPDIR", "/var/tmp"), prefix="facetfs-bench-") as work:
        os.chdir(work)
        os.environ.update(PATH=f"{work}/bin:{os.environ['PATH']}", RESTIC_PASSWORD="bench", HOME=work)
        sh(f"chmod 755 .; install -D {binary} bin/facetfs")
        # The user nobody needs the /dev/fuse of an ordinary host.
        sh("mknod -m 666 /dev/shm/fuse.$$ c 10 229; mount --bind /dev/shm/fuse.$$ /dev/fuse; mount -o remount,bind,dev /dev/fuse; rm /dev/shm/fuse.$$")
        if sections != [aging]:
            sh("mkdir tree small big; tar -C tree --strip-components=1 -xf /usr/src/linux-source-6.1.tar.xz")
            sh("cp -a tree/{arch,include,fs,net} small/; head -c 1G /dev/urandom > big/big; sync")
        print("| Work | Result | Target | Medians |\n|---|---|---|---|", flush=True)
        for section in sections:
            section()
        os.chdir("/")


main()
