//! The rules by which a fragment's document joins a build's. Nothing here touches the store.

use std::collections::{BTreeSet, HashMap};

use serde_json::{Map, Value};

use super::document::{Document, IMAGES, UNCOMPRESSED_SHA256};
use super::json::pointer;
use super::schema::Schema;
use crate::Result;
use crate::base::id::{derive_bytes, hex_id};
use crate::storage::tree::FileName;

/// coreos-assembler changes it with every write.
const META_STAMP: &str = "coreos-assembler.meta-stamp";

hex_id!(
    /// A digest of a value and its place, which a merge has since replaced.
    pub(super) Superseded, 16
);

impl Superseded {
    fn of(place: &str, value: &Value) -> Self {
        let mut value = value.clone();
        value.sort_all_objects();
        Self(derive_bytes(&[place.as_bytes(), value.to_string().as_bytes()]))
    }
}

pub(super) struct Rules<'a> {
    pub(super) schema: &'a Schema,
    pub(super) artifact: &'a str,
    pub(super) force: bool,
    /// Whether the document is a `meta.json` that is imported again, which later steps of its build have added to.
    pub(super) is_later_state: bool,
    /// Whether the file with this name comes with the document.
    pub(super) is_supplied: &'a dyn Fn(&FileName) -> bool,
    pub(super) superseded: &'a BTreeSet<Superseded>,
}

pub(super) struct Combined {
    pub(super) document: Document,
    pub(super) superseded: Vec<Superseded>,
    /// What was not taken, and why.
    pub(super) warnings: Vec<String>,
}

/// `stored` must have passed the schema.
pub(super) fn combine(stored: &Document, given: &Document, rules: &Rules<'_>) -> Result<Combined> {
    stored.check_same_build(given)?;
    rules.schema.check(&completed(given, stored, rules.schema))?;
    let mut joiner = Joiner { rules, whole: given.is_whole(), superseded: Vec::new(), warnings: Vec::new() };
    let (mut result, mut left_out) = (stored.value().clone(), Vec::new());
    for (key, value) in given.entries() {
        if key == IMAGES {
            for (name, image) in value.as_object().into_iter().flatten() {
                joiner.image(&mut result[IMAGES][name], image, name);
            }
        } else if rules.schema.is_cloud_key(key, value) {
            match (&mut result[key], value) {
                (Value::Array(list), Value::Array(given)) => joiner.regions(list, given, key),
                (slot, _) => joiner.value(slot, value, key, &pointer("", key)),
            }
        } else if rules.is_later_state && (result.get(key).is_none() || key == META_STAMP) {
            result[key] = value.clone();
        } else if result.get(key) != Some(value) && key != META_STAMP {
            left_out.push(key.as_str());
        }
    }
    let Joiner { superseded, mut warnings, .. } = joiner;
    if !left_out.is_empty() {
        warnings.push(format!("only images and cloud keys are merged; left out: {}", left_out.join(", ")));
    }
    let document = if result == *stored.value() {
        stored.clone()
    } else {
        (rules.schema.check(&result).and_then(|()| Document::from_value(result)))
            .map_err(|error| error.context("meta.json would be invalid after the merge"))?
    };
    Ok(Combined { document, superseded, warnings })
}

/// A fragment alone lacks keys that the schema requires, so it is checked with the build's in their place.
fn completed(given: &Document, stored: &Document, schema: &Schema) -> Value {
    let mut document = stored.value().clone();
    for (key, value) in given.entries() {
        if key == IMAGES {
            for (name, image) in value.as_object().into_iter().flatten() {
                document[IMAGES][name] = image.clone();
            }
        } else if given.is_whole() || schema.is_cloud_key(key, value) {
            document[key] = value.clone();
        }
    }
    document
}

struct Joiner<'a> {
    rules: &'a Rules<'a>,
    whole: bool,
    superseded: Vec<Superseded>,
    warnings: Vec<String>,
}

impl Joiner<'_> {
    /// An image may come again with the same bytes, compressed in another way.
    fn image(&mut self, slot: &mut Value, given: &Value, name: &str) {
        let place = pointer("/images", name);
        let sum = |entry: &Value, key| entry[key].as_str().map(str::to_ascii_lowercase);
        let plain_sum = |entry: &Value| sum(entry, UNCOMPRESSED_SHA256).or(sum(entry, "sha256"));
        let is_repacked = plain_sum(slot) == plain_sum(given) && sum(slot, "sha256") != sum(given, "sha256");
        if is_repacked && self.rules.superseded.contains(&Superseded::of(&place, given)) && !self.rules.force
        {
            // It is from a copy of meta.json that was taken before the image was compressed.
            return;
        }
        let file = given["path"].as_str().and_then(|path| FileName::new(path).ok());
        let is_step = self.rules.is_later_state || slot.get(UNCOMPRESSED_SHA256).is_none();
        // Without the new file, the build would lose the bytes that it has.
        if is_repacked && is_step && file.is_some_and(|file| (self.rules.is_supplied)(&file)) {
            self.superseded.push(Superseded::of(&place, &std::mem::replace(slot, given.clone())));
        } else {
            self.value(slot, given, name, &place);
        }
    }

    /// `slot` is null where nothing is stored. `name` is that of the image or the cloud.
    fn value(&mut self, slot: &mut Value, given: &Value, name: &str, place: &str) {
        if slot.is_null() {
            *slot = given.clone();
        }
        if slot == given {
            return;
        }
        // Or two hosts that each force a rebuild from their own copy of meta.json would undo each other.
        let outdated = self.whole
            && !is_part_of(self.rules.artifact, name)
            && self.rules.superseded.contains(&Superseded::of(place, given));
        let next = if self.rules.force && !outdated { Some(given.clone()) } else { union(slot, given) };
        match next {
            Some(next) if next == *slot => {}
            Some(next) => self.superseded.push(Superseded::of(place, &std::mem::replace(slot, next))),
            None => {
                let step = if outdated {
                    "the given one was replaced earlier; to go back, force a fragment with it alone"
                } else {
                    "extend with --force to replace it"
                };
                self.warnings.push(format!("{place} differs: keeping {slot}, not {given} ({step})"));
            }
        }
    }

    fn regions(&mut self, list: &mut Vec<Value>, given: &[Value], cloud: &str) {
        let mut regions = by_region(list);
        let positions: HashMap<_, _> =
            regions.iter().enumerate().map(|(at, (region, _))| (region.clone(), at)).collect();
        let before = regions.clone();
        for (region, value) in by_region(given) {
            let place = format!("{} in region {region}", pointer("", cloud));
            match positions.get(&region) {
                Some(&at) => self.value(&mut regions[at].1, &value, cloud, &place),
                None => regions.push((region, value)),
            }
        }
        if regions != before {
            let entries = |(_, value)| if let Value::Array(several) = value { several } else { vec![value] };
            *list = regions.into_iter().flat_map(entries).collect();
        }
    }
}

