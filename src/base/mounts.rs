//! The mounts that this process can see, from `/proc/self/mountinfo`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

/// The name of the file that an attached image is mounted from, by which the mount table tells it from others.
pub(crate) const ATTACHED_IMAGE: &str = "facetfs-attached.erofs";

/// A facetfs mount.
#[derive(Clone, Debug)]
pub(crate) struct MountEntry {
    pub(crate) device: u64,
    /// The directory of the file system that is mounted here: `/` unless this is a bind mount.
    pub(crate) root: PathBuf,
    pub(crate) point: PathBuf,
    /// The user whose daemon serves it.
    pub(crate) owner: u32,
    /// For an attached image, the path that it was mounted from.
    pub(crate) image: Option<PathBuf>,
}

/// A mount of any file system.
pub(crate) struct Mount {
    pub(crate) device: u64,
    root: PathBuf,
    pub(crate) point: PathBuf,
    pub(crate) kind: String,
    source: PathBuf,
    /// Those of the file system, which all of its mounts share.
    pub(crate) options: Vec<String>,
}

/// In the order of mounting.
pub(crate) fn all() -> Vec<Mount> {
    parse(&std::fs::read("/proc/self/mountinfo").unwrap_or_default())
}

/// Those that are served through FUSE, in the order of mounting.
pub(crate) fn facetfs_mounts() -> Vec<MountEntry> {
    mounts_and_images().into_iter().filter(|mount| mount.image.is_none()).collect()
}

/// Like [`facetfs_mounts`], with the images that are attached.
pub(crate) fn mounts_and_images() -> Vec<MountEntry> {
    all().into_iter().filter_map(as_ours).collect()
}

pub(crate) fn parse(table: &[u8]) -> Vec<Mount> {
    table.split(|byte| *byte == b'\n').filter_map(parse_line).collect()
}

fn parse_line(line: &[u8]) -> Option<Mount> {
    let fields: Vec<_> = line.split(|byte| *byte == b' ').collect();
    let [_, _, device, root, point, .., b"-", kind, source, options] = fields[..] else {
        return None;
    };
    let (major, minor) = str::from_utf8(device).ok()?.split_once(':')?;
    Some(Mount {
        device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
        root: unescape(root),
        point: unescape(point),
        kind: String::from_utf8_lossy(kind).into(),
        source: unescape(source),
        options: String::from_utf8_lossy(options).split(',').map(str::to_owned).collect(),
    })
}

fn as_ours(mount: Mount) -> Option<MountEntry> {
    let user_id = || mount.options.iter().find_map(|option| option.strip_prefix("user_id="))?.parse().ok();
    let (owner, image) = match &*mount.kind {
        "fuse.facetfs" => (user_id()?, None),
        "erofs" if mount.source.ends_with(ATTACHED_IMAGE) => (0, Some(mount.source)),
        _ => return None,
    };
    Some(MountEntry { device: mount.device, root: mount.root, point: mount.point, owner, image })
}

/// The kernel writes space, tab, newline and backslash as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let Some(&byte) = field.split_off_first() {
        let octal = field
            .get(..3)
            .filter(|_| byte == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        field = &field[octal.map_or(0, |_| 3)..];
        path.push(octal.unwrap_or(byte));
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_mounts_are_read_and_their_paths_are_unescaped() {
        let line = br"61 25 0:52 /boot /a\040b\134 rw shared:1 - fuse.facetfs /s rw,user_id=7,group_id=7";
        let entry = parse_line(line).and_then(as_ours).unwrap();
        assert_eq!((entry.root, entry.point, entry.owner), ("/boot".into(), "/a b\\".into(), 7));
        assert!(parse_line(b"25 1 254:0 / / rw - ext4 /dev/vda rw").and_then(as_ours).is_none());
        assert!(parse_line(b"26 1 0:53 / /a ro - erofs /b.erofs ro").and_then(as_ours).is_none());
    }
}
