//! Writes metrics in Prometheus's text format.

use std::fmt::Write;

pub(crate) const CONTENT_TYPE: &str = "text/plain; version=0.0.4";

/// A name gets the prefix `facetfs_`, and is a counter if it ends in `_total`.
#[derive(Default)]
pub(crate) struct Exposition(String);

impl Exposition {
    pub(crate) fn single(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [(String::new(), value)]);
    }

    /// Each sample has its labels, in braces.
    pub(crate) fn family(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, u64)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP facetfs_{name} {help}\n# TYPE facetfs_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(self.0, "facetfs_{name}{labels} {value}");
        }
    }

    pub(crate) fn into_text(self) -> String {
        self.0
    }
}
