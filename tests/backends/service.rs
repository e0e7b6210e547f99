//! The servers of `servers/serve.sh`, and hosts that use them with static credentials.

use std::collections::BTreeSet;

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Host, Running, free_port, in_checkout, wait_until};

pub const BUCKET: &str = "suite";
const KEY_ID: &str = "tests";
/// Both are Base64, as Azure demands.
const SECRET: &str = "cmlnaHQtc2VjcmV0";
pub const WRONG_SECRET: &str = "d3Jvbmctc2VjcmV0";
/// SeaweedFS takes the most.
const PORT_COUNT: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Directory,
    Moto,
    Seaweedfs,
    Ceph,
    Azurite,
    Gcs,
}

pub struct Service {
    pub kind: Kind,
    endpoint: String,
    server: Option<Running>,
    /// Its sandbox holds the server's data, or the directory stores.
    home: Host,
}

fn start_server(kind: Kind, home: &Host, ports: &BTreeSet<u16>) -> Running {
    let mut server = home
        .program(in_checkout("tests/backends/servers/serve.sh"))
        .arg(format!("{kind:?}").to_lowercase())
        .args(ports.iter().map(u16::to_string))
        .env("BUCKET", BUCKET)
        .env("KEY_ID", KEY_ID)
        .env("SECRET", SECRET)
        .spawn();
    wait_until(&format!("{kind:?} is ready"), || server.stdout() == "ready" || server.has_ended());
    assert!(!server.has_ended(), "{kind:?} did not start; use `make test-all`:\n{}", server.stderr());
    server
}

impl Service {
    pub fn start(kind: Kind) -> Self {
        let (home, mut ports) = (Host::with_environment(Vec::new()), BTreeSet::new());
        while ports.len() < PORT_COUNT {
            ports.insert(free_port());
        }
        let server = (kind != Kind::Directory).then(|| start_server(kind, &home, &ports));
        Self { kind, endpoint: format!("http://127.0.0.1:{}", ports.first().unwrap()), server, home }
    }

    pub fn url(&self, bucket: &str, prefix: &str) -> String {
        match self.kind {
            Kind::Directory => self.home.path(bucket).join(prefix).display().to_string(),
            Kind::Moto | Kind::Seaweedfs | Kind::Ceph => format!("s3://{bucket}/{prefix}"),
            Kind::Azurite => format!("az://{bucket}/{prefix}"),
            Kind::Gcs => format!("gs://{bucket}/{prefix}"),
        }
    }

    fn variables(&self, secret: &str) -> Vec<(String, String)> {
        let endpoint = self.endpoint.as_str();
        let account_url = format!("{endpoint}/{KEY_ID}");
        // With an account, no client looks for the machine's own.
        let account = json!({"gcs_base_url": endpoint, "disable_oauth": true,
            "client_email": "", "private_key": "", "private_key_id": ""})
        .to_string();
        let variables = match self.kind {
            Kind::Directory => vec![],
            Kind::Moto | Kind::Seaweedfs | Kind::Ceph => vec![
                ("AWS_ENDPOINT", endpoint),
                ("AWS_ALLOW_HTTP", "true"),
                ("AWS_REGION", "us-east-1"),
                ("AWS_ACCESS_KEY_ID", KEY_ID),
                ("AWS_SECRET_ACCESS_KEY", secret),
                ("AWS_EC2_METADATA_DISABLED", "true"),
            ],
            Kind::Azurite => vec![
                ("AZURE_STORAGE_ENDPOINT", account_url.as_str()),
                ("AZURE_ALLOW_HTTP", "true"),
                ("AZURE_STORAGE_ACCOUNT_NAME", KEY_ID),
                ("AZURE_STORAGE_ACCOUNT_KEY", secret),
            ],
            Kind::Gcs => vec![
                ("GOOGLE_SERVICE_ACCOUNT_KEY", account.as_str()),
                ("GOOGLE_ALLOW_HTTP", "true"),
                ("GOOGLE_BEARER_TOKEN", secret),
            ],
        };
        variables.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    }

    /// The settings of an `object_store` client of the test's own.
    pub fn client_options(&self) -> Vec<(String, String)> {
        let mut options = self.variables(SECRET);
        options.iter_mut().for_each(|(name, _)| name.make_ascii_lowercase());
        // Naming a proxy that is never used shuts out those of the developer's environment.
        options.push(("proxy_url".into(), self.endpoint.clone()));
        options.push(("proxy_excludes".into(), "127.0.0.1".into()));
        options
    }

    pub fn host_with_secret(&self, store: &str, secret: &str) -> Host {
        let mut host = Host::with_environment(self.variables(secret));
        host.store = store.to_owned();
        host
    }

    /// A host for a store that may not be there.
    pub fn host_at(&self, store: &str) -> Host {
        self.host_with_secret(store, SECRET)
    }

    /// A host with a new store, which has the repo `r`.
    pub fn host(&self, prefix: &str) -> Host {
        let host = self.host_at(&self.url(BUCKET, prefix));
        host.ok("init");
        host.ok("repo create --repo r");
        host
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if let Some(server) = &mut self.server {
            server.signal(Signal::TERM);
            server.wait();
        }
    }
}
