//! Imports point one way between the folders of `src/`.

use std::path::{Path, PathBuf};

use super::in_checkout;

/// Each may import only those before it.
const ORDER: [&str; 22] = [
    "base",
    "storage/store",
    "storage/settings",
    "storage/cas",
    "storage/host",
    "storage/tree",
    "storage/image",
    "storage/transfer",
    "storage/facet",
    "storage/gc",
    "facets/repo",
    "facets/diamond",
    "facets/artifact",
    "facets/cache",
    "facets/build",
    "facets/boot",
    "facets/job",
    "fs/workspace",
    "fs/view",
    "fs/daemon",
    "serve",
    "cli",
];

fn sources(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|extension| extension == "rs") => vec![path.to_owned()],
        Err(_) => Vec::new(),
    }
}

fn rank_of(path: &Path) -> Option<usize> {
    ORDER.iter().position(|folder| path.with_extension("").starts_with(folder))
}

/// The folders that `code` names. A list such as `crate::fs::{view, daemon}` names each of its words.
fn imports(code: &str) -> Vec<PathBuf> {
    let mut folders = Vec::new();
    for path in code.split("crate::").skip(1) {
        let (top, rest) = path.split_once("::").unwrap_or((path, ""));
        let list = rest.strip_prefix('{').map(|list| list.split('}').next().unwrap());
        let words = list.unwrap_or(rest).split(|letter: char| !letter.is_alphanumeric());
        let count = if list.is_some() { usize::MAX } else { 1 };
        folders.extend(words.take(count).map(|word| Path::new(top).join(word)));
    }
    folders
}

#[test]
fn no_folder_imports_a_later_one() {
    let (root, mut seen) = (in_checkout("src"), 0);
    for file in sources(&root).iter().filter(|file| !file.ends_with("tests.rs")) {
        let (name, text) = (file.strip_prefix(&root).unwrap(), std::fs::read_to_string(file).unwrap());
        let Some(own) = rank_of(name) else {
            let lists_folders = ["lib.rs", "main.rs", "mod.rs"].iter().any(|list| name.ends_with(list));
            assert!(lists_folders && name.components().count() <= 2, "{name:?} has no place in the order");
            continue;
        };
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let sibling = format!("crate::{}::", name.iter().next().unwrap().display());
        let is_loose = name.components().count() == 2 || name.parent().unwrap().join("mod.rs") == name;
        let code = if is_loose { code.replace("super::", &sibling) } else { code.to_owned() };
        for rank in imports(&code).iter().filter_map(|folder| rank_of(folder)) {
            assert!(rank <= own, "{name:?} imports {}", ORDER[rank]);
            seen += 1;
        }
    }
    assert!(seen > 500, "only {seen} imports were found");
}
