//! The configs of iPXE, GRUB and PXELINUX.
//!
//! Each names its images by digest, so a client that has read one gets one version's kernel, initrds and
//! command line, whatever is switched meanwhile.

mod grub;
mod ipxe;
mod pxelinux;
mod syntax;

pub(super) use syntax::{Action, Loader};

pub(super) const LOADERS: [&dyn Loader; 3] = [&ipxe::Ipxe, &grub::Grub, &pxelinux::Pxelinux];

/// The item that is a triplet's iPXE script.
pub(super) const IPXE_SCRIPT: &str = ipxe::SCRIPT;

/// Whether an item with this name is a loader's config.
pub(super) fn is_config(name: &str) -> bool {
    LOADERS.iter().any(|loader| loader.item() == name)
}
