//! Takes the live images of a coreos-assembler build by reference.

use super::place::Place;
use super::served::Files;
use crate::facets::build::directory::{Directory, Item};
use crate::facets::build::{StreamName, stream};
use crate::storage::cas::Writer;
use crate::{Error, Result};

/// Their keys in `meta.json`'s `images`, and their names as items. Older builds have no rootfs.
const LIVE_IMAGES: [(&str, bool); 3] =
    [("live-kernel", true), ("live-initramfs", true), ("live-rootfs", false)];
/// Without these, a live system does not run Ignition.
const LIVE_CMDLINE: &str = "ignition.firstboot ignition.platform.id=metal\n";

/// What coreos-assembler calls one of Debian's architectures.
fn base_arch(arch: &str) -> &str {
    match arch {
        "amd64" => "x86_64",
        "arm64" => "aarch64",
        "ppc64el" => "ppc64le",
        same => same,
    }
}

/// The items that `build`, which is `STREAM/ID` or `STREAM/ID/ARCH`, gives `place`.
pub(crate) fn items_of_build(writer: &Writer, place: &Place, build: &str) -> Result<Files> {
    let (stream, id, arch): (StreamName, _, _) = match build
        .trim_end_matches('/')
        .split('/')
        .collect::<Vec<_>>()[..]
    {
        [stream, id] => (stream.parse()?, id, base_arch(place.split('/').next().unwrap_or_default())),
        [stream, id, arch] => (stream.parse()?, id, arch),
        _ => return Err(Error::bad_input(format!("{build:?} is not a build: write it like stable/latest"))),
    };
    let (cas, store) = (writer.cas(), writer.cas().store());
    let build = stream::get(store, &stream)?.select_one(id, Some(&arch.parse()?), None)?;
    let (name, document) = (&build.name, build.document(store)?);
    let directory = Directory::read(store, &build)?;
    let directory = directory.ok_or_else(|| Error::not_found(format!("build {name} has been pruned")))?;
    let mut items = Files::from([("cmdline".into(), writer.put_bytes(LIVE_CMDLINE.as_bytes())?)]);
    for (image, is_required) in LIVE_IMAGES {
        let Some(file) = document.get(&format!("images.{image}.path")).and_then(|path| path.as_str()) else {
            let is_waiting =
                || directory.names(cas).map(|names| names.iter().any(|name| name.contains(image)));
            if is_required || is_waiting()? {
                return Err(Error::not_found(format!("build {name} lists no image {image}"))
                    .hint("add it with `facetfs build extend`, or merge it with `facetfs build merge`"));
            }
            continue;
        };
        let stored = match directory.item(cas, file)? {
            Some(Item::Stored(node, hints)) => node.body.as_file().map(|content| (*content, hints)),
            _ => None,
        };
        let (content, hints) = stored.ok_or_else(|| {
            Error::not_found(format!("build {name} lists {image}, but does not hold {file}"))
                .hint("supply the file with `facetfs build extend`")
        })?;
        writer.adopt_content(&cas.reader(&hints), &content)?;
        items.insert(image.into(), content);
    }
    Ok(items)
}
