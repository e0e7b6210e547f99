//! Simplestreams documents: an index, and the products files that it points to.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::{Map, Value};

use crate::base::input::decode_text;
use crate::{Error, Result};

const INDEX_FORMAT: &str = "index:1.0";
const PRODUCTS_FORMAT: &str = "products:1.0";
const MAX_FIELD_BYTES: usize = 4096;
const MAX_ITEMS: usize = 1_000_000;

/// The fields that mean something here. Each may be set at any level.
const FIELDS: [&str; 17] = [
    "arch",
    "arches",
    "bootloader-type",
    "ftype",
    "kflavor",
    "label",
    "md5",
    "os",
    "path",
    "release",
    "sha256",
    "sha512",
    "size",
    "subarch",
    "subarches",
    "variant",
    "version",
];

type Object = Map<String, Value>;
/// Values are shared, so that a long one at the top costs nothing for each item below.
type Fields = [Option<Arc<str>>; FIELDS.len()];

pub(super) enum Document {
    /// The paths of the products files.
    Index(Vec<String>),
    /// The items that have a path.
    Products(Vec<Item>),
}

/// An item with all the fields that it inherits.
pub(super) struct Item {
    pub(super) product: Arc<str>,
    pub(super) version: Arc<str>,
    pub(super) name: String,
    fields: Fields,
}

impl Item {
    pub(super) fn field(&self, name: &str) -> Option<&str> {
        let at = FIELDS.iter().position(|known| *known == name)?;
        self.fields[at].as_deref().filter(|value| !value.is_empty())
    }

    /// The names in these comma-separated fields together.
    pub(super) fn list(&self, fields: [&str; 2]) -> BTreeSet<&str> {
        let names = fields.into_iter().filter_map(|name| self.field(name)).flat_map(|list| list.split(','));
        names.map(str::trim).filter(|name| !name.is_empty()).collect()
    }

    pub(super) fn release(&self) -> Option<&str> {
        self.field("release").or_else(|| self.field("version"))
    }

    pub(super) fn kflavor(&self) -> &str {
        self.field("kflavor").unwrap_or("generic")
    }

    pub(super) fn distro(&self) -> Option<String> {
        let release = self.release()?;
        let is_implied = |os: String| os == "ubuntu" || release.to_ascii_lowercase().starts_with(&os);
        Some(match self.field("os") {
            Some(os) if !is_implied(os.to_ascii_lowercase()) => format!("{os}-{release}"),
            _ => release.to_owned(),
        })
    }
}

pub(super) fn parse(bytes: &[u8]) -> Result<Document> {
    let top: Object = serde_json::from_str(&decode_text(bytes)?)
        .map_err(|cause| Error::bad_input(format!("it is not a JSON object: {cause}")))?;
    match top.get("format").and_then(Value::as_str) {
        Some(INDEX_FORMAT) => index(&top).map(Document::Index),
        Some(PRODUCTS_FORMAT) => products(&top).map(Document::Products),
        other => Err(Error::bad_input(format!(
            "its format is {}, not {INDEX_FORMAT} or {PRODUCTS_FORMAT}",
            other.unwrap_or("missing")
        ))),
    }
}

/// The named objects under `key`.
fn members<'a>(parent: &'a Object, key: &str) -> Result<Vec<(&'a str, &'a Object)>> {
    let object = |name: &str, value: &'a Value| {
        bounded("a name", name)?;
        value.as_object().ok_or_else(|| Error::bad_input(format!("{name:?} is not a JSON object")))
    };
    let Some(all) = parent.get(key).filter(|all| !all.is_null()) else { return Ok(Vec::new()) };
    object(key, all)?.iter().map(|(name, value)| Ok((name.as_str(), object(name, value)?))).collect()
}

/// Taking a missing section for an empty one would empty the boot tree.
fn section<'a>(top: &'a Object, key: &str) -> Result<Vec<(&'a str, &'a Object)>> {
    if top.get(key).is_none_or(Value::is_null) {
        return Err(Error::bad_input(format!("it has no {key:?}")));
    }
    members(top, key)
}

fn bounded(what: &str, text: &str) -> Result<()> {
    if text.len() > MAX_FIELD_BYTES {
        return Err(Error::bad_input(format!("{what} is longer than the limit of {MAX_FIELD_BYTES} bytes")));
    }
    Ok(())
}

