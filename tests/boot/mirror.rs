//! Writes simplestreams mirrors in a sandbox.

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::Host;

pub const PRODUCTS: &str = "streams/v1/products.json";

pub struct Mirror<'a> {
    pub host: &'a Host,
    pub dir: &'a str,
}

/// A product with these fields and one version.
pub fn product(mut fields: Value, version: &str, items: Value) -> Value {
    fields["versions"] = json!({version: {"items": items}});
    fields
}

impl<'a> Mirror<'a> {
    /// The mirror in `m`, and a `boot.yaml` that names it.
    pub fn configured(host: &'a Host) -> Self {
        host.write("boot.yaml", "sources:\n  - url: m\n");
        Self { host, dir: "m" }
    }

    /// Writes a file, and returns its entry.
    pub fn item(&self, path: &str, bytes: impl AsRef<[u8]>) -> Value {
        self.host.write(format!("{}/{path}", self.dir), &bytes);
        json!({"path": path, "size": bytes.as_ref().len(), "sha256": hex::encode(Sha256::digest(&bytes))})
    }

    pub fn offer(&self, products: Value) {
        let index =
            json!({"format": "index:1.0", "index": {"all": {"format": "products:1.0", "path": PRODUCTS}}});
        self.item("streams/v1/index.json", format!("{index:#}\n"));
        self.item(PRODUCTS, format!("{:#}\n", json!({"format": "products:1.0", "products": products})));
    }

    /// Offers only `amd64/generic/lab`, with these items.
    pub fn offer_lab(&self, version: &str, items: Value) {
        self.offer(json!({"lab": product(json!({"arch": "amd64", "release": "lab"}), version, items)}));
    }

    /// Offers a kernel and an initrd that name their version.
    pub fn release(&self, version: u32) {
        let item = |name: &str| self.item(&format!("{version}/{name}"), format!("{name} {version}"));
        self.offer_lab(
            &version.to_string(),
            json!({"boot-kernel": item("kernel"), "boot-initrd": item("initrd")}),
        );
    }

    /// Offers only a bootloader for amd64 and i386, whose items are these archives of the sandbox.
    pub fn offer_bootloader(&self, version: &str, archives: &[&str]) {
        let item =
            |name: &&str| (name.to_string(), self.item(name, std::fs::read(self.host.path(name)).unwrap()));
        let fields =
            json!({"bootloader-type": "pxe", "arch": "amd64", "arches": "amd64, i386", "os": "loader"});
        self.offer(json!({"loader": product(fields, version, archives.iter().map(item).collect())}));
    }
}
