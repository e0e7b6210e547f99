//! Holds a user's YAML to the limits, and writes out its aliases and merge keys.
//!
//! `serde_yaml` takes quadratic time over deep nesting, bounds no expansion, applies no `<<`, and mixes
//! anchors up once one is defined twice. So it is only given text that has none of these.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;
use std::rc::Rc;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::IgnoredAny;

use super::events::{Event, Kind, Parser};
use crate::base::error::{Error, Result};

const MAX_LEVELS: usize = 128;
/// What all of a document's aliases may stand for.
const MAX_ALIASED_VALUES: usize = 1_000_000;
const MAX_ALIASED_BYTES: usize = 64 << 20;

struct Node {
    body: Body,
    tag: Option<String>,
    line: usize,
    /// Of this node with all that is in it.
    values: usize,
    bytes: usize,
    levels: usize,
}

enum Body {
    Scalar {
        text: String,
        is_plain: bool,
    },
    Sequence(Vec<Rc<Node>>),
    /// Keys and values in turn.
    Mapping(Vec<Rc<Node>>),
}

/// The same document with no alias and no merge key, or `None` if it has neither. Each value stays on its
/// line, so that errors still say where they are.
pub(in crate::base) fn expand(text: &str) -> Result<Option<String>> {
    let (mut parser, mut loader) = (Parser::new(text), Loader::default());
    loop {
        match parser.next() {
            Some(Event { kind: Kind::StreamEnd, .. }) => break,
            Some(event) => {
                let line = event.line;
                loader.take(event).map_err(|error| error.context(format_args!("line {line}")))?;
            }
            // `serde_yaml` words the error. It follows no alias in what it ignores.
            None if loader.needs_writing => {
                let cause = serde_yaml::from_str::<IgnoredAny>(text).err();
                return Err(Error::bad_input(
                    cause.map_or("it is not YAML".into(), |cause| cause.to_string()),
                ));
            }
            None => return Ok(None),
        }
    }
    Ok(loader.top.filter(|_| loader.needs_writing).map(|top| {
        let mut out = String::new();
        top.write(&mut out, &mut 1);
        out
    }))
}

#[derive(Default)]
struct Loader {
    /// The collections that have begun, each with its items so far.
    open: Vec<(Event, Vec<Rc<Node>>)>,
    anchors: HashMap<String, Rc<Node>>,
    aliased_values: usize,
    aliased_bytes: usize,
    needs_writing: bool,
    top: Option<Rc<Node>>,
}

impl Loader {
    fn take(&mut self, event: Event) -> Result<()> {
        let (anchor, node) = match event.kind {
            Kind::DocumentStart if self.top.is_some() => {
                return Err(Error::bad_input("more than one document is not supported"));
            }
            Kind::DocumentStart | Kind::StreamEnd | Kind::Other => return Ok(()),
            Kind::SequenceStart | Kind::MappingStart => {
                event.anchor.as_ref().and_then(|anchor| self.anchors.remove(anchor));
                self.open.push((event, Vec::new()));
                return self.check_depth(0);
            }
            Kind::Alias => (None, self.follow(&event.anchor.unwrap_or_default())?),
            Kind::Scalar { text, is_plain } => {
                (event.anchor, Node::new(Body::Scalar { text, is_plain }, event.tag, event.line))
            }
            Kind::CollectionEnd => {
                let Some((start, items)) = self.open.pop() else { return Ok(()) };
                let body = match start.kind {
                    Kind::MappingStart if items.iter().step_by(2).any(|key| key.is_merge_key()) => {
                        self.needs_writing = true;
                        Body::Mapping(merged(&items)?)
                    }
                    Kind::MappingStart => Body::Mapping(items),
                    _ => Body::Sequence(items),
                };
                (start.anchor, Node::new(body, start.tag, start.line))
            }
        };
        self.anchors.extend(anchor.map(|anchor| (anchor, node.clone())));
        match self.open.last_mut() {
            Some((_, items)) => items.push(node),
            None => self.top = Some(node),
        }
        Ok(())
    }

