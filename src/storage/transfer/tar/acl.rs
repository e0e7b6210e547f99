//! POSIX ACLs, which a tree holds as the kernel's xattrs and `tar --acls` as text.

use std::collections::HashMap;

use crate::base::text::show;
use crate::{Error, Result};

/// Each xattr, with the key of its text in an extended header.
pub(super) const KINDS: [(&[u8], &str); 2] =
    [(ACCESS, "SCHILY.acl.access"), (b"system.posix_acl_default", "SCHILY.acl.default")];
const ACCESS: &[u8] = b"system.posix_acl_access";
const VERSION: [u8; 4] = 2_u32.to_le_bytes();
const NO_ID: u32 = u32::MAX;
/// Each tag, with its word and whether it names someone.
const TAGS: [(u16, &str, bool); 6] = [
    (0x01, "user", false),
    (0x02, "user", true),
    (0x04, "group", false),
    (0x08, "group", true),
    (0x10, "mask", false),
    (0x20, "other", false),
];
const PERMISSIONS: [(u16, char); 3] = [(4, 'r'), (2, 'w'), (1, 'x')];

pub(super) fn to_text(xattr: &[u8]) -> Option<String> {
    let line = |entry: &[u8; 8]| {
        let [tag, bits] = [0, 2].map(|at| u16::from_le_bytes([entry[at], entry[at + 1]]));
        let (_, word, is_named) = TAGS.into_iter().find(|known| known.0 == tag)?;
        let id = if is_named { u32::from_le_bytes(*entry.last_chunk()?).to_string() } else { String::new() };
        let letters = PERMISSIONS.map(|(bit, letter)| if bits & bit == 0 { '-' } else { letter });
        Some(format!("{word}:{id}:{}\n", String::from_iter(letters)))
    };
    xattr.strip_prefix(&VERSION)?.as_chunks().0.iter().map(line).collect()
}

/// Reads ACLs. GNU tar writes names in them and no numbers, so this host is asked for those.
#[derive(Default)]
pub(super) struct Parser {
    ids: HashMap<(&'static str, String), Option<u32>>,
}

impl Parser {
    /// The value of the xattr `name`, or `None` for an ACL that says no more than a mode.
    pub(super) fn parse(&mut self, name: &[u8], text: &[u8]) -> Result<Option<Vec<u8>>> {
        let text = String::from_utf8_lossy(text);
        let lines = text.lines().flat_map(|line| line.split('#').next().unwrap_or_default().split(','));
        let mut entries = Vec::new();
        for line in lines.map(str::trim).filter(|line| !line.is_empty()) {
            entries.push(self.entry(line).ok_or_else(|| {
                Error::bad_input(format!(
                    "the ACL entry \"{}\" is not valid, or names a stranger",
                    show(line)
                ))
                .hint("make the archive with --xattrs, which keeps the numbers")
            })?);
        }
        if entries.is_empty() || (name == ACCESS && entries.len() <= 3) {
            return Ok(None);
        }
        entries.sort_unstable();
        let encode = |(tag, id, bits): (u16, u32, u16)| {
            [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat()
        };
        Ok(Some(VERSION.into_iter().chain(entries.into_iter().flat_map(encode)).collect()))
    }

    fn entry(&mut self, line: &str) -> Option<(u16, u32, u16)> {
        let (word, who, letters) = match line.split(':').collect::<Vec<_>>()[..] {
            [word, who, letters] | [word, _, letters, who] => (word, who, letters),
            _ => return None,
        };
        let (tag, word, is_named) =
            TAGS.into_iter().find(|known| known.1 == word && known.2 != who.is_empty())?;
        let id = if is_named { who.parse().ok().or_else(|| self.id_of(word, who))? } else { NO_ID };
        let bits =
            PERMISSIONS.iter().filter(|(_, letter)| letters.contains(*letter)).map(|(bit, _)| bit).sum();
        Some((tag, id, bits))
    }

    fn id_of(&mut self, word: &'static str, name: &str) -> Option<u32> {
        *self.ids.entry((word, name.to_owned())).or_insert_with(|| {
            let database = if word == "user" { "passwd" } else { "group" };
            let found = std::process::Command::new("getent").args([database, "--", name]).output().ok()?;
            String::from_utf8(found.stdout).ok()?.split(':').nth(2)?.parse().ok()
        })
    }
}
