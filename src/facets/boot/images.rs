//! Tells by their names which of a triplet's items a loader must load.

use super::served::Files;
use crate::storage::cas::Digest;
use crate::{Error, Result};

/// Where a triplet has several kernels, the first of these is booted.
const PREFERRED_KERNELS: [&str; 4] = ["boot-kernel", "di-kernel", "kernel", "live-kernel"];
/// The first word of names that belong together.
const FAMILIES: [&str; 3] = ["boot", "di", "live"];
const KERNEL_WORDS: [&str; 6] = ["kernel", "vmlinuz", "vmlinux", "linux", "bzimage", "zimage"];
/// A name with one of these is about an image, or is one that no loader takes.
const OTHER_WORDS: [&str; 27] = [
    "asc", "cfg", "cmdline", "conf", "config", "deb", "erofs", "gpg", "headers", "ipxe", "iso", "json",
    "manifest", "map", "md5", "qcow2", "raw", "rpm", "sha256", "sha512", "sig", "squashfs", "tar", "tgz",
    "txt", "yaml", "yml",
];

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Kernel,
    Microcode,
    Initrd,
    /// CoreOS's live root, which is a further initrd.
    Rootfs,
    DeviceTree,
}

struct Image<'a> {
    name: &'a str,
    role: Role,
    family: Option<&'static str>,
    digest: Digest,
}

fn role_of(name: &str) -> Option<Role> {
    let name = name.to_ascii_lowercase();
    let words: Vec<_> = name.split(|c: char| !c.is_ascii_alphanumeric()).collect();
    let has = |among: &[&str]| words.iter().any(|word| among.contains(word));
    if has(&OTHER_WORDS) {
        None
    } else if has(&["dtb"]) {
        Some(Role::DeviceTree)
    } else if has(&["ucode", "microcode"]) {
        Some(Role::Microcode)
    } else if name.contains("initrd") || name.contains("initramfs") || has(&["cpio"]) {
        Some(Role::Initrd)
    } else if has(&["rootfs"]) {
        (name.ends_with("rootfs") || name.ends_with(".img")).then_some(Role::Rootfs)
    } else if has(&["modules", "firmware"]) {
        None
    } else {
        (has(&KERNEL_WORDS) || matches!(&*name, "image" | "image.gz")).then_some(Role::Kernel)
    }
}

fn images_in(items: &Files) -> Vec<Image<'_>> {
    let mut images = Vec::new();
    for (name, content) in items {
        let family = FAMILIES.into_iter().find(|family| name.split(['-', '_']).next() == Some(*family));
        images.extend(role_of(name).map(|role| Image { name, role, family, digest: content.digest }));
    }
    // An image comes before those that add to its name.
    images.sort_by_key(|image| (image.name.len(), image.name));
    images
}

