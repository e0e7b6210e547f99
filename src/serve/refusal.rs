//! Why a request failed, in the terms of either protocol.

use http::StatusCode;
use tonic::{Code, Status};

use crate::{Error, ErrorKind};

pub(super) type Answer<T> = Result<T, Refusal>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cause {
    BadInput,
    NotFound,
    /// An action result or an asset names a blob that the cache lacks.
    Incomplete,
    OutOfRange,
    TooLarge,
    NameTooLong,
    Unauthenticated,
    Forbidden,
    WrongMethod,
    Unsupported,
    /// The client has stopped sending.
    Stalled,
    Unavailable,
    FullDisk,
    Internal,
}

#[derive(Clone, Debug)]
pub(super) struct Refusal {
    pub(super) cause: Cause,
    pub(super) message: String,
}

impl Cause {
    pub(super) fn because(self, message: impl Into<String>) -> Refusal {
        Refusal { cause: self, message: message.into() }
    }

    pub(super) fn statuses(self) -> (Code, StatusCode) {
        match self {
            Self::BadInput => (Code::InvalidArgument, StatusCode::BAD_REQUEST),
            Self::NotFound => (Code::NotFound, StatusCode::NOT_FOUND),
            Self::Incomplete => (Code::FailedPrecondition, StatusCode::PRECONDITION_FAILED),
            Self::OutOfRange => (Code::OutOfRange, StatusCode::RANGE_NOT_SATISFIABLE),
            Self::TooLarge => (Code::ResourceExhausted, StatusCode::PAYLOAD_TOO_LARGE),
            Self::NameTooLong => (Code::InvalidArgument, StatusCode::URI_TOO_LONG),
            Self::Unauthenticated => (Code::Unauthenticated, StatusCode::UNAUTHORIZED),
            Self::Forbidden => (Code::PermissionDenied, StatusCode::FORBIDDEN),
            Self::WrongMethod => (Code::Unimplemented, StatusCode::METHOD_NOT_ALLOWED),
            Self::Unsupported => (Code::Unimplemented, StatusCode::NOT_IMPLEMENTED),
            Self::Stalled => (Code::DeadlineExceeded, StatusCode::REQUEST_TIMEOUT),
            Self::Unavailable => (Code::Unavailable, StatusCode::SERVICE_UNAVAILABLE),
            Self::FullDisk => (Code::ResourceExhausted, StatusCode::INSUFFICIENT_STORAGE),
            Self::Internal => (Code::Internal, StatusCode::INTERNAL_SERVER_ERROR),
        }
    }
}

impl Refusal {
    /// For the storing of something that names blobs, where it is they that were not found.
    pub(super) fn naming_blobs(self) -> Self {
        if self.cause == Cause::NotFound { Cause::Incomplete.because(self.message) } else { self }
    }
}

/// What is not the client's fault is logged as well, since build tools keep quiet about their cache.
impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let cause = match error.kind() {
            _ if error.is_full_disk() => Cause::FullDisk,
            ErrorKind::BadInput => return Cause::BadInput.because(error.to_string()),
            ErrorKind::NotFound => return Cause::NotFound.because(error.to_string()),
            ErrorKind::Unreachable | ErrorKind::Denied | ErrorKind::Conflict => Cause::Unavailable,
            ErrorKind::Corrupt | ErrorKind::Other | ErrorKind::WouldWait => Cause::Internal,
        };
        tracing::warn!("a request has failed: {error}");
        cause.because(error.to_string())
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        Self::new(refusal.cause.statuses().0, refusal.message)
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        Refusal::from(error).into()
    }
}
