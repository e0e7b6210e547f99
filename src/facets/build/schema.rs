//! The JSON Schema that a build's `meta.json` is held to.

use std::collections::HashSet;
use std::path::Path;

use jsonschema::{ValidationError, Validator};
use serde_json::Value;

use super::{effort, json};
use crate::{Error, Result};

/// What the steps after a build's first add to it: where it was published.
const CLOUD_KEYS: [&str; 15] = [
    "amis",
    "aws-winli",
    "aliyun",
    "azure",
    "gcp",
    "ibmcloud",
    "powervs",
    "kubevirt",
    "s3",
    "base-oscontainer",
    "oscontainer",
    "extensions",
    "extensions-container",
    "release-payload",
    "koji",
];
/// Compiling a long chain of references takes far more than linear time.
const MAX_REFERENCES: usize = 2000;
/// Each use of a definition reports its own errors, so forty that each use the next twice fill any memory.
const MAX_EXPANDED_VALUES: usize = 100_000;
const PROBLEMS_SHOWN: usize = 5;
const MAX_PROBLEM_BYTES: usize = 300;

pub(crate) struct Schema {
    /// `None` for the built-in one.
    text: Option<String>,
    validator: Validator,
    source: Value,
    /// The keys that it names at the top of a document.
    declared: HashSet<String>,
}

impl Schema {
    pub(super) fn built_in() -> Self {
        Self::compile(include_str!("schema.json")).expect("the built-in schema is valid")
    }

    /// The schema in a user's file, or else the built-in one.
    pub(crate) fn read(path: Option<&Path>) -> Result<Self> {
        path.map_or_else(|| Ok(Self::built_in()), |path| json::read(path, Self::parse))
    }

    pub(super) fn parse(text: String) -> Result<Self> {
        Self::compile(&text).map(|schema| Self { text: Some(text), ..schema })
    }

    fn compile(text: &str) -> Result<Self> {
        let schema = json::parse(text)?;
        if references(&schema) > MAX_REFERENCES {
            return Err(Error::bad_input(format!(
                "it has more than the limit of {MAX_REFERENCES} references"
            )));
        }
        check_expansion(&schema)?;
        // Offline whatever features the crate is built with: no `$ref` reaches a URL or a file.
        let validator = jsonschema::options().offline().build(&schema).map_err(|cause| {
            Error::bad_input(format!("not a usable schema: {}", describe(&cause)))
                .hint("give a JSON Schema in one file: references to URLs and other files are not followed")
        })?;
        Ok(Self { text: None, validator, declared: declared_keys(&schema), source: schema })
    }

    pub(super) fn text(&self) -> Option<&str> {
        self.text.as_deref()
    }

    pub(super) fn check(&self, document: &Value) -> Result<()> {
        // This remembers what it has checked. The search for errors does not.
        if self.validator.is_valid(document) {
            return Ok(());
        }
        let schema = if self.text.is_some() { "the build's schema" } else { "the built-in schema" };
        let refusal = |problems: String| {
            Error::bad_input(problems).hint(format!("correct the document to fit {schema}"))
        };
        if !effort::is_bounded(&self.source, document) {
            let limit = effort::MAX_STEPS;
            return Err(refusal(format!(
                "it does not fit {schema}, and finding where would pass the limit of {limit} steps"
            )));
        }
        let mut found = self.validator.iter_errors(document);
        let mut problems: Vec<_> =
            found.by_ref().take(PROBLEMS_SHOWN).map(|cause| describe(&cause)).collect();
        problems.extend(found.next().map(|_| "and more".to_owned()));
        Err(refusal(problems.join("; ")))
    }

    /// Whether `key` says where an image was published. A schema cannot mark those, so any key that it
    /// declares counts if it has their form: no namespace, and an object or a list of objects.
    pub(super) fn is_cloud_key(&self, key: &str, value: &Value) -> bool {
        let objects = |items: &Vec<Value>| !items.is_empty() && items.iter().all(Value::is_object);
        let has_form = !key.contains('.') && (value.is_object() || value.as_array().is_some_and(objects));
        CLOUD_KEYS.contains(&key) || (has_form && self.declared.contains(key))
    }
}

fn describe(cause: &ValidationError<'_>) -> String {
    let mut problem = cause.to_string();
    if problem.len() > MAX_PROBLEM_BYTES {
        // The message quotes the value, which may be the whole document.
        problem = cause.masked().to_string();
        problem.truncate(problem.floor_char_boundary(MAX_PROBLEM_BYTES));
    }
    let pointer = cause.instance_path().as_str();
    format!("at {}: {problem}", if pointer.is_empty() { "/" } else { pointer })
}

fn references(schema: &Value) -> usize {
    let is_reference = |key: &String| matches!(&**key, "$ref" | "$dynamicRef" | "$recursiveRef");
    match schema {
        Value::Object(fields) => {
            fields.iter().map(|(key, value)| usize::from(is_reference(key)) + references(value)).sum()
        }
        Value::Array(items) => items.iter().map(references).sum(),
        _ => 0,
    }
}

fn target<'a>(schema: &'a Value, reference: &str) -> Option<&'a Value> {
    schema.pointer(reference.strip_prefix('#')?)
}

/// Walks the schema as if each reference, unless it is recursive, were replaced by its target.
fn check_expansion(schema: &Value) -> Result<()> {
    enum Step<'a> {
        Visit(&'a Value),
        Leave(&'a str),
    }
    let (mut steps, mut within, mut visited) = (vec![Step::Visit(schema)], HashSet::new(), 0);
    while let Some(step) = steps.pop() {
        let part = match step {
            Step::Visit(part) => part,
            Step::Leave(reference) => {
                within.remove(reference);
                continue;
            }
        };
        visited += 1;
        if visited > MAX_EXPANDED_VALUES {
            return Err(Error::bad_input(format!(
                "with its references expanded, it has more than the limit of {MAX_EXPANDED_VALUES} values"
            )));
        }
        let fields = part.as_object().into_iter().flatten();
        let applied = fields.filter(|(key, _)| !matches!(key.as_str(), "definitions" | "$defs"));
        steps.extend(
            applied.map(|(_, value)| value).chain(part.as_array().into_iter().flatten()).map(Step::Visit),
        );
        if let Some(reference) = part["$ref"].as_str().filter(|reference| within.insert(*reference)) {
            steps.push(Step::Leave(reference));
            steps.extend(target(schema, reference).map(Step::Visit));
        }
    }
    Ok(())
}

fn declared_keys(schema: &Value) -> HashSet<String> {
    let (mut keys, mut followed, mut pending) = (HashSet::new(), HashSet::new(), vec![schema]);
    while let Some(part) = pending.pop() {
        keys.extend(part["properties"].as_object().into_iter().flatten().map(|(key, _)| key.clone()));
        pending.extend(["allOf", "anyOf", "oneOf"].iter().filter_map(|list| part[list].as_array()).flatten());
        let reference = part["$ref"].as_str().filter(|reference| followed.insert(*reference));
        pending.extend(reference.and_then(|reference| target(schema, reference)));
    }
    keys
}
