//! Reads files under a mirror's root, on this host or over HTTP, and never outside it.

use std::fmt;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::header::{CONTENT_ENCODING, CONTENT_RANGE};
use url::Url;

use super::client::{self, describe};
use super::encoding::Encoding;
use crate::base::error::IoContext;
use crate::base::files::open_to_read;
use crate::base::input::{MAX_INPUT_BYTES, locate};
use crate::base::progress::Progress;
use crate::base::text::show_path;
use crate::base::units::format_size;
use crate::storage::tree::TreePath;
use crate::{Error, ErrorKind, Result};

const STREAMS_DIR: &str = "streams/v1";
const TRIES: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(200);

enum Root {
    Directory(PathBuf),
    Web(Url),
}

pub(super) struct Mirror {
    root: Root,
    /// The index file, if the config named one.
    index: Option<String>,
}

/// A file's bytes from `offset` on. A server that ignores ranges starts again at 0.
pub(super) struct Body {
    pub(super) offset: u64,
    /// The reader does not undo it, because some servers say this of a file that is itself compressed.
    pub(super) encoding: Option<Encoding>,
    reader: Box<dyn Read>,
}

/// How many of the last `names` of a URL are the path of an index file and not part of the root.
fn index_depth(names: &[String]) -> usize {
    match names {
        [.., file] if !file.ends_with(".json") && !file.ends_with(".sjson") => 0,
        [.., streams, v1, _] if format!("{streams}/{v1}") == STREAMS_DIR => 3,
        _ => names.len().min(1),
    }
}

/// Repeats `attempt` while the mirror is unreachable. An attempt that gets further than any before,
/// by the count that it sets, does not use up a try.
pub(super) fn with_retries<T>(
    progress: &Progress,
    mut attempt: impl FnMut(&mut u64) -> Result<T>,
) -> Result<T> {
    let (mut furthest, mut failures) = (0, 0);
    loop {
        progress.check_stop()?;
        let mut reached = 0;
        let error = match attempt(&mut reached) {
            Err(error) if error.kind() == ErrorKind::Unreachable => error,
            result => return result,
        };
        failures = if reached > furthest { 1 } else { failures + 1 };
        furthest = furthest.max(reached);
        if failures == TRIES {
            // The other kind would tell a script that the store is down.
            return Err(error
                .with_kind(ErrorKind::Other)
                .hint("check the mirror and any proxy, then sync again"));
        }
        std::thread::sleep(FIRST_PAUSE * (1 << (failures - 1)));
    }
}

impl Mirror {
    /// `dir` is what a relative path starts from.
    pub(super) fn parse(text: &str, dir: &Path) -> Result<Self> {
        let bad = |why: &str| {
            Error::bad_input(format!("its url {why}"))
                .hint("give a path, file:///path or http(s)://host/path")
        };
        let mut root = match Url::parse(text) {
            _ if text.is_empty() => return Err(bad("is empty")),
            _ if !text.contains("://") => Root::Directory(locate(dir, text.as_ref())),
            Err(cause) => return Err(bad(&format!("is not valid: {cause}"))),
            Ok(url) => match url.scheme() {
                "file" => {
                    Root::Directory(url.to_file_path().map_err(|()| bad("names a host after file://"))?)
                }
                "http" | "https" => Root::Web(url),
                scheme => return Err(bad(&format!("has the unknown scheme {scheme}://"))),
            },
        };
        let names: Vec<String> = match &root {
            Root::Directory(path) => path.iter().map(|name| name.to_string_lossy().into()).collect(),
            Root::Web(url) => url.path().split('/').map(String::from).collect(),
        };
        let (above, index) = names.split_at(names.len() - index_depth(&names));
        match &mut root {
            Root::Directory(path) => *path = path.iter().take(above.len()).collect(),
            Root::Web(url) => url.set_path(above.join("/").trim_end_matches('/')),
        }
        Ok(Self { root, index: (!index.is_empty()).then(|| index.join("/")) })
    }

    pub(super) fn is_remote(&self) -> bool {
        matches!(self.root, Root::Web(_))
    }

