//! Connects, and runs statements within a time limit.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use pq_sys::Oid;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{MemfdFlags, memfd_create};

use super::address::Address;
use super::failure;
use super::libpq::{self, Options, Reply, Session};
use crate::Result;
use crate::base::input::{normalize, read_bytes};
use crate::facets::job::db::row::{Arg, Row};

const STATEMENT_TIMEOUT: Duration = Duration::from_secs(120);
/// TLS can hold bytes that have been read from the socket, of which `poll` knows nothing.
const LONGEST_POLL: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
const INT8: Oid = 20;
const INT4: Oid = 23;
const TEXT: Oid = 25;

pub(in crate::facets::job::db) struct Connection(Session);

fn c_text(text: impl Into<Vec<u8>>) -> CString {
    CString::new(text).expect("no statement, argument or option has a NUL")
}

fn connect(options: &Options) -> Session {
    let mut conninfo = Vec::new();
    for (keyword, value) in options {
        conninfo.extend(format!("{keyword}='").bytes());
        for &byte in value.as_bytes() {
            if matches!(byte, b'\'' | b'\\') {
                conninfo.push(b'\\');
            }
            conninfo.push(byte);
        }
        conninfo.extend(b"' ");
    }
    Session::connect(&c_text(conninfo))
}

/// The options with what the service file and the environment add. libpq works that out only for a
/// connection, so this asks for one that it gives up before it reads a password or opens a socket.
fn with_inherited(mut options: Options) -> Options {
    options.insert("sslmode".into(), c"unusable".into());
    options.insert("password".into(), c"unused".into());
    connect(&options).options()
}

/// A copy in memory of a password file that libpq would misread, as one with a byte-order mark.
fn clean_password_file(inherited: &Options) -> Option<File> {
    let path = match inherited.get("passfile").filter(|path| !path.is_empty()) {
        Some(path) => PathBuf::from(OsStr::from_bytes(path.as_bytes())),
        None => std::env::home_dir()?.join(".pgpass"),
    };
    let metadata = path.metadata().ok().filter(|metadata| metadata.is_file())?;
    let bytes = read_bytes(&path).ok()?;
    let clean = normalize(&bytes).ok().filter(|clean| *clean != bytes)?;
    let mut copy = File::from(memfd_create("pgpass", MemfdFlags::CLOEXEC).ok()?);
    // libpq refuses a file that others may read.
    copy.set_permissions(metadata.permissions()).ok()?;
    copy.write_all(&clean).ok()?;
    Some(copy)
}

fn rows_of(reply: &Reply) -> Vec<Row> {
    let (names, types): (Vec<_>, Vec<_>) = reply.columns().into_iter().unzip();
    let columns = Rc::<[String]>::from(names);
    let value = |row, column, oid| {
        let text = reply.value(row, column)?.to_str().ok()?;
        match oid {
            INT4 | INT8 => text.parse().ok().map(Arg::Int),
            _ => Some(Arg::Text(text.to_owned())),
        }
    };
    let values = |row| (0..).zip(&types).map(|(column, &oid)| value(row, column, oid)).collect();
    (0..reply.row_count()).map(|row| Row { columns: columns.clone(), values: values(row) }).collect()
}

impl Connection {
    pub(in crate::facets::job::db) fn open(address: &Address) -> Result<Self> {
        let mut options = address.options.clone();
        let inherited = with_inherited(options.clone());
        if !inherited.contains_key("connect_timeout") {
            // In seconds, for each host. libpq's default is for ever.
            options.insert("connect_timeout".into(), c"10".into());
        }
        let password_file = clean_password_file(&inherited);
        if let Some(file) = &password_file {
            options.insert("passfile".into(), c_text(format!("/proc/self/fd/{}", file.as_raw_fd())));
        }
        options.entry("fallback_application_name".into()).or_insert(c"facetfs".into());
        options.insert("client_encoding".into(), c"UTF8".into());
        let mut session = connect(&options);
        session.start().map_err(failure::of_connecting)?;
        Ok(Self(session))
    }

    pub(in crate::facets::job::db) fn script(&mut self, sql: &str) -> Result<()> {
        self.0.send_script(&c_text(sql)).map_err(failure::of_lost_connection)?;
        self.finish().map(drop)
    }

    pub(in crate::facets::job::db) fn query(&mut self, sql: &str, args: &[Arg]) -> Result<Vec<Row>> {
        let encode = |arg: &Arg| match arg {
            Arg::Int(number) => (INT8, c_text(number.to_string())),
            Arg::Text(text) => (TEXT, c_text(text.as_str())),
        };
        let args: Vec<_> = args.iter().map(encode).collect();
        self.0.send_query(&c_text(sql), &args).map_err(failure::of_lost_connection)?;
        Ok(self.finish()?.iter().flat_map(rows_of).collect())
    }

    /// The replies to what was sent, if all of it succeeded.
    fn finish(&mut self) -> Result<Vec<Reply>> {
        let mut replies = Vec::new();
        let exchanged = self.exchange(&mut replies);
        // A server that hangs up says why first.
        if let Some((state, message)) = replies.iter().find_map(Reply::error) {
            return Err(failure::of_statement(&state, &message));
        }
        exchanged.map_err(failure::of_lost_connection)?;
        Ok(replies)
    }

    fn exchange(&mut self, replies: &mut Vec<Reply>) -> libpq::Result<()> {
        let deadline = Instant::now() + STATEMENT_TIMEOUT;
        while !self.0.flush()? {
            self.wait(PollFlags::IN | PollFlags::OUT, deadline)?;
        }
        loop {
            while self.0.is_busy() {
                self.wait(PollFlags::IN, deadline)?;
            }
            let Some(reply) = self.0.next_reply() else { return Ok(()) };
            replies.push(reply);
        }
    }

    fn wait(&mut self, events: PollFlags, deadline: Instant) -> libpq::Result<()> {
        if Instant::now() > deadline {
            return Err(format!("it has not answered in {} s", STATEMENT_TIMEOUT.as_secs()));
        }
        // However it ends, reading tells what has happened.
        let _ = poll(&mut [PollFd::from_borrowed_fd(self.0.socket()?, events)], Some(&LONGEST_POLL));
        self.0.receive()
    }
}
