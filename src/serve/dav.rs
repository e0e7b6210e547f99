//! The answer to WebDAV's PROPFIND, which sccache sends before each upload.

use std::time::SystemTime;

use http::{Response, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tonic::body::Body;

use super::web::text;

/// What a request's path may hold and XML may not.
const MARKUP: &AsciiSet = &CONTROLS.add(b'&').add(b'<').add(b'>');

/// `size` is `None` for a directory. Clients insist on a time of change, and none is kept.
pub(super) fn describe(path: &str, size: Option<u64>) -> Response<Body> {
    let (href, now) = (utf8_percent_encode(path, MARKUP), httpdate::fmt_http_date(SystemTime::now()));
    let kind = match size {
        Some(size) => format!("<D:resourcetype/><D:getcontentlength>{size}</D:getcontentlength>"),
        None => "<D:resourcetype><D:collection/></D:resourcetype>".to_owned(),
    };
    let document = format!(
        r#"<?xml version="1.0" encoding="utf-8"?>
<D:multistatus xmlns:D="DAV:"><D:response><D:href>{href}</D:href><D:propstat>
<D:prop>{kind}<D:getlastmodified>{now}</D:getlastmodified></D:prop>
<D:status>HTTP/1.1 200 OK</D:status>
</D:propstat></D:response></D:multistatus>
"#
    );
    text(StatusCode::MULTI_STATUS, "application/xml; charset=utf-8", document)
}