fn several(what: &str, images: &[&Image<'_>]) -> Error {
    let names: Vec<_> = images.iter().map(|image| image.name).collect();
    Error::bad_input(format!("it has several {what}, of which a loader takes one: {}", names.join(", ")))
        .hint("publish each at a triplet of its own")
}

/// What a loader hands to a machine.
#[derive(Clone)]
pub(super) struct Images {
    pub(super) kernel: Digest,
    /// In the order of loading.
    pub(super) initrds: Vec<Digest>,
    pub(super) device_tree: Option<Digest>,
}

impl Images {
    /// `None` where no item is a kernel.
    pub(super) fn among(items: &Files) -> Result<Option<Self>> {
        let images = images_in(items);
        let kernels: Vec<_> = images.iter().filter(|image| image.role == Role::Kernel).collect();
        let preferred = PREFERRED_KERNELS.iter().find_map(|name| kernels.iter().find(|it| it.name == *name));
        let Some(kernel) = preferred.or(kernels.first()) else { return Ok(None) };
        if preferred.is_none() && kernels.iter().any(|other| other.digest != kernel.digest) {
            return Err(several("kernels", &kernels));
        }
        let going_with_it = |role| {
            let is_anothers = |image: &Image<'_>| kernels.iter().any(|other| other.family == image.family);
            let (mut own, others): (Vec<_>, Vec<_>) =
                images.iter().filter(|image| image.role == role).partition(|it| it.family == kernel.family);
            let has_none = own.is_empty();
            own.extend(others.into_iter().filter(|it| !is_anothers(it) && (has_none || it.family.is_none())));
            own
        };
        let device_trees = going_with_it(Role::DeviceTree);
        if device_trees.len() > 1 {
            return Err(several("device trees", &device_trees));
        }
        let mut initrds = Vec::new();
        for image in [Role::Microcode, Role::Initrd, Role::Rootfs].into_iter().flat_map(going_with_it) {
            if !initrds.contains(&image.digest) {
                initrds.push(image.digest);
            }
        }
        Ok(Some(Self {
            kernel: kernel.digest,
            initrds,
            device_tree: device_trees.first().map(|it| it.digest),
        }))
    }

    /// Those of a triplet for a machine, whose own images add to them, or replace those of the same name.
    /// `None` if it has none.
    pub(super) fn for_machine(triplets: &Files, machines: &Files) -> Result<Option<Self>> {
        let is_loaded = |name: &str| {
            role_of(name).is_some_and(|role| role != Role::Kernel || triplets.contains_key(name))
        };
        let mut own = machines.clone();
        own.retain(|name, _| is_loaded(name));
        if own.is_empty() {
            Ok(None)
        } else {
            Self::among(&triplets.clone().into_iter().chain(own).collect())
        }
    }

    /// Whether any item is of use only with a kernel.
    pub(super) fn need_a_kernel(items: &Files) -> bool {
        items.keys().any(|name| role_of(name) == Some(Role::Initrd))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::cas::Content;

    fn loaded(names: &str) -> Result<String> {
        let digest = |name: &str| Digest::of(name.as_bytes());
        let item = |name: &str| (name.to_owned(), Content { size: 1, digest: digest(name), chunks: None });
        let Some(images) = Images::among(&names.split(' ').map(item).collect())? else {
            return Ok("".into());
        };
        let digests = [images.kernel].into_iter().chain(images.initrds).chain(images.device_tree);
        let name_of = |wanted| names.split(' ').find(|name| digest(name) == wanted).unwrap();
        Ok(digests.map(name_of).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn every_image_that_goes_with_the_kernel_is_loaded_in_order() {
        for all in [
            "linux initrd.gz",
            "vmlinuz-6.1.0-9-amd64 initrd.img-6.1.0-9-amd64",
            "vmlinuz-linux intel-ucode.img initramfs-linux.img",
            "kernel live-initramfs live-rootfs",
            "os-41-live-kernel-x86_64 os-41-live-initramfs.x86_64.img os-41-live-rootfs.x86_64.img",
            "boot-kernel boot-initrd boot-initrd-extra firmware.cpio.gz boot-dtb",
            "Image board.dtb",
        ] {
            assert_eq!(loaded(all).unwrap(), all);
        }
    }

    #[test]
    fn what_belongs_to_another_kernel_or_to_none_is_left() {
        for (all, expected) in [
            ("boot-kernel boot-initrd di-kernel di-initrd squashfs manifest", "boot-kernel boot-initrd"),
            ("boot-kernel di-kernel di-initrd kernel initrd", "boot-kernel"),
            ("boot-kernel boot-initrd di-initrd", "boot-kernel boot-initrd"),
            ("vmlinuz vmlinuz.sig kernel-config kernel-modules initrd.sha256 rootfs.tar.xz", "vmlinuz"),
            ("initrd disk", ""),
        ] {
            assert_eq!(loaded(all).unwrap(), expected);
        }
        for unclear in ["vmlinuz-1 vmlinuz-2", "kernel a.dtb b.dtb"] {
            assert!(loaded(unclear).unwrap_err().to_string().contains("several"));
        }
    }
}
