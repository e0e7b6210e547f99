//! The kernel and the initrd that boot a tree.

use super::cpio::Cpio;
use super::kernel::{Kernel, Root};
use crate::Result;
use crate::base::progress::Progress;
use crate::storage::cas::{Content, Splice, Writer};
use crate::storage::image::{Image, Layouts, Piece};
use crate::storage::tree::Snapshot;

/// Stores the initrd through `writer`, and gives the kernel and that.
pub(crate) fn root_items(writer: &Writer, snapshot: &Snapshot, progress: &Progress) -> Result<[Content; 2]> {
    let reader = snapshot.reader(writer.cas());
    let root = Root { reader: &reader, tree: &snapshot.tree };
    let Kernel { version, image: kernel, initrd } = root.kernel()?;
    root.check_initrd_maker()?;
    let modules = root.modules(&version)?;
    let image = Image::open(&Layouts::new(writer.cas().state_dir()), reader.clone(), snapshot.tree.clone())?;
    progress.expect_bytes(snapshot.tree.dir.bytes);

    let mut stock = Splice::new(writer);
    stock.push_file(&reader, &initrd)?;
    let mut archive = Cpio::after(stock);
    // Not on the kernel's command line, which is the user's to replace.
    archive.add_text("conf/conf.d/zz-facetfs", "BOOT=facetfs\n")?;
    archive.add_text("scripts/facetfs", include_str!("mount-root.sh"))?;
    for (path, content) in &modules {
        archive.add_file(&format!("facetfs/{path}"), &reader, content)?;
    }
    archive.add("facetfs/root.erofs", image.size(), |out| {
        image.pieces(&mut |piece| match piece {
            Piece::Metadata(bytes) => out.push_bytes(bytes),
            Piece::Zeros(len) => out.push_zeros(len),
            Piece::File(content) => {
                progress.check_stop()?;
                progress.add_file();
                progress.add_bytes(content.size);
                out.push_file(&reader, content)
            }
        })
    })?;
    archive.add_text("facetfs/whole", "The kernel has unpacked all that comes before this file.\n")?;
    writer.adopt_content(&reader, &kernel)?;
    Ok([kernel, archive.finish()?])
}
