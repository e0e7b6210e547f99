"""Counts a new host's requests to moto, and times them with and without a delay."""

import subprocess
import urllib.request

from harness import HERE, Store, free_port, medians, ratio_row, read, row, sh, timed, wait_until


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
                return timed(script, expect=expect), store.stats()["store_requests"]

        first_byte = lambda: on_a_new_host("head -c 1 mnt/repos/r/labels/small/fs/ext4/inode.c", expect="/")[1]
        alone = medians(requests=first_byte)["requests"]
        store.upload("big")
        store.sh("rm -rf other; mkdir other; for n in {1..20}; do echo $n > other/$n; facetfs bundle upload --repo r --path other -m other; done")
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
