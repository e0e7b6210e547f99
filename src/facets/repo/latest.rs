//! `latest`: the repo's last published bundle.

use serde::{Deserialize, Serialize};

use super::bundle::{self, Bundle, BundleId};
use super::record::RepoName;
use crate::Result;
use crate::base::units::Time;
use crate::storage::store::{Change, Store};

pub(crate) const LATEST: &str = "latest";

#[derive(Clone, Serialize, Deserialize)]
struct Latest {
    bundle: BundleId,
    time: Time,
}

fn key(repo: &RepoName) -> String {
    format!("repos/{repo}/latest.yaml")
}

/// How often `latest` has been written, for [`advance`].
pub(crate) fn generation(store: &Store, repo: &RepoName) -> Result<u64> {
    Ok(store.slot::<Latest>(&key(repo))?.generation())
}

/// The last published bundle that still exists.
pub(crate) fn find(store: &Store, repo: &RepoName) -> Result<Option<Bundle>> {
    let Some(latest) = store.read::<Latest>(&key(repo))? else { return Ok(None) };
    // Once that bundle is deleted, the newest that is left takes its place.
    bundle::find(store, repo, &latest.bundle)?
        .map_or_else(|| Ok(bundle::list(store, repo)?.pop()), |bundle| Ok(Some(bundle)))
}

/// Points `latest` at `bundle`, unless it has moved to a newer one since generation `seen`.
pub(crate) fn advance(store: &Store, bundle: &Bundle, seen: Option<u64>) -> Result<()> {
    let moved = store.update::<Latest>(&key(&bundle.repo), |slot| {
        let moved_on = seen.is_some_and(|seen| seen != slot.generation())
            && slot.get().is_some_and(|now| now.time >= bundle.time);
        Ok(if moved_on {
            Change::Keep
        } else {
            Change::Put(Latest { bundle: bundle.id.clone(), time: bundle.time })
        })
    });
    moved.map(drop)
}
