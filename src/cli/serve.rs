//! `facetfs serve`.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::context::Context;
use super::output;
use crate::base::text::show;
use crate::base::units::{parse_duration, parse_size};
use crate::serve::{Options, Rules, Server, TlsFiles};
use crate::{Error, Result};

/// Serve the store as a remote cache for BuildStream, Bazel, ccache and sccache
///
/// It speaks gRPC and HTTP on one port, prints its URL and stays in the foreground. SIGTERM lets the
/// requests under way finish. SIGHUP reads the tokens and the certificate again.
#[derive(Args)]
#[command(after_help = "Example:
  facetfs serve --listen 127.0.0.1:8980 --max-size 500G
  bazel build //... --remote_cache=grpc://127.0.0.1:8980")]
pub(super) struct Serve {
    /// HOST:PORT, or a port on loopback
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8980", value_parser = parse_address)]
    listen: SocketAddr,
    /// A file with `read TOKEN` or `write TOKEN` on each line. Clients send one as bearer or basic
    #[arg(long, value_name = "FILE")]
    tokens: Option<PathBuf>,
    /// Need no token beyond loopback. With --tokens, need one only to write
    #[arg(long)]
    allow_anonymous: bool,
    /// Refuse uploads and deletions
    #[arg(long, conflicts_with_all = ["max_size", "max_age"])]
    read_only: bool,
    /// Speak TLS with this certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Drop the least recently used entries when all add up to more, such as 500G
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_size: Option<u64>,
    /// Drop entries that have not been used for this long, such as 30d
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    max_age: Option<Duration>,
    /// Further clients wait for their turn
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = clap::value_parser!(u32).range(1..=50_000))]
    max_connections: u32,
}

fn parse_address(text: &str) -> Result<SocketAddr> {
    if let Ok(port) = text.parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let invalid = |cause: String| Error::bad_input(format!("\"{}\" is not HOST:PORT: {cause}", show(text)));
    let addresses = text.to_socket_addrs().map_err(|cause| invalid(cause.to_string()))?;
    // Clients of `localhost` try IPv4 at least.
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| invalid("the host has no address".into()))
}

impl Serve {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        if self.max_size == Some(0) || self.max_age == Some(Duration::ZERO) {
            return Err(Error::bad_input("a --max-size or --max-age of 0 would empty the cache")
                .hint("leave the flag out for no limit"));
        }
        let options = Options {
            address: self.listen,
            rules: Rules {
                tokens: self.tokens,
                allow_anonymous: self.allow_anonymous,
                read_only: self.read_only,
            },
            tls: self.tls_cert.zip(self.tls_key).map(|(certificate, key)| TlsFiles { certificate, key }),
            max_connections: self.max_connections,
            max_size: self.max_size,
            max_age: self.max_age,
        };
        let server = Server::start(context.host()?, options)?;
        output::line(server.url()?)?;
        server.run();
        Ok(())
    }
}
