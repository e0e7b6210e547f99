//! A store that is not there, or not ours, says so.

use super::service::{BUCKET, Kind, Service, WRONG_SECRET};
use crate::support::assert_contains;

const NOBODY: u32 = 65534;

pub fn a_missing_bucket_is_no_empty_store(service: &Service) {
    let no_store = service.host_at(&service.url(BUCKET, "absent"));
    assert_contains(&no_store.fails(3, "repo list"), "facetfs init");
    // For a directory, `init` makes the parents too.
    if service.kind != Kind::Directory {
        let no_bucket = service.host_at(&service.url("absent", "store"));
        for command in ["repo list", "init"] {
            assert_contains(&no_bucket.fails(6, command), "create the bucket");
        }
    }
}

pub fn wrong_credentials_are_no_outage(service: &Service) {
    let host = service.host("guarded");
    match service.kind {
        Kind::Directory => {
            host.sh(r#"chmod 0 "$FACETFS_STORE""#);
            let list = match rustix::process::geteuid().is_root() {
                true => host.script_by(NOBODY, "facetfs repo list"),
                false => host.cmd("repo list"),
            };
            let outcome = list.run();
            host.sh(r#"chmod 755 "$FACETFS_STORE""#);
            assert_eq!(outcome.code, Some(1), "{outcome:?}");
            assert_contains(&outcome.stderr, "Permission denied");
        }
        // It takes any signature.
        Kind::Moto => {}
        _ => {
            let stranger = service.host_with_secret(&host.store, WRONG_SECRET);
            for command in ["repo list", "repo create --repo other", "init"] {
                let error = stranger.fails(1, command);
                assert_contains(&error, "credentials");
                assert!(!error.contains(WRONG_SECRET), "{error}");
            }
        }
    }
    assert_eq!(host.json("repo list").as_array().unwrap().len(), 1);
}
