"""The other file systems and archives, each with its settings."""

import hashlib
import os
import shutil
import subprocess
from contextlib import AbstractContextManager
from pathlib import Path

from harness import free_port, fresh, once, serving, sh
from history import uint

RESTIC = "restic --quiet --repo restic --cache-dir restic-cache"
Mounted = AbstractContextManager[subprocess.Popen]


def new_juicefs(home: str, storage: str = "") -> None:
    """Its metadata is in SQLite under `home`, and so is its data unless `storage` has other flags."""
    fresh(home)
    storage = storage or f"--storage file --bucket {Path(home).absolute()}/data/"
    sh(f"juicefs format --no-agent {storage} --trash-days 0 sqlite3://{home}/meta.db juicefs")


def juicefs(home: str, flags: str = "--writeback") -> Mounted:
    caches = "--attr-cache 3600 --entry-cache 3600 --dir-entry-cache 3600 --open-cache 3600"
    quiet = f"--no-syslog --no-usage-report --no-agent --backup-meta 0 --metrics 127.0.0.1:{free_port()}"
    places = f"--cache-dir {Path(home).absolute()}/cache sqlite3://{home}/meta.db juice-mnt"
    return serving(f"juicefs mount {flags} {caches} {quiet} {places}", "juice-mnt")


def field(number: int, value: bytes) -> bytes:
    """A string or a message, in a protocol buffer."""
    return uint(number << 3 | 2) + uint(len(value)) + value


def put_blob(data: bytes) -> tuple[str, int]:
    name = hashlib.sha256(data).hexdigest()
    Path("buildbox/objects", name[:2], name[2:]).write_bytes(data)
    return name, len(data)


def put_directory(entries: list[Path]) -> tuple[str, int]:
    """Stores a `Directory` of the Remote Execution API, and all that is below it."""

    def digest(name: str, size: int) -> bytes:
        return field(2, field(1, name.encode()) + b"\x10" + uint(size))

    files, directories, links = [], [], []
    for path in sorted(entries):
        name = field(1, os.fsencode(path.name))
        if path.is_symlink():
            links.append(field(3, name + field(2, os.fsencode(path.readlink()))))
        elif path.is_dir():
            directories.append(field(2, name + digest(*put_directory(list(path.iterdir())))))
        else:
            files.append(field(1, name + digest(*put_blob(path.read_bytes()))))
    return put_blob(b"".join(files + directories + links))


def fill_buildbox() -> None:
    fresh("buildbox")
    sh("mkdir -p buildbox/tmp; printf 'buildbox/objects/%02x\\n' {0..255} | xargs mkdir -p")
    Path("buildbox/root").write_text("{}/{}".format(*put_directory([Path("small"), Path("big")])))


def buildbox() -> Mounted:
    """Small and big on a writable mount, from a local store that has each file whole."""
    once("buildbox", fill_buildbox)
    environment = Path(shutil.which("bst") or "bst").parent.parent
    program = next(environment.glob("lib/*/site-packages/buildstream/subprojects/buildbox/buildbox-fuse"))
    root = Path("buildbox/root").read_text()
    return serving(f"{program} --local=buildbox --input-digest-value={root} buildbox-mnt", "buildbox-mnt")
