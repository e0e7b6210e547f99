//! One split, put together from its parts.

use std::sync::Arc;

use super::attributes::Attributes;
use super::edit::FileEditor;
use super::ids::Ino;
use super::names::Names;
use super::read::FileReader;
use super::seal::Sealer;
use super::space::Space;
use super::table::{Held, Mode, Table};
use super::upload::{Background, Uploader};
use crate::Result;
use crate::facets::diamond::split::Attempt;
use crate::storage::host::Host;

pub(crate) struct Workspace {
    pub(crate) attempt: Attempt,
    pub(crate) names: Arc<Names>,
    pub(crate) attributes: Attributes,
    pub(crate) reader: FileReader,
    pub(crate) editor: FileEditor,
    pub(crate) sealer: Sealer,
    pub(super) background: Arc<Background>,
    pub(super) table: Arc<Table>,
    uploader: Arc<Uploader>,
}

impl Workspace {
    /// `shown_owner` is whom a mount that is not root's shows as the owner of what the base recorded.
    pub(super) fn new(
        host: &Host,
        table: Arc<Table>,
        space: &Arc<Space>,
        shown_owner: Option<(u32, u32)>,
    ) -> Arc<Self> {
        let header = table.lock().header.clone();
        let attempt = header.attempt;
        let hints: Vec<_> =
            attempt.base.iter().flat_map(|base| &base.hints).chain(&header.hints).copied().collect();
        let store = host.cas.reader(&hints);
        let names = Arc::new(Names::new(table.clone(), store.clone(), space.clone()));
        let uploader = Uploader::new(table.clone(), host.cas.clone(), store.clone());
        Arc::new(Self {
            attributes: Attributes::new(table.clone(), shown_owner, header.guest),
            reader: FileReader::new(table.clone(), store),
            editor: FileEditor::new(table.clone(), space.clone()),
            background: Background::new(attempt.split.clone(), uploader.clone()),
            sealer: Sealer::new(host.store.clone(), table.clone(), names.clone(), uploader.clone()),
            uploader,
            attempt,
            names,
            table,
        })
    }

    pub(crate) fn root(&self) -> Result<Held> {
        self.hold(Ino::ROOT)
    }

    pub(super) fn hold(&self, ino: Ino) -> Result<Held> {
        self.table.hold(&mut self.table.lock(), ino)
    }

    /// Makes a file, and every change to the tree so far, survive a power loss and any `gc`.
    pub(crate) fn sync(&self, ino: Ino) -> Result<()> {
        self.editor.sync(ino)?;
        self.uploader.pin(ino)
    }

    /// Whether it is sealed or discarded, and so no longer this mount's to keep.
    pub(crate) fn is_retired(&self) -> bool {
        self.table.lock().mode == Mode::Retired
    }

    /// The bytes and the number of files that exist only on this host.
    pub(crate) fn waiting(&self) -> (u64, u64) {
        let state = self.table.lock();
        let unstored = state.named_files().filter(|(_, file)| file.content().is_none());
        unstored.fold((0, 0), |(bytes, files), (_, file)| {
            (bytes + file.size - file.bytes_from_store(), files + 1)
        })
    }
}