fn index(top: &Object) -> Result<Vec<String>> {
    let mut paths = BTreeSet::new();
    for (name, entry) in section(top, "index")? {
        if entry.get("format").is_none_or(|format| format == PRODUCTS_FORMAT) {
            let path = entry.get("path").and_then(Value::as_str);
            paths.insert(path.ok_or_else(|| Error::bad_input(format!("{name:?} has no path")))?);
        }
    }
    Ok(paths.into_iter().map(str::to_owned).collect())
}

fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.trim().to_owned()),
        Value::Number(number) => Some(number.to_string()),
        Value::Array(list) => Some(list.iter().filter_map(text_of).collect::<Vec<_>>().join(",")),
        _ => None,
    }
}

/// Lays a level's fields over those from above. What it spells out beats what its aliases stand for.
fn inherit(above: &Fields, level: &Object, aliases: Option<&Value>) -> Result<Fields> {
    let expand = |(field, value): (&String, &Value)| aliases?.get(field)?.get(text_of(value)?)?.as_object();
    let mut fields = above.clone();
    for layer in level.iter().filter_map(expand).chain([level]) {
        for (name, field) in FIELDS.iter().zip(&mut fields) {
            if let Some(text) = layer.get(*name).and_then(text_of) {
                bounded(name, &text)?;
                *field = Some(text.into());
            }
        }
    }
    Ok(fields)
}

fn products(top: &Object) -> Result<Vec<Item>> {
    let aliases = top.get("_aliases");
    let (shared, mut items) = (inherit(&Fields::default(), top, aliases)?, Vec::new());
    for (name, product) in section(top, "products")? {
        let mut add = |name: Arc<str>| {
            let fields = inherit(&shared, product, aliases)?;
            for (serial, version) in members(product, "versions")? {
                let (serial, fields) = (Arc::<str>::from(serial), inherit(&fields, version, aliases)?);
                for (key, item) in members(version, "items")? {
                    let fields = inherit(&fields, item, aliases)?;
                    let item =
                        Item { product: name.clone(), version: serial.clone(), name: key.into(), fields };
                    items.extend(Some(item).filter(|item| item.field("path").is_some()));
                    if items.len() > MAX_ITEMS {
                        return Err(Error::bad_input(format!(
                            "the file passes the limit of {MAX_ITEMS} items"
                        )));
                    }
                }
            }
            Ok(())
        };
        add(name.into()).map_err(|error| error.context(format_args!("product {name}")))?;
    }
    Ok(items)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::facets::boot::parse_stream;

    const PRODUCTS: &[u8] = include_bytes!("../../../fixtures/boot/mirror/streams/v1/products.json");

    #[test]
    fn the_deeper_field_wins_and_aliases_add_fields() {
        let Ok(Document::Products(items)) = parse(PRODUCTS) else { panic!("the fixture does not parse") };
        let seen: Vec<_> = items
            .iter()
            .map(|item| {
                let subarches = Vec::from_iter(item.list(["subarches", "subarch"])).join("+");
                let (arch, distro) = (item.field("arch").unwrap(), item.distro().unwrap());
                format!("{arch}/{subarches}/{distro}/{}@{}", item.name, item.version)
            })
            .collect();
        assert_eq!(
            seen,
            [
                "amd64/generic+hwe+lowlatency/alder/boot-kernel@10",
                "amd64/generic+hwe+lowlatency/alder/boot-kernel@9",
                "amd64/generic+hwe+lowlatency/alder/di-kernel@9",
                "amd64/generic+hwe+lowlatency/alder/cmdline@9",
                "armhf/midway/birch-8/boot-kernel@1",
                "arm64//birch9/disk@1",
            ]
        );
    }

    #[test]
    fn damaged_documents_are_errors() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..500 {
            let mut bytes = PRODUCTS.to_vec();
            bytes[random.usize(..PRODUCTS.len())] = *random.choice(b"\"{}[]:,0 \xff").unwrap();
            assert!(parse_stream(&bytes).map_or(true, |items| items <= 6));
            assert!(parse_stream(&PRODUCTS[..random.usize(..PRODUCTS.len() - 2)]).is_err());
        }
        let deep = format!("{{\"a\":{}", "[".repeat(1 << 20));
        assert!(parse_stream(deep.as_bytes()).unwrap_err().to_string().contains("recursion limit"));
        assert!(parse_stream(br#"{"format": "products:1.0"}"#).is_err());
    }
}
