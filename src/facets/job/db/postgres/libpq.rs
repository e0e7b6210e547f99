//! Safe handles for the parts of libpq that are used.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::fd::BorrowedFd;
use std::ptr::{NonNull, null, null_mut};

use pq_sys::{ConnStatusType, ExecStatusType, Oid, PGconn, PGresult, PQconninfoOption};

/// libpq's keywords with their values.
pub(super) type Options = BTreeMap<String, CString>;

/// A failure is libpq's message.
pub(super) type Result<T> = std::result::Result<T, String>;

/// # Safety
/// `text` is null or a C string.
unsafe fn copy_text(text: *const c_char) -> String {
    if text.is_null() {
        return String::new();
    }
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}

/// # Safety
/// `array` is null or an array from libpq, which this frees.
unsafe fn take_options(array: *mut PQconninfoOption) -> Options {
    let (mut options, mut next) = (Options::new(), array);
    unsafe {
        while let Some(option) = next.as_ref().filter(|option| !option.keyword.is_null()) {
            if !option.val.is_null() {
                options.insert(copy_text(option.keyword), CStr::from_ptr(option.val).to_owned());
            }
            next = next.add(1);
        }
        pq_sys::PQconninfoFree(array);
    }
    options
}

/// What a URL or a string of keywords itself says, without any default.
pub(super) fn parse(text: &CStr) -> Result<Options> {
    let mut message = null_mut();
    // SAFETY: the array and the message are ours to free.
    unsafe {
        let array = pq_sys::PQconninfoParse(text.as_ptr(), &mut message);
        if !array.is_null() {
            return Ok(take_options(array));
        }
        let copied = copy_text(message);
        pq_sys::PQfreemem(message.cast());
        Err(copied)
    }
}

/// libpq would print these on standard error.
unsafe extern "C" fn log_notice(_: *mut c_void, message: *const c_char) {
    // SAFETY: libpq passes a C string.
    tracing::debug!("the database says {}", unsafe { copy_text(message) }.trim_end());
}

pub(super) struct Session(NonNull<PGconn>);

// SAFETY: libpq lets any thread use a connection, one at a time.
unsafe impl Send for Session {}

impl Session {
    /// Gives a session also where it fails to connect: see [`Self::start`].
    pub(super) fn connect(conninfo: &CStr) -> Self {
        // SAFETY: it takes any C string.
        let session = unsafe { pq_sys::PQconnectdb(conninfo.as_ptr()) };
        Self(NonNull::new(session).expect("there is memory for a connection"))
    }

    /// Fails if it did not connect. From here on no call blocks.
    pub(super) fn start(&mut self) -> Result<()> {
        // SAFETY: here and below, the connection lives until `self` is dropped.
        unsafe {
            self.check(pq_sys::PQstatus(self.0.as_ptr()) == ConnStatusType::CONNECTION_OK)?;
            pq_sys::PQsetNoticeProcessor(self.0.as_ptr(), Some(log_notice), null_mut());
            self.check(pq_sys::PQsetnonblocking(self.0.as_ptr(), 1) == 0)
        }
    }

    /// With what the service file and the environment add.
    pub(super) fn options(&self) -> Options {
        unsafe { take_options(pq_sys::PQconninfo(self.0.as_ptr())) }
    }

    fn check(&self, succeeded: bool) -> Result<()> {
        if succeeded { Ok(()) } else { Err(unsafe { copy_text(pq_sys::PQerrorMessage(self.0.as_ptr())) }) }
    }

