"""Gives a directory store a long history in seconds.

facetfs makes one diamond and one artifact. Their records are then cloned, and each clone gets a tree, packs and index
files of its own, written as docs/format.md describes them.
"""

import json
import os
import re
import struct
import zlib
from pathlib import Path

from blake3 import blake3

FILE_BYTES = 32
FILE_MODE = 0o644
TEMPLATE_KEY = "k0000000"


def digest(data):
    return blake3(data).digest()


def uint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + uint(number >> 7)


def u32(*numbers):
    return struct.pack(f"<{len(numbers)}I", *numbers)


def put(store, key, data):
    (store / key).parent.mkdir(parents=True, exist_ok=True)
    (store / key).write_bytes(data)


def content_of(name):
    return name.ljust(FILE_BYTES, ".")


def directory(content, seconds):
    """The page and the shape of a directory whose one entry is `file`."""
    start = b"\x04file\x01" + uint(FILE_MODE)
    owner_time_and_xattrs = b"\0\0" + uint(seconds << 1) + b"\0\0"
    body = uint(len(content) << 1) + (digest(content) if content else b"")
    return b"D\0" + start + owner_time_and_xattrs + body, digest(start + b"\0" + digest(content))


def put_pack(store, kind, objects):
    """Stores a pack of one raw frame and its index file, and returns the name of that."""
    pack, raw = os.urandom(12) + b"\0\0\0\1", b"".join(objects)
    frame = b"\0" + u32(len(raw), len(raw)) + raw
    frame = u32(zlib.crc32(frame)) + frame
    trailer, entries, offset = kind + uint(len(frame)) + uint(len(objects)), [], 0
    for data in objects:
        trailer += digest(data) + uint(len(data))
        entries.append(digest(data) + u32(0, 0, len(frame), offset, len(data)))
        offset += len(data)
    ending = u32(len(trailer)) + digest(trailer) + b"FFSPACK1"
    put(store, f"packs/{pack[:1].hex()}/{pack.hex()}", frame + trailer + ending)

    bucket = b"".join(sorted(entries))
    header = b"FFSINDX1" + u32(1, 0) + pack + u32(len(entries), zlib.crc32(bucket))
    index = (kind + os.urandom(15)).hex()
    put(store, f"indexes/{index}", header + u32(zlib.crc32(header)) + bucket)
    return index


def replaced(text, replacements):
    for old, new in replacements.items():
        text = text.replace(old, new)
    return text


def with_new_digest(record):
    """An artifact's record carries the digest of its message."""
    message = re.search(r"hex: '?(\w+)", record)
    return re.sub(r"digest: .*", f"digest: '{digest(bytes.fromhex(message[1])).hex()}'", record) if message else record


class History:
    def __init__(self, host):
        self.store = Path(host.env["FACETFS_STORE"])
        source, diamond = host.dir / "template", f"--repo r --diamond {TEMPLATE_KEY}"
        put(source, "file", content_of(TEMPLATE_KEY).encode())
        host.sh(f"facetfs diamond initialize {diamond}; facetfs diamond add {diamond} --path {source}")
        self.data_index, self.tree_index = sorted(os.listdir(self.store / "indexes"))
        self.bundle = host.sh(f"facetfs diamond commit {diamond} -m bench")
        keys = f"--strong-key {TEMPLATE_KEY} --weak-key w{TEMPLATE_KEY}"
        host.sh(f"facetfs artifact put --project p --element e {keys} --files {source}")
        self.diamond_records = {**self.records("diamonds"), **self.records("bundles")}
        self.artifact_records = {**self.records("artifacts/p/e/strong"), **self.records("artifacts/p/e/weak")}
        split = next(text for key, text in self.diamond_records.items() if key.endswith("split.yaml"))
        self.tree, self.times = re.findall(r"root: '?(\w+)'?\s+shape: '?(\w+)", split)

    def records(self, under):
        return {str(path.relative_to(self.store)): path.read_text() for path in (self.store / under).rglob("*.yaml")}

    def bundle_id(self, number):
        return f"{self.bundle[:20]}{number:07}"

    def names(self, number):
        key = f"k{number:07}"
        return {TEMPLATE_KEY: key, TEMPLATE_KEY.encode().hex(): key.encode().hex(), self.bundle: self.bundle_id(number)}

    def clone(self, records, number, with_times):
        content = content_of(str(number)).encode()
        trees = {self.tree: directory(content, number)}
        if with_times:
            trees[self.times] = directory(b"", number)
        replacements = self.names(number)
        replacements[self.data_index] = put_pack(self.store, b"d", [content])
        replacements[self.tree_index] = put_pack(self.store, b"t", [page for page, _ in trees.values()])
        for (old_root, old_shape), (page, shape) in trees.items():
            replacements.update({old_root: digest(page).hex(), old_shape: shape.hex()})
        for key, text in records.items():
            put(self.store, replaced(key, replacements), with_new_digest(replaced(text, replacements)).encode())

    def bury(self, number):
        """What a cleaned diamond, a deleted bundle and a deleted artifact leave."""
        for key in [*self.diamond_records, *self.artifact_records]:
            if not key.endswith("split.yaml"):
                operations = [os.urandom(12).hex() for _ in range(2)]
                tombstone = f"record: null\ndeleted: true\ngeneration: 2\noperations: {json.dumps(operations)}\n"
                put(self.store, replaced(key, self.names(number)), tombstone.encode())

    def grow(self, count):
        """To `count` finished diamonds with their bundles, `count` artifacts, and as many tombstones of each."""
        for number in range(1, count):
            self.clone(self.diamond_records, number, with_times=True)
            self.clone(self.artifact_records, count + number, with_times=False)
        for number in range(count):
            self.bury(2 * count + number)
