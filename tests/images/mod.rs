//! Every bundle is an EROFS image.

mod attach;
mod bytes;
mod kernel;
mod random;
mod serving;

use crate::core::host_with_repo;
use crate::support::{Backend, Host};

const IMAGES: &str = "mnt/repos/r/images";

fn new_host() -> Host {
    host_with_repo(Backend::Local)
}

/// Uploads from another host, so that this one has measured and cached nothing, and gives the bundle's id.
fn upload(host: &Host, source: &str) -> String {
    host.another("uploader").ok(&format!("bundle upload --repo r -m test {source}"))
}

/// Uploads an archive, which can hold what this user or this disk cannot. `members` is Python that calls `add`.
fn upload_members(host: &Host, members: &str) -> String {
    let prelude = r#"
import io, tarfile
from tarfile import BLKTYPE, CHRTYPE, DIRTYPE, FIFOTYPE, LNKTYPE, REGTYPE, SYMTYPE
archive = tarfile.open("members.tar", "w", format=tarfile.PAX_FORMAT)
def add(name, type=REGTYPE, data=b"", xattrs={}, time="1500000000", **fields):
    member = tarfile.TarInfo(name)
    member.type, member.size, member.mode = type, len(data), 0o755
    member.pax_headers = {"mtime": time, **{"SCHILY.xattr." + key: value for key, value in xattrs.items()}}
    for field, value in fields.items():
        setattr(member, field, value)
    archive.addfile(member, io.BytesIO(data))
add(".", DIRTYPE)
"#;
    host.program("python3").arg("-c").arg(format!("{prelude}{members}\narchive.close()")).ok();
    upload(host, "--tar members.tar")
}

/// Something for each rule of the layout.
const EVERY_RULE: &str = r##"
for name in ["!first", "-", ".-between", "..after", "z"]:
    add(name, data=name.encode())
add("empty")
add("block", data=b"b" * 4096, uid=70000, gid=4000000000, mode=0o4750, time="-14182939.5")
add("holed", data=b"start" + bytes(200000) + bytes(range(256)) * 5000, time="13569465600.123456789")
add("marked", xattrs={"user.a": "", "user.long": "v" * 65535, "trusted.b": "12", "security.c": "123"})
add("null", CHRTYPE, devmajor=1, devminor=3)
add("disk", BLKTYPE, devmajor=4095, devminor=1048575)
add("fifo", FIFOTYPE)
for directory in ["a", "a/b", "a/empty", "links", "many"]:
    add(directory, DIRTYPE, xattrs={"user.in": directory})
for length in [1, 63, 64, 65, 1000, 2000, 3000, 4032, 4033, 4095]:
    add(f"links/{length}", SYMTYPE, linkname="t" * length, mode=0o777)
for number in range(700):
    add("many/" + f"{number:x}".ljust(number % 255 + 1, "n"), data=b"x" * (number % 3))
add("a/b/linked", data=b"linked" * 1000)
for name, target in [("a/again", "a/b/linked"), ("third", "a/b/linked"), ("pipe", "fifo"), ("far", "links/4095")]:
    add(name, LNKTYPE, linkname=target)
"##;