/// Whether an image or cloud is an artifact's own, as `live-iso` is that of `live`.
fn is_part_of(artifact: &str, name: &str) -> bool {
    (artifact, name) == ("aws", "amis")
        || name.strip_prefix(artifact).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
}

/// Each region's entry, or the list of its entries if it has several. An entry that names no region
/// stands for itself.
fn by_region(list: &[Value]) -> Vec<(String, Value)> {
    let mut regions = Map::new();
    for entry in list {
        let named = ["region", "name"].iter().find_map(|key| entry[key].as_str());
        let region = named.map_or_else(|| Superseded::of("", entry).to_string(), str::to_owned);
        if let Value::Array(entries) = regions.entry(region).or_insert(Value::Array(Vec::new())) {
            entries.push(entry.clone());
        }
    }
    let unwrap = |entries: Value| match entries.as_array().map(Vec::as_slice) {
        Some([only]) if only.is_object() => only.clone(),
        _ => entries,
    };
    regions.into_iter().map(|(region, entries)| (region, unwrap(entries))).collect()
}

/// The fields of two objects that agree wherever both speak. Ones that disagree are never mixed, or an
/// image could get one build's checksum and another's size.
fn union(stored: &Value, given: &Value) -> Option<Value> {
    let mut fields = stored.as_object()?.clone();
    let agree =
        given.as_object()?.iter().all(|(key, value)| fields.entry(key).or_insert(value.clone()) == value);
    agree.then_some(fields.into())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn document(whole: bool, mut value: Value) -> Document {
        let keys = ["buildid", "name", "ostree-commit", "ostree-timestamp", "ostree-version"];
        for key in &keys[..if whole { 5 } else { 3 }] {
            value[key] = "1".into();
        }
        Document::from_value(value).unwrap()
    }

    fn join(stored: Value, given: Value, force: bool) -> Combined {
        let schema = Schema::built_in();
        let rules = Rules {
            schema: &schema,
            artifact: "a",
            force,
            is_later_state: false,
            is_supplied: &|_| false,
            superseded: &BTreeSet::new(),
        };
        combine(&document(true, stored), &document(false, given), &rules).unwrap()
    }

    #[test]
    fn lists_merge_by_region() {
        let ami = |name, hvm| json!({"name": name, "hvm": hvm});
        let stored = json!({"amis": [ami("east", 1), ami("west", 1)]});
        let given = json!({"amis": [ami("north", 2), ami("east", 2)]});
        let kept = join(stored.clone(), given.clone(), false);
        assert_eq!(kept.document.value()["amis"], json!([ami("east", 1), ami("west", 1), ami("north", 2)]));
        assert!(matches!(&kept.warnings[..], [only] if only.starts_with("/amis in region east differs")));
        let forced = join(stored, given, true);
        assert_eq!(forced.document.value()["amis"], json!([ami("east", 2), ami("west", 1), ami("north", 2)]));
        assert!(forced.warnings.is_empty());
    }

    #[test]
    fn entries_that_share_a_region_or_have_none_all_survive() {
        let (a, b) = (json!({"region": "r", "url": "a"}), json!({"region": "r", "url": "b"}));
        let (c, d) = (json!({"url": "c"}), json!({"url": "d"}));
        let joined = join(json!({"powervs": [c]}), json!({"powervs": [a, b, c, d]}), false);
        assert_eq!(joined.document.value()["powervs"], json!([c, a, b, d]));
    }

    #[test]
    fn objects_gain_fields_only_where_they_agree() {
        let stored = json!({"gcp": {"image": "a"}, "azure": {"image": "a"}});
        let given = json!({"gcp": {"image": "a", "family": "f"}, "azure": {"image": "b", "url": "u"}});
        let joined = join(stored, given, false);
        assert_eq!(joined.document.value()["gcp"], json!({"image": "a", "family": "f"}));
        assert_eq!(joined.document.value()["azure"], json!({"image": "a"}));
        assert_eq!(joined.warnings.len(), 1);
    }
}
