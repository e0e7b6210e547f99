//! Bounds the search for a document's errors, which applies each part of a schema as often as it is reached.
//!
//! A schema that refers to itself twice at each level would take for ever. The estimate errs on the high side.

use std::collections::HashMap;
use std::rc::Rc;

use serde_json::Value;

pub(super) const MAX_STEPS: usize = 500_000;

const REFERENCES: [&str; 3] = ["$ref", "$dynamicRef", "$recursiveRef"];
/// The keywords whose schemas apply to the value itself, to its members, and to its items.
const IN_PLACE: [&str; 7] = ["allOf", "anyOf", "oneOf", "not", "if", "then", "else"];
const IN_PLACE_BY_NAME: [&str; 2] = ["dependencies", "dependentSchemas"];
const OF_OTHER_MEMBERS: [&str; 2] = ["additionalProperties", "unevaluatedProperties"];
const OF_ITEMS: [&str; 5] = ["items", "prefixItems", "additionalItems", "contains", "unevaluatedItems"];
const NAMES: [&str; 5] = ["$id", "id", "$anchor", "$dynamicAnchor", "$recursiveAnchor"];

fn below(value: &Value) -> impl Iterator<Item = &Value> {
    value
        .as_object()
        .into_iter()
        .flat_map(|fields| fields.values())
        .chain(value.as_array().into_iter().flatten())
}

/// A keyword's one schema, or each in its list.
fn each(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter().filter(|part| part.is_object())
}

/// The schema's root, and the parts that references can name.
fn named_parts(schema: &Value) -> Vec<&Value> {
    let (mut named, mut pending) = (vec![schema], Vec::from_iter(below(schema)));
    while let Some(part) = pending.pop() {
        named.extend(
            NAMES.iter().any(|key| part.get(key).is_some_and(|name| !name.is_object())).then_some(part),
        );
        pending.extend(below(part));
    }
    named
}

/// All that a reference could lead to, whatever its base.
fn targets<'a>(named: &[&'a Value], reference: &str) -> Vec<&'a Value> {
    let (address, fragment) = reference.split_once('#').unwrap_or((reference, ""));
    let fragment = percent_encoding::percent_decode_str(fragment).decode_utf8_lossy();
    let has_name = |part: &Value, end: &str| {
        NAMES
            .iter()
            .filter_map(|key| part[key].as_str())
            .any(|name| name.trim_end_matches('#').ends_with(end))
    };
    let file = address.rsplit('/').next().unwrap_or_default();
    let target = |part: &&'a Value| match part.pointer(&fragment) {
        Some(target) => (file.is_empty() || has_name(part, file)).then_some(target),
        None => has_name(part, &fragment).then_some(*part),
    };
    named.iter().filter_map(target).collect()
}

/// The references that led to a part without leaving the value. The validator follows none of them again.
type Followed = Rc<[*const str]>;

pub(super) fn is_bounded(schema: &Value, document: &Value) -> bool {
    let (named, mut resolved) = (named_parts(schema), HashMap::new());
    let (mut pending, mut steps) = (vec![(schema, document, Followed::default())], 0);
    while let Some((part, value, followed)) = pending.pop() {
        let before = pending.len();
        let under = |keywords: &'static [&'static str]| keywords.iter().map(|keyword| &part[keyword]);
        for reference in under(&REFERENCES).filter_map(Value::as_str) {
            if followed.contains(&std::ptr::from_ref(reference)) {
                continue;
            }
            let followed = Followed::from([&followed[..], &[std::ptr::from_ref(reference)]].concat());
            let targets = resolved.entry(reference).or_insert_with(|| targets(&named, reference));
            pending.extend(targets.iter().map(|target| (*target, value, followed.clone())));
        }
        let in_place = under(&IN_PLACE).flat_map(each).chain(under(&IN_PLACE_BY_NAME).flat_map(below));
        pending.extend(in_place.map(|inner| (inner, value, followed.clone())));
        for (name, member) in value.as_object().into_iter().flatten() {
            let declared = part["properties"].get(name);
            let others = under(&OF_OTHER_MEMBERS).flat_map(each).filter(|_| declared.is_none());
            let applied = declared.into_iter().chain(others).chain(below(&part["patternProperties"]));
            pending.extend(applied.map(|inner| (inner, member, Followed::default())));
        }
        for (at, item) in value.as_array().into_iter().flatten().enumerate() {
            let applied = under(&OF_ITEMS)
                .filter_map(|inner| if inner.is_array() { inner.get(at) } else { Some(inner) });
            pending.extend(
                applied.filter(|inner| inner.is_object()).map(|inner| (inner, item, Followed::default())),
            );
        }
        steps += pending.len() - before + followed.len() / 64;
        if steps > MAX_STEPS {
            return false;
        }
    }
    true
}
