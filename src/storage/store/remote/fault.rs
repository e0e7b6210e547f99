//! Why one try of a request failed, and so what to do next.

use std::fmt;
use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode};

use super::redact::redact;
use crate::{Error, ErrorKind};

/// What S3, GCS and Azure allow between a request's date and their own.
const MAX_SKEW: Duration = Duration::from_secs(15 * 60);
const MAX_DETAIL_CHARS: usize = 400;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Cause {
    /// No connection, a broken one, or silence.
    Network,
    ServerFailure,
    Throttled,
    Denied,
    NoCredentials,
    WrongCredentials,
    ExpiredCredentials,
    /// With the right one, if the reply names it.
    WrongRegion(Option<String>),
    WrongClock,
    NoCertificates,
    Untrusted,
    NoBucket,
    /// The object ends before the range begins.
    PastTheEnd,
    /// A refusal or a reply that no retry would change.
    Other,
}

#[derive(Clone, Debug)]
pub(super) struct Fault {
    pub(super) cause: Cause,
    detail: String,
    pub(super) retry_after: Option<Duration>,
    /// For how long nothing had moved when the try ended.
    pub(super) silence: Duration,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.detail)
    }
}

impl std::error::Error for Fault {}

fn chain<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source())
}

/// The messages of an error and of its sources, each once.
pub(super) fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = String::new();
    for message in chain(error).map(ToString::to_string) {
        if !text.contains(&message) {
            text += if text.is_empty() { "" } else { ": " };
            text += &message;
        }
    }
    text
}

fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    xml.split_once(&format!("<{name}>"))?.1.split('<').next()
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

fn server_time(headers: &HeaderMap) -> Option<SystemTime> {
    httpdate::parse_http_date(header(headers, "date")?).ok()
}

/// Seconds, or a date by the server's own clock.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = header(headers, "retry-after")?.trim();
    text.parse().map(Duration::from_secs).ok().or_else(|| {
        let now = server_time(headers).unwrap_or_else(SystemTime::now);
        httpdate::parse_http_date(text).ok()?.duration_since(now).ok()
    })
}

fn is_skewed(headers: &HeaderMap) -> bool {
    server_time(headers)
        .is_some_and(|time| time.elapsed().unwrap_or_else(|ahead| ahead.duration()) > MAX_SKEW)
}

impl Fault {
    pub(super) fn new(cause: Cause, detail: impl AsRef<str>) -> Self {
        let detail = redact(detail.as_ref()).chars().take(MAX_DETAIL_CHARS).collect();
        Self { cause, detail, retry_after: None, silence: Duration::ZERO }
    }

