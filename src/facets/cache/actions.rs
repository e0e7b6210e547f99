//! Action results. Each is kept as the bytes that came, which over HTTP may be anything.

use bazel_remote_apis::build::bazel::remote::execution::v2::ActionResult;
use bytes::Bytes;
use prost::Message;

use super::key::Key;
use super::named::{Lookup, References, check_fields, field_ends, require_all};
use super::replica::RemoteCache;
use super::spool::Upload;
use super::value::Value;
use crate::base::parallel::Slots;
use crate::{Error, ErrorKind, Result};

/// Twice what gRPC can carry.
const MAX_RESULT_BYTES: u64 = 16 << 20;
static LARGE_RESULTS: Slots = Slots::new(2);

/// `None` for bytes that are no action result.
fn parse(bytes: Bytes) -> Option<(ActionResult, References)> {
    let result = ActionResult::decode(bytes).ok()?;
    References::of_action(&result).ok().map(|references| (result, references))
}

fn parse_with(size: u64, read: impl FnOnce() -> Result<Bytes>) -> Result<Option<(ActionResult, References)>> {
    if size > MAX_RESULT_BYTES {
        return Ok(None);
    }
    let _slot = (size > super::SMALL_BYTES as u64).then(|| LARGE_RESULTS.take());
    let bytes = read()?;
    check_fields(&bytes).map(|()| parse(bytes))
}

/// A result that is too large to check must not pass for another tool's bytes.
fn refuse_outsized_result(upload: &Upload) -> Result<()> {
    if upload.size() <= MAX_RESULT_BYTES {
        return Ok(());
    }
    let start = upload.read_start(super::SMALL_BYTES as u64)?;
    let whole_fields = start.slice(..field_ends(&start).last().unwrap_or(0));
    if parse(whole_fields).is_some_and(|(result, _)| result != ActionResult::default()) {
        return Err(Error::bad_input("an action result is larger than the limit of 16 MiB"));
    }
    Ok(())
}

pub(super) fn read_result(cache: &dyn Lookup, value: &Value) -> Result<Option<(ActionResult, References)>> {
    parse_with(value.size(), || cache.read_message(value))
}

/// A missing blob makes a miss.
pub(super) fn unless_incomplete<T>(found: Result<T>) -> Result<Option<T>> {
    match found {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    }
}

impl RemoteCache {
    /// It is `NotFound`, and nothing is stored, if the result names a blob that the cache lacks.
    pub(crate) fn put_result(&self, key: Key, result: &ActionResult) -> Result<()> {
        let bytes = result.encode_to_vec();
        check_fields(&bytes)?;
        self.put_naming(&[Upload::of(key, bytes.into())], References::of_action(result)?)
    }

    /// Like [`Self::put_result`], for bytes that need not be one.
    pub(crate) fn put_action(&self, upload: Upload) -> Result<()> {
        match parse_with(upload.size(), || upload.read_start(upload.size()))? {
            Some((_, references)) => self.put_naming(&[upload], references),
            None => refuse_outsized_result(&upload).and_then(|()| self.put(&[upload])),
        }
    }

    pub(super) fn put_naming(&self, uploads: &[Upload], references: References) -> Result<()> {
        self.catch_up()?;
        let blobs = references.closure(self)?;
        self.put_using(uploads, blobs.iter().map(|blob| blob.key()))?;
        // An eviction may have come first in the log. The entry is then a miss.
        require_all(self, &blobs)
    }

    /// The value under an action's key, with the result that it is, if it is one. All that a result names is
    /// then promised.
    pub(crate) fn action(&self, key: Key) -> Result<Option<(Value, Option<ActionResult>)>> {
        let Some(value) = self.current(key)? else { return Ok(None) };
        let hit = || match read_result(self, &value)? {
            Some((result, references)) => self.promise_closure(key, references).map(|()| Some(result)),
            None => {
                self.note_use(key);
                Ok(None)
            }
        };
        Ok(unless_incomplete(hit())?.map(|result| (value, result)))
    }
}
