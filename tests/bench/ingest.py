"""Uploads and downloads tree."""

import tempfile

from harness import Store, medians, peak_mib, ratio_row, row, sh, timed, warm

RESTIC = "restic --quiet --repo restic-tree --cache-dir restic-tree-cache"


def ingest():
    stores = []

    def upload():
        stores[:] = [Store("ingest")]
        warm("tree")
        sh("sync")
        return timed("facetfs bundle upload --repo r --path tree -m bench", stores[0].env)

    def after(prepare, script):
        warm("tree")
        sh(f"{prepare}; sync")
        return timed(script)

    seconds = medians(
        facetfs=upload,
        mksquashfs=lambda: after("rm -f tree.sqfs", "mksquashfs tree tree.sqfs -quiet -no-progress -comp zstd -Xcompression-level 3; sync"),
        restic=lambda: after(f"rm -rf restic-tree restic-tree-cache; {RESTIC} init", f"{RESTIC} backup tree"),
        casync=lambda: after("rm -rf casync; mkdir casync", "casync make --compression=zstd casync/tree.caidx tree; sync"),
    )
    store = stores[0]
    ratio_row("`bundle upload` of tree, durable", seconds, "facetfs", "mksquashfs", 1)
    ratio_row("the same", {name: seconds[name] for name in ("facetfs", "restic")}, "facetfs", "restic", 0.5)
    places = {"facetfs": store.dir / "store", "mksquashfs": "tree.sqfs", "restic": "restic-tree", "casync": "casync"}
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
    sh("rm -r out-*")
    peak = max(peak_mib(f"facetfs bundle upload --repo r --path {source} -m bench".split(), Store("peak").env) for source in ("tree", "big"))
    row("memory of an upload of tree or big", f"{peak:.0f} MiB", "512 MiB", peak <= 512)
