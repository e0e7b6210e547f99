//! Finds a tree's kernel, its initrd and its modules, where Debian puts them.

use std::collections::{BTreeMap, HashMap};

use crate::base::text::show;
use crate::storage::cas::{Content, Reader};
use crate::storage::tree::{Tree, TreePath};
use crate::{Error, Result};

/// What mounts an image under an overlay. `mount-root.sh` loads the same.
const NEEDED_MODULES: [&str; 3] = ["loop", "erofs", "overlay"];
/// The erofs of Linux 6.1 asks for this at run time, which `modules.dep` does not tell.
const CHECKSUM_MODULE: &str = "crc32c_generic";
/// What `modprobe` reads.
const MODULE_INDEXES: [&str; 5] =
    ["modules.dep.bin", "modules.alias.bin", "modules.symbols.bin", "modules.builtin.bin", "modules.softdep"];
const MAX_LIST_BYTES: u64 = 64 << 20;

/// A tree that is a root file system.
pub(super) struct Root<'a> {
    pub(super) reader: &'a Reader,
    pub(super) tree: &'a Tree,
}

pub(super) struct Kernel {
    pub(super) version: String,
    pub(super) image: Content,
    pub(super) initrd: Content,
}

/// Orders versions by their numbers, so that 6.1.0-10 follows 6.1.0-9.
fn version_key(version: &str) -> Vec<(usize, &[u8])> {
    let parts = version.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    parts.map(|part| (if part[0].is_ascii_digit() { part.len() } else { 0 }, part)).collect()
}

/// `kernel/fs/a-b.ko.xz` is `a_b`.
fn module_name(path: &str) -> String {
    let file = path.rsplit('/').next().unwrap_or(path);
    file.split('.').next().unwrap_or(file).replace('-', "_")
}

impl Root<'_> {
    fn file(&self, path: &str) -> Result<Option<Content>> {
        let node = self.reader.follow(self.tree, &TreePath::parse(path)?)?;
        Ok(node.and_then(|node| node.body.as_file().copied()))
    }

    fn required(&self, path: &str) -> Result<Content> {
        let content = self.file(path)?.filter(|content| content.size > 0);
        content.ok_or_else(|| Error::bad_input(format!("/{} is missing or empty", show(path))))
    }

    fn text(&self, path: &str) -> Result<Option<String>> {
        let Some(content) = self.file(path)? else { return Ok(None) };
        if content.size > MAX_LIST_BYTES {
            return Err(Error::bad_input(format!("/{} passes the limit of 64 MiB", show(path))));
        }
        Ok(Some(String::from_utf8_lossy(&self.reader.read_all(&content)?).into_owned()))
    }

    /// The kernel of the highest version.
    pub(super) fn kernel(&self) -> Result<Kernel> {
        let boot = self.reader.follow(self.tree, &TreePath::parse("boot")?)?;
        let mut found = Vec::new();
        for entry in
            boot.iter().filter_map(|boot| boot.body.as_dir()).flat_map(|dir| self.reader.entries(dir))
        {
            let name = String::from_utf8_lossy(entry?.name.as_bytes()).into_owned();
            let is_leftover = name.contains(".dpkg-") || name.ends_with(".old") || name.ends_with(".sig");
            if let Some((kind @ ("vmlinuz" | "vmlinux"), version)) =
                name.split_once('-').filter(|_| !is_leftover)
            {
                found.push((version.to_owned(), kind.to_owned()));
            }
        }
        let Some((version, kind)) =
            found.into_iter().max_by(|a, b| version_key(&a.0).cmp(&version_key(&b.0)))
        else {
            return Err(Error::bad_input("it has no kernel at /boot/vmlinuz-VERSION")
                .hint("the bundle's top must be the root, with a kernel package installed"));
        };
        let image = self.required(&format!("boot/{kind}-{version}"))?;
        let initrd = self.required(&format!("boot/initrd.img-{version}"));
        let initrd =
            initrd.map_err(|error| error.hint("make it in the root with `update-initramfs -c -k all`"))?;
        Ok(Kernel { version, image, initrd })
    }

    /// Only an initrd that initramfs-tools made runs our script.
    pub(super) fn check_initrd_maker(&self) -> Result<()> {
        if self.file("usr/share/initramfs-tools/init")?.is_some() {
            return Ok(());
        }
        if self.file("usr/bin/dracut")?.is_some() {
            return Err(Error::bad_input("its initrd is dracut's, which cannot mount the image")
                .hint("install initramfs-tools in the root"));
        }
        tracing::warn!("the root has no initramfs-tools; it boots only if that made its initrd");
        Ok(())
    }

    /// The files from which `modprobe` can load what mounts an image, by their paths in the tree.
    pub(super) fn modules(&self, version: &str) -> Result<BTreeMap<String, Content>> {
        let (dir, mut files) = (format!("lib/modules/{version}"), BTreeMap::new());
        let Some(dependencies) = self.text(&format!("{dir}/modules.dep"))? else {
            let needed = NEEDED_MODULES.join(", ");
            tracing::warn!(
                "the root has no /{}/modules.dep; it boots only with {needed} built in",
                show(&dir)
            );
            return Ok(files);
        };
        let built_in = self.text(&format!("{dir}/modules.builtin"))?.unwrap_or_default();
        // Each line is a module's file, a colon, and all the files that it needs.
        let lines: HashMap<_, _> = dependencies
            .lines()
            .filter_map(|line| Some((module_name(line.split_once(':')?.0), line)))
            .collect();
        for name in NEEDED_MODULES {
            if !lines.contains_key(name) && !built_in.lines().any(|path| module_name(path) == name) {
                return Err(Error::bad_input(format!("kernel {} has no {name} module", show(version)))
                    .hint("install the kernel's modules in the root, and run `depmod` there"));
            }
        }
        for line in NEEDED_MODULES.iter().chain([&CHECKSUM_MODULE]).filter_map(|name| lines.get(*name)) {
            for file in line.split([':', ' ']).filter(|file| !file.is_empty()) {
                let path = format!("{dir}/{file}");
                files.insert(path.clone(), self.required(&path)?);
            }
        }
        for path in MODULE_INDEXES.map(|name| format!("{dir}/{name}")) {
            files.extend(self.file(&path)?.map(|content| (path, content)));
        }
        Ok(files)
    }
}