    /// Where the index may be, best first.
    pub(super) fn index_paths(&self) -> Vec<String> {
        let usual = || ["sjson", "json"].map(|suffix| format!("{STREAMS_DIR}/index.{suffix}")).into();
        self.index.clone().map_or_else(usual, |index| vec![index])
    }

    /// A whole stream file, or `None` if the mirror does not have it.
    pub(super) fn read(&self, path: &str, progress: &Progress) -> Result<Option<Vec<u8>>> {
        let path = TreePath::parse(path)?;
        let read = with_retries(progress, |_| {
            let (body, mut bytes) = (self.open(&path, 0)?, Vec::new());
            let text: Box<dyn Read> = match body.encoding {
                Some(encoding) => Box::new(encoding.decode(body)?),
                None => Box::new(body),
            };
            text.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes).map_err(Error::from_io)?;
            Ok(bytes)
        });
        match read {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Ok(bytes) if bytes.len() as u64 > MAX_INPUT_BYTES => Err(Error::bad_input(format!(
                "it is larger than the limit of {}",
                format_size(MAX_INPUT_BYTES)
            ))),
            read => read.map(Some),
        }
    }

    /// Failures that are worth another try, here and in reading the body, are `Unreachable`.
    pub(super) fn open(&self, path: &TreePath, offset: u64) -> Result<Body> {
        match &self.root {
            Root::Directory(root) => open_file(root, path, offset),
            Root::Web(root) => request(root, path, offset),
        }
    }
}

fn open_file(root: &Path, path: &TreePath, offset: u64) -> Result<Body> {
    let named = path.names().iter().fold(root.to_owned(), |dir, name| dir.join(name.as_os_str()));
    let real = named.canonicalize().at_input("read", &named)?;
    if !real.starts_with(root.canonicalize().at_input("read", root)?) {
        return Err(Error::bad_input(format!("{path} is a link that leads outside the mirror"))
            .hint("use a hard link or a bind mount"));
    }
    let mut file = open_to_read(&real).at("read", &named)?;
    if !file.metadata().at("read", &named)?.is_file() {
        return Err(Error::bad_input(format!("{path} is not a regular file")));
    }
    file.seek(SeekFrom::Start(offset)).at("read", &named)?;
    Ok(Body { offset, encoding: None, reader: Box::new(file) })
}

fn request(root: &Url, path: &TreePath, offset: u64) -> Result<Body> {
    let mut url = root.clone();
    // Each name is escaped, so that `%2e%2e`, `?` and `\` in it mean nothing to the server.
    let names: Vec<_> = path.names().iter().map(|name| name.as_os_str().to_string_lossy()).collect();
    if names.iter().any(|name| name.contains(char::is_control)) {
        return Err(Error::bad_input(format!("{path} has a control character in it")));
    }
    url.path_segments_mut().expect("an HTTP URL has a path").pop_if_empty().extend(names);
    let response = client::get(url, offset)?;
    let encodings = response.headers().get_all(CONTENT_ENCODING).iter().filter_map(|it| it.to_str().ok());
    let encoding = Encoding::parse(&encodings.collect::<Vec<_>>().join(","));
    let range = response.headers().get(CONTENT_RANGE).and_then(|range| range.to_str().ok());
    let resumes = range.is_some_and(|range| range.starts_with(&format!("bytes {offset}-")));
    let kind = match response.status().as_u16() {
        200 => return Ok(Body { offset: 0, encoding, reader: Box::new(response) }),
        206 if resumes => return Ok(Body { offset, encoding, reader: Box::new(response) }),
        206 | 416 if offset > 0 => return request(root, path, 0),
        // A bucket that may not be listed answers 403 for what it does not have.
        403 | 404 | 410 => ErrorKind::NotFound,
        408 | 429 | 500.. => ErrorKind::Unreachable,
        _ => ErrorKind::Other,
    };
    Err(Error::new(kind, format!("the server answers {}", response.status())))
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.reader.read(buffer).map_err(|cause| {
            io::Error::other(Error::unreachable(format!("the download was cut short: {}", describe(&cause))))
        })
    }
}

/// Without credentials, so it is safe to print and to store.
impl fmt::Display for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.root {
            Root::Directory(path) => f.write_str(&show_path(path)),
            Root::Web(url) => write!(f, "{}{}", url.origin().ascii_serialization(), url.path()),
        }
    }
}