    /// The fault that a library has wrapped in `error`.
    pub(super) fn within(error: &(dyn std::error::Error + 'static)) -> Option<Self> {
        chain(error).find_map(|error| error.downcast_ref::<Self>()).cloned()
    }

    pub(super) fn of_transport(error: reqwest::Error) -> Self {
        let (is_malformed, text) = (error.is_builder(), describe(&error.without_url()));
        let cause = match () {
            () if text.contains("No CA certificates") => Cause::NoCertificates,
            () if text.contains("certificate not valid yet") => Cause::WrongClock,
            () if text.contains("invalid peer certificate") => Cause::Untrusted,
            () if is_malformed => Cause::Other,
            () => Cause::Network,
        };
        Self::new(cause, text)
    }

    /// `None` for a reply that is an answer: absence, or a condition that does not hold.
    pub(super) fn of_reply(status: StatusCode, headers: &HeaderMap, body: &str) -> Option<Self> {
        let code = element(body, "Code").or(header(headers, "x-ms-error-code")).unwrap_or_default();
        let region = header(headers, "x-amz-bucket-region").or(element(body, "Region"));
        let is_misdirected =
            matches!(code, "AuthorizationHeaderMalformed" | "IllegalLocationConstraintException");
        let cause = match (status.as_u16(), code) {
            (_, "NoSuchBucket" | "ContainerNotFound") => Cause::NoBucket,
            (304 | 404 | 409 | 412, _) => return None,
            (416, _) => Cause::PastTheEnd,
            (429 | 503, _) => Cause::Throttled,
            (501 | 505, _) => Cause::Other,
            (408 | 500.., _) | (_, "RequestTimeout" | "IncompleteBody") => Cause::ServerFailure,
            (_, "RequestTimeTooSkewed") => Cause::WrongClock,
            (_, "ExpiredToken" | "TokenRefreshRequired") => Cause::ExpiredCredentials,
            (301, _) => Cause::WrongRegion(region.map(str::to_owned)),
            (307 | 400, _)
                if is_misdirected || (region.is_some() && matches!(code, "" | "TemporaryRedirect")) =>
            {
                Cause::WrongRegion(region.map(str::to_owned))
            }
            (401 | 403, _) if is_skewed(headers) => Cause::WrongClock,
            (401 | 403, _) if body.contains("expired") || body.contains("Signed expiry time") => {
                Cause::ExpiredCredentials
            }
            (401, _)
            | (_, "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "InvalidToken" | "AuthenticationFailed") => {
                Cause::WrongCredentials
            }
            (400, _) if body.contains("invalid_grant") => Cause::WrongCredentials,
            (403, _) => Cause::Denied,
            _ => Cause::Other,
        };
        // The rest of the body may be the signed request, token included.
        let message = element(body, "Message").and_then(|message| message.lines().next());
        let parts =
            [status.as_str(), if code.is_empty() { status.canonical_reason().unwrap_or("") } else { code }];
        let detail = message.iter().fold(parts.join(" "), |text, message| format!("{text}: {message}"));
        Some(Self { retry_after: retry_after(headers), ..Self::new(cause, detail) })
    }

    pub(super) fn after_silence(self, silence: Duration) -> Self {
        Self { silence, ..self }
    }

    /// Whether the same request may succeed later.
    pub(super) fn is_passing(&self) -> bool {
        matches!(self.cause, Cause::Network | Cause::ServerFailure | Cause::Throttled)
    }
}

impl From<Fault> for Error {
    fn from(Fault { cause, detail, .. }: Fault) -> Self {
        use ErrorKind::{Denied, Other, Unreachable};
        let (kind, what, next_step) = match cause {
            Cause::Network => (Unreachable, "", "check the endpoint and the network, then try again"),
            Cause::ServerFailure => {
                (Unreachable, "the store keeps failing", "try again later, or raise --retry-for")
            }
            Cause::Throttled => {
                (Unreachable, "the store stays too busy", "try again later, or raise --retry-for")
            }
            Cause::NoBucket => {
                (Unreachable, "there is no such bucket", "create the bucket, or correct its name")
            }
            Cause::Denied => (Denied, "access is denied", "give these credentials that right on the store"),
            Cause::NoCredentials => (
                Denied,
                "no credentials could be loaded",
                "set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY; with SSO, run `aws sso login`",
            ),
            Cause::WrongCredentials => (
                Denied,
                "the store does not accept the credentials",
                "check the key, its secret and any token",
            ),
            Cause::ExpiredCredentials => (
                Denied,
                "the credentials have expired",
                "renew them; those from a profile or a role renew themselves",
            ),
            Cause::WrongRegion(_) => {
                (Denied, "the bucket is in another region", "set AWS_REGION to the bucket's")
            }
            Cause::WrongClock => {
                (Denied, "this host's clock is wrong", "keep the clock in step: `timedatectl set-ntp true`")
            }
            Cause::NoCertificates => (
                Denied,
                "this host has no CA certificates",
                "install the ca-certificates package, or name a file of them in SSL_CERT_FILE",
            ),
            Cause::Untrusted => (
                Denied,
                "the server's certificate is not trusted",
                "check the host name, and name the certificate of its authority in SSL_CERT_FILE",
            ),
            Cause::PastTheEnd | Cause::Other => {
                (Other, "", "check that the URL and the endpoint name a store")
            }
        };
        Self::new(kind, if what.is_empty() { detail } else { format!("{what} ({detail})") }).hint(next_step)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault(status: u16, headers: &[(&'static str, &str)], code: &str) -> Option<Fault> {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let body =
            format!("<Error><Code>{code}</Code><Message>why</Message><Token-0>secret</Token-0></Error>");
        Fault::of_reply(StatusCode::from_u16(status).unwrap(), &headers.collect(), &body)
    }

    #[test]
    fn each_reply_has_its_cause_and_shows_no_token() {
        let long_ago = [("date", "Sun, 06 Nov 1994 08:49:37 GMT")];
        for (status, headers, code, cause) in [
            (404, &[][..], "NoSuchKey", None),
            (404, &[], "NoSuchBucket", Some(Cause::NoBucket)),
            (400, &[], "RequestTimeout", Some(Cause::ServerFailure)),
            (400, &[], "ExpiredToken", Some(Cause::ExpiredCredentials)),
            (403, &[], "AuthenticationFailed", Some(Cause::WrongCredentials)),
            (403, &long_ago, "AuthenticationFailed", Some(Cause::WrongClock)),
            (403, &[("x-amz-bucket-region", "r")], "AccessDenied", Some(Cause::Denied)),
            (400, &[("x-amz-bucket-region", "r")], "", Some(Cause::WrongRegion(Some("r".into())))),
        ] {
            let fault = fault(status, headers, code);
            assert!(!format!("{fault:?}").contains("secret"));
            assert_eq!(fault.map(|fault| fault.cause), cause, "{status} {code}");
        }
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_by_the_servers_clock() {
        let pause =
            |text| fault(503, &[("date", "Sun, 06 Nov 1994 08:49:37 GMT"), ("retry-after", text)], "");
        let pauses =
            ["7", "Sun, 06 Nov 1994 08:49:40 GMT", "soon"].map(|text| pause(text).unwrap().retry_after);
        assert_eq!(pauses, [Some(Duration::from_secs(7)), Some(Duration::from_secs(3)), None]);
    }
}