    fn follow(&mut self, anchor: &str) -> Result<Rc<Node>> {
        let unknown =
            || Error::bad_input(format!("the alias *{anchor} has no whole value with that anchor before it"));
        let node = self.anchors.get(anchor).ok_or_else(unknown)?.clone();
        self.needs_writing = true;
        self.aliased_values += node.values;
        self.aliased_bytes += node.bytes;
        if self.aliased_values > MAX_ALIASED_VALUES || self.aliased_bytes > MAX_ALIASED_BYTES {
            return Err(Error::bad_input(
                "aliases stand for more than the limit of a million values, or of 64 MiB",
            ));
        }
        self.check_depth(node.levels).map(|()| node)
    }

    fn check_depth(&self, more: usize) -> Result<()> {
        if self.open.len() + more > MAX_LEVELS {
            return Err(Error::bad_input(format!("nested deeper than the limit of {MAX_LEVELS} levels")));
        }
        Ok(())
    }
}

/// A mapping's own keys outrank those that it merges, and an earlier merge outranks a later one.
fn merged(items: &[Rc<Node>]) -> Result<Vec<Rc<Node>>> {
    let (merges, own): (Vec<_>, Vec<_>) =
        items.as_chunks::<2>().0.iter().partition(|[key, _]| key.is_merge_key());
    let mut taken: HashSet<_> = own.iter().filter_map(|[key, _]| key.text()).collect();
    let mut pairs = own;
    for [_, value] in merges {
        let sources = if let Body::Sequence(sources) = &value.body {
            &sources[..]
        } else {
            std::slice::from_ref(value)
        };
        for source in sources {
            let Body::Mapping(items) = &source.body else {
                return Err(Error::bad_input("<< takes a mapping, or a list of mappings"));
            };
            let is_new = |[key, _]: &&[Rc<Node>; 2]| key.text().is_none_or(|text| !taken.contains(text));
            let new: Vec<_> = items.as_chunks::<2>().0.iter().filter(is_new).collect();
            taken.extend(new.iter().filter_map(|[key, _]| key.text()));
            pairs.extend(new);
        }
    }
    Ok(pairs.into_iter().flatten().cloned().collect())
}

impl Node {
    fn new(body: Body, tag: Option<String>, line: usize) -> Rc<Self> {
        let (values, bytes, levels) = match &body {
            Body::Scalar { text, .. } => (0, text.len(), 0),
            Body::Sequence(items) | Body::Mapping(items) => (
                items.iter().map(|item| item.values).sum(),
                items.iter().map(|item| item.bytes).sum(),
                1 + items.iter().map(|item| item.levels).max().unwrap_or(0),
            ),
        };
        let bytes = bytes + tag.as_ref().map_or(0, String::len);
        Rc::new(Self { body, tag, line, values: values + 1, bytes, levels })
    }

    fn text(&self) -> Option<&str> {
        if let Body::Scalar { text, .. } = &self.body { Some(text) } else { None }
    }

    fn is_merge_key(&self) -> bool {
        matches!(&self.body, Body::Scalar { text, is_plain: true } if text == "<<")
    }

    /// In flow style. `line` is the one that `out` has reached.
    fn write(&self, out: &mut String, line: &mut usize) {
        out.extend(std::iter::repeat_n('\n', self.line.saturating_sub(*line)));
        *line = self.line.max(*line);
        out.push(' ');
        if let Some(tag) = &self.tag {
            let _ = write!(out, "!<{}> ", utf8_percent_encode(tag, NON_ALPHANUMERIC));
        }
        match &self.body {
            Body::Scalar { text, is_plain } => write_scalar(out, text, *is_plain),
            Body::Sequence(items) => {
                out.push('[');
                for item in items {
                    item.write(out, line);
                    out.push(',');
                }
                out.push(']');
            }
            Body::Mapping(items) => {
                out.push('{');
                for [key, value] in items.as_chunks().0 {
                    out.push_str(" ?");
                    key.write(out, line);
                    out.push_str(" :");
                    value.write(out, line);
                    out.push(',');
                }
                out.push('}');
            }
        }
    }
}

/// What could be a number, a boolean or null stays plain. Any other text means the same in quotes.
fn write_scalar(out: &mut String, text: &str, is_plain: bool) {
    let is_word =
        text != "-" && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.+-~".contains(&byte));
    if is_plain && is_word {
        // In a list, it takes an anchor to show that an empty value is there.
        out.push_str(if text.is_empty() { "&empty " } else { text });
        return;
    }
    out.push('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => out.extend(['\\', c]),
            ' '..='~' => out.push(c),
            _ => _ = write!(out, "\\U{:08x}", u32::from(c)),
        }
    }
    out.push('"');
}
