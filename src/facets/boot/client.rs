//! The HTTP client for mirrors, and what its failures mean.

use std::sync::LazyLock;
use std::time::Duration;

use reqwest::blocking::{Client, Response};
use reqwest::header::{ACCEPT_ENCODING, RANGE};
use url::Url;

use crate::{Error, Result};

/// How long a server may be silent. It does not bound a whole download.
const SILENCE: Duration = Duration::from_secs(30);

struct Web {
    client: Client,
    has_authorities: bool,
}

/// It takes its proxies from the environment.
static WEB: LazyLock<Result<Web>> = LazyLock::new(|| {
    let builder =
        || Client::builder().user_agent(concat!("facetfs/", env!("CARGO_PKG_VERSION"))).timeout(SILENCE);
    if let Ok(client) = builder().build() {
        return Ok(Web { client, has_authorities: true });
    }
    // The host has no CA certificates. A client that trusts nobody still speaks plain HTTP.
    let client = builder().tls_certs_only([]).build().map_err(|cause| Error::other(describe(&cause)))?;
    Ok(Web { client, has_authorities: false })
});

/// An error with its causes. The outermost alone says little more than "request failed".
pub(super) fn describe(error: &dyn std::error::Error) -> String {
    let mut causes: Vec<_> =
        std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect();
    causes.dedup();
    causes.join(": ")
}

fn no_authorities() -> Error {
    Error::other("HTTPS needs CA certificates, and this host has none")
        .hint("install ca-certificates, or name a file of them in SSL_CERT_FILE")
}

/// Asks for the bytes from `offset` on. Failures that are worth another try are `Unreachable`.
pub(super) fn get(url: Url, offset: u64) -> Result<Response> {
    let web = WEB.as_ref().map_err(Error::clone)?;
    if url.scheme() == "https" && !web.has_authorities {
        return Err(no_authorities());
    }
    let mut request = web.client.get(url).header(ACCEPT_ENCODING, "identity");
    if offset > 0 {
        request = request.header(RANGE, format!("bytes={offset}-"));
    }
    request.send().map_err(|cause| {
        let message = describe(&cause.without_url());
        if !message.contains("invalid peer certificate") {
            Error::unreachable(message)
        } else if web.has_authorities {
            Error::other(message).hint(
                "check the mirror's name and this host's clock, or name the mirror's CA in SSL_CERT_FILE",
            )
        } else {
            // A redirect or a proxy has led to HTTPS.
            no_authorities()
        }
    })
}
