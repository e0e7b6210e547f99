//! `actions/`: the remote cache's action results, each with its outputs.

use super::folder::{Child, Folder};
use super::sources::View;
use crate::Result;
use crate::base::units::Time;
use crate::facets::cache::outputs::{Action, Output};
use crate::facets::cache::{Key, Lookup, Sha256, Value};
use crate::storage::tree::{Body, Meta, Node};

const SUMMARY_FILE: &str = "result.yaml";
/// For bytes that are no action result.
const VALUE_FILE: &str = "value";

pub(super) struct Actions;
/// An action's own directory, or one at this path below it.
struct Inside(Sha256, Vec<String>);

impl Folder for Actions {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Ok(id) = Sha256::parse(name) else { return Ok(None) };
        Ok(view.actions.find(Key::action("", id))?.map(|_| Child::folder(Inside(id, Vec::new()))))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        Ok(view.actions.action_ids()?.iter().map(Sha256::to_string).collect())
    }

    fn names_to_pin(&self, _: &View) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
}

fn file(value: &Value, is_executable: bool, mtime: Time) -> Child {
    let mode = if is_executable { 0o555 } else { 0o444 };
    match value.at_hand() {
        Some(bytes) => Child::Bytes(bytes.clone(), mode, mtime),
        None => {
            let node = Node::new(Meta::plain(mode, mtime.into()), Body::File(value.content));
            Child::Stored(node, value.hints().to_vec())
        }
    }
}

impl Folder for Inside {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let (Self(id, path), cache) = (self, &view.actions);
        let Some(action) = cache.action(*id)? else { return Ok(None) };
        let mtime = action.summary().and_then(|summary| summary.finished).unwrap_or_default();
        if path.is_empty() && name == own_file(&action) {
            return match action.summary() {
                Some(summary) => Child::yaml(summary, mtime).map(Some),
                None => Ok(cache.find(Key::action("", *id))?.map(|value| file(&value, false, mtime))),
            };
        }
        let Some(output) = action.listing(path).and_then(|listing| listing.get(name)) else {
            return Ok(None);
        };
        Ok(Some(match output {
            // One that has been evicted since is an error, so that no copy is silently short of it.
            Output::File { blob, is_executable } => {
                let value = cache.blob(*blob).map_err(|error| error.with_errno(Some(libc::ESTALE)))?;
                file(&value, *is_executable, mtime)
            }
            Output::Text(bytes) => Child::Text(bytes.clone(), mtime),
            Output::Link(target) => Child::Link(target.clone()),
            Output::Dir(_) => Child::folder(Self(*id, [path, &[name.to_owned()][..]].concat())),
        }))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        let Some(action) = view.actions.action(self.0)? else { return Ok(Vec::new()) };
        let listed = action.listing(&self.1).into_iter().flat_map(|listing| listing.keys().cloned());
        Ok(listed.chain(self.1.is_empty().then(|| own_file(&action).to_owned())).collect())
    }
}

fn own_file(action: &Action) -> &'static str {
    if action.summary().is_some() { SUMMARY_FILE } else { VALUE_FILE }
}
