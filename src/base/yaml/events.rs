//! The events of libyaml, the parser under `serde_yaml`, one at a time. `serde_yaml` collects them all first.

use std::ffi::CStr;
use std::marker::PhantomData;
use std::mem::MaybeUninit;

use libyaml_rs as sys;

pub(super) struct Event {
    pub(super) kind: Kind,
    pub(super) anchor: Option<String>,
    pub(super) tag: Option<String>,
    /// From 1.
    pub(super) line: usize,
}

pub(super) enum Kind {
    Scalar {
        text: String,
        is_plain: bool,
    },
    /// The event's anchor is the one that it refers to.
    Alias,
    SequenceStart,
    MappingStart,
    CollectionEnd,
    DocumentStart,
    StreamEnd,
    Other,
}

pub(super) struct Parser<'a> {
    /// It points into itself, so it is never moved.
    sys: *mut sys::yaml_parser_t,
    text: PhantomData<&'a str>,
}

impl<'a> Parser<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        let sys = Box::into_raw(Box::<sys::yaml_parser_t>::new_uninit()).cast();
        // SAFETY: the first call initializes the allocation, and `text` outlives the parser.
        unsafe {
            assert!(sys::yaml_parser_initialize(sys).ok);
            sys::yaml_parser_set_encoding(sys, sys::YAML_UTF8_ENCODING);
            sys::yaml_parser_set_input_string(sys, text.as_ptr(), text.len() as u64);
        }
        Self { sys, text: PhantomData }
    }

    /// `None` where the text is not YAML.
    pub(super) fn next(&mut self) -> Option<Event> {
        let mut event = MaybeUninit::uninit();
        // SAFETY: a call that succeeds fills the event, which is copied before it is freed.
        unsafe {
            sys::yaml_parser_parse(self.sys, event.as_mut_ptr()).ok.then(|| {
                let copied = copy(event.assume_init_ref());
                sys::yaml_event_delete(event.as_mut_ptr());
                copied
            })
        }
    }
}

impl Drop for Parser<'_> {
    fn drop(&mut self) {
        // SAFETY: the pointer is the initialized box that `new` made.
        unsafe {
            sys::yaml_parser_delete(self.sys);
            drop(Box::from_raw(self.sys.cast::<MaybeUninit<sys::yaml_parser_t>>()));
        }
    }
}

/// # Safety
/// `event` is as the parser left it.
unsafe fn copy(event: &sys::yaml_event_t) -> Event {
    let (data, none) = (&event.data, std::ptr::null_mut());
    // SAFETY: the type says which field of the union holds. Anchors and tags are null or end with a NUL.
    unsafe {
        let (kind, anchor, tag) = match event.type_ {
            sys::YAML_SCALAR_EVENT => {
                let bytes = std::slice::from_raw_parts(data.scalar.value, data.scalar.length as usize);
                let is_plain = data.scalar.style == sys::YAML_PLAIN_SCALAR_STYLE;
                let text = String::from_utf8_lossy(bytes).into_owned();
                (Kind::Scalar { text, is_plain }, data.scalar.anchor, data.scalar.tag)
            }
            sys::YAML_ALIAS_EVENT => (Kind::Alias, data.alias.anchor, none),
            sys::YAML_SEQUENCE_START_EVENT => {
                (Kind::SequenceStart, data.sequence_start.anchor, data.sequence_start.tag)
            }
            sys::YAML_MAPPING_START_EVENT => {
                (Kind::MappingStart, data.mapping_start.anchor, data.mapping_start.tag)
            }
            sys::YAML_SEQUENCE_END_EVENT | sys::YAML_MAPPING_END_EVENT => (Kind::CollectionEnd, none, none),
            sys::YAML_DOCUMENT_START_EVENT => (Kind::DocumentStart, none, none),
            sys::YAML_STREAM_END_EVENT | sys::YAML_NO_EVENT => (Kind::StreamEnd, none, none),
            _ => (Kind::Other, none, none),
        };
        let name = |name: *mut u8| {
            (!name.is_null()).then(|| CStr::from_ptr(name.cast()).to_string_lossy().into_owned())
        };
        Event { kind, anchor: name(anchor), tag: name(tag), line: event.start_mark.line as usize + 1 }
    }
}
