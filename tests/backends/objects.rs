//! A store's objects, reached without facetfs.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;

use super::service::{Kind, Service};
use crate::support::Host;

const PUTS_AT_ONCE: usize = 8;

pub enum Objects {
    Directory(Host),
    Bucket(Arc<dyn ObjectStore>, Runtime),
}

impl Objects {
    pub fn of(service: &Service, host: &Host) -> Self {
        if service.kind == Kind::Directory {
            return Self::Directory(host.clone());
        }
        let url = host.store.parse().unwrap();
        let (client, prefix) = object_store::parse_url_opts(&url, service.client_options()).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self::Bucket(Arc::new(PrefixStore::new(client, prefix)), runtime)
    }

    pub fn get(&self, key: &str) -> Vec<u8> {
        match self {
            Self::Directory(host) => std::fs::read(format!("{}/{key}", host.store)).unwrap(),
            Self::Bucket(client, runtime) => {
                runtime.block_on(async { client.get(&key.into()).await?.bytes().await }).unwrap().into()
            }
        }
    }

    pub fn put_all(&self, objects: impl IntoIterator<Item = (String, Vec<u8>)>) {
        match self {
            Self::Directory(host) => {
                for (key, bytes) in objects {
                    host.write(format!("{}/{key}", host.store), bytes);
                }
            }
            Self::Bucket(client, runtime) => {
                let put = |(key, bytes): (String, Vec<u8>)| async move {
                    client.put(&Path::parse(key).unwrap(), bytes.into()).await.unwrap();
                };
                runtime.block_on(stream::iter(objects).for_each_concurrent(PUTS_AT_ONCE, put));
            }
        }
    }

    /// The size of each object under `dir`, by key.
    pub fn sizes(&self, dir: &str) -> BTreeMap<String, u64> {
        match self {
            Self::Directory(host) => {
                let find = host.program("find").arg(format!("{}/{dir}", host.store));
                let found = find.args(["-type", "f", "-printf", "%P %s\n"]).ok();
                let pairs = found.lines().map(|line| line.rsplit_once(' ').unwrap());
                pairs.map(|(name, size)| (format!("{dir}/{name}"), size.parse().unwrap())).collect()
            }
            Self::Bucket(client, runtime) => {
                let listed = client.list(Some(&Path::from(dir)));
                runtime
                    .block_on(listed.map_ok(|it| (it.location.to_string(), it.size)).try_collect())
                    .unwrap()
            }
        }
    }
}