    pub(super) fn socket(&self) -> Result<BorrowedFd<'_>> {
        let socket = unsafe { pq_sys::PQsocket(self.0.as_ptr()) };
        self.check(socket >= 0)?;
        // SAFETY: only calls that take `&mut self` can close it.
        Ok(unsafe { BorrowedFd::borrow_raw(socket) })
    }

    pub(super) fn send_script(&mut self, sql: &CStr) -> Result<()> {
        self.check(unsafe { pq_sys::PQsendQuery(self.0.as_ptr(), sql.as_ptr()) } == 1)
    }

    /// Sends an unnamed statement, with the type and the text of each argument.
    pub(super) fn send_query(&mut self, sql: &CStr, args: &[(Oid, CString)]) -> Result<()> {
        let (types, values): (Vec<_>, Vec<_>) = args.iter().map(|(oid, text)| (*oid, text.as_ptr())).unzip();
        let (session, count) = (self.0.as_ptr(), args.len() as c_int);
        // SAFETY: both arrays have `count` entries, and text needs no lengths or formats.
        let sent = unsafe {
            pq_sys::PQsendQueryParams(
                session,
                sql.as_ptr(),
                count,
                types.as_ptr(),
                values.as_ptr(),
                null(),
                null(),
                0,
            )
        };
        self.check(sent == 1)
    }

    /// Writes what the socket takes, and tells whether that was all.
    pub(super) fn flush(&mut self) -> Result<bool> {
        let left = unsafe { pq_sys::PQflush(self.0.as_ptr()) };
        self.check(left >= 0).map(|()| left == 0)
    }

    /// Reads what has arrived.
    pub(super) fn receive(&mut self) -> Result<()> {
        self.check(unsafe { pq_sys::PQconsumeInput(self.0.as_ptr()) } == 1)
    }

    /// Whether [`Self::next_reply`] would have to wait.
    pub(super) fn is_busy(&mut self) -> bool {
        unsafe { pq_sys::PQisBusy(self.0.as_ptr()) == 1 }
    }

    pub(super) fn next_reply(&mut self) -> Option<Reply> {
        NonNull::new(unsafe { pq_sys::PQgetResult(self.0.as_ptr()) }).map(Reply)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        unsafe { pq_sys::PQfinish(self.0.as_ptr()) }
    }
}

/// The answer to one statement.
pub(super) struct Reply(NonNull<PGresult>);

impl Reply {
    /// The SQLSTATE and the message, if it failed. An error of libpq's own has an empty state.
    pub(super) fn error(&self) -> Option<(String, String)> {
        let reply = self.0.as_ptr();
        // SAFETY: here and below, the result lives until `self` is dropped, and libpq checks each index.
        unsafe {
            let status = pq_sys::PQresultStatus(reply);
            if matches!(status, ExecStatusType::PGRES_COMMAND_OK | ExecStatusType::PGRES_TUPLES_OK) {
                return None;
            }
            let field = |code: u8| copy_text(pq_sys::PQresultErrorField(reply, code.into()));
            let message = Some(field(b'M')).filter(|primary| !primary.is_empty());
            Some((field(b'C'), message.unwrap_or_else(|| copy_text(pq_sys::PQresultErrorMessage(reply)))))
        }
    }

    /// The name and the type of each.
    pub(super) fn columns(&self) -> Vec<(String, Oid)> {
        let reply = self.0.as_ptr();
        let column = |at| unsafe { (copy_text(pq_sys::PQfname(reply, at)), pq_sys::PQftype(reply, at)) };
        (0..unsafe { pq_sys::PQnfields(reply) }).map(column).collect()
    }

    pub(super) fn row_count(&self) -> c_int {
        unsafe { pq_sys::PQntuples(self.0.as_ptr()) }
    }

    /// `None` for NULL, which is also what libpq says of a place outside the table.
    pub(super) fn value(&self, row: c_int, column: c_int) -> Option<&CStr> {
        let reply = self.0.as_ptr();
        unsafe {
            let is_null = pq_sys::PQgetisnull(reply, row, column) == 1;
            (!is_null).then(|| CStr::from_ptr(pq_sys::PQgetvalue(reply, row, column)))
        }
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        unsafe { pq_sys::PQclear(self.0.as_ptr()) }
    }
}
