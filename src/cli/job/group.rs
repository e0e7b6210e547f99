//! The arguments that name a database and a group in it.

use std::sync::Arc;

use clap::Args;

use crate::Result;
use crate::cli::context::Context;
use crate::facets::job::db::report::{Group, no_such_group};
use crate::facets::job::db::{Database, Location};
use crate::facets::job::patience::{once_answered, patiently};
use crate::fs::daemon::control::refresh_mounts;

#[derive(Args)]
pub(in crate::cli) struct DatabaseArg {
    /// postgres://..., libpq's keywords, or an SQLite file [default: a file for this store] [env: FACETFS_DATABASE]
    #[arg(long, value_name = "URL")]
    database: Option<String>,
}

#[derive(Args)]
pub(in crate::cli) struct GroupArg {
    /// The group's id, a unique prefix of it, or `latest`
    group: String,
    #[command(flatten)]
    database: DatabaseArg,
}

impl DatabaseArg {
    pub(super) fn create(&self, context: &Context) -> Result<Arc<Database>> {
        let host = context.host()?;
        Database::create(Location::of(host, self.database.as_deref())?, host.store.format().id).map(Arc::new)
    }

    pub(super) fn create_patiently(&self, context: &Context) -> Result<Arc<Database>> {
        // A store that is away from the start is not waited for.
        context.host()?;
        once_answered(|| self.create(context))
    }

    fn open_patiently(&self, context: &Context) -> Result<Option<Database>> {
        context.host()?;
        once_answered(|| self.open(context))
    }

    pub(super) fn open(&self, context: &Context) -> Result<Option<Database>> {
        let host = context.host()?;
        Database::open(Location::of(host, self.database.as_deref())?, host.store.format().id)
    }
}

impl GroupArg {
    pub(super) fn open(&self, context: &Context) -> Result<(Database, Group)> {
        let database = self.database.open(context)?.ok_or_else(|| no_such_group(&self.group))?;
        database.resolve_group(&self.group).map(|group| (database, group))
    }

    /// For a command that waits anyway.
    pub(super) fn open_patiently(&self, context: &Context) -> Result<(Database, Group)> {
        let database = self.database.open_patiently(context)?.ok_or_else(|| no_such_group(&self.group))?;
        patiently(|| false, || database.resolve_group(&self.group)).map(|group| (database, group))
    }

    pub(super) fn change(
        &self,
        context: &Context,
        verb: &str,
        change: fn(&Database, &Group) -> Result<()>,
    ) -> Result<()> {
        let (database, group) = self.open(context)?;
        change(&database, &group)
            .map_err(|error| error.context(format_args!("cannot {verb} group {}", group.id)))?;
        show_in_mounts(context)
    }
}

/// A change to the database alone is one that the store does not notice.
pub(super) fn show_in_mounts(context: &Context) -> Result<()> {
    context.store().map(|store| refresh_mounts(store.format().id, Some(Vec::new())))
}
