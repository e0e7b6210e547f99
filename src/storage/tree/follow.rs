//! Follows symbolic links within a tree.

use super::node::{Body, Node, Tree};
use super::path::TreePath;
use crate::base::text::show;
use crate::storage::cas::Reader;
use crate::{Error, Result};

/// As in Linux.
const MAX_LINKS: usize = 40;

impl Reader {
    /// The node that opening `path` in a mount would reach, unless that takes a link out of the tree.
    pub(crate) fn follow(&self, tree: &Tree, path: &TreePath) -> Result<Option<Node>> {
        let mut pending: Vec<Vec<u8>> =
            path.names().iter().rev().map(|name| name.as_bytes().into()).collect();
        let (mut reached, mut above, mut links) = (Node::from(tree.clone()), Vec::new(), Vec::new());
        let outside = |links: &[Box<[u8]>]| {
            let target = links.last().map(show).unwrap_or_default();
            Error::bad_input(format!("{path} leads outside the tree, by a link to {target}"))
        };
        while let Some(name) = pending.pop() {
            let Body::Dir(dir) = reached.body else { return Ok(None) };
            match &name[..] {
                b"" | b"." => {}
                b".." => reached = above.pop().ok_or_else(|| outside(&links))?,
                name => match self.lookup(&dir, name)? {
                    None => return Ok(None),
                    Some(Node { body: Body::Symlink(target), .. }) => {
                        pending.extend(target.rsplit(|byte| *byte == b'/').map(Vec::from));
                        if links.push_mut(target).starts_with(b"/") {
                            return Err(outside(&links));
                        }
                        if links.len() > MAX_LINKS {
                            return Err(Error::bad_input(format!(
                                "{path} leads through more than {MAX_LINKS} links"
                            )));
                        }
                    }
                    Some(node) => above.push(std::mem::replace(&mut reached, node)),
                },
            }
        }
        Ok(Some(reached))
    }
}
