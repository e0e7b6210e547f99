//! Tells the kinds of node apart.

use std::any::Any;

use facetfs_mount::Node;

pub(super) fn downcast<T: Node>(node: &dyn Node) -> Option<&T> {
    (node as &dyn Any).downcast_ref()
}
