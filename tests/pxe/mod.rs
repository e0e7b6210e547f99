//! Machines in QEMU that boot from the mount, through the servers and configs that the manual names.

mod disk;
mod installer;
mod network;
mod root;

/// What Debian's `netboot.tar.gz` holds.
const NETBOOT: &str = "/usr/lib/debian-installer/images/12/amd64/text";
