//! The events of the parser beneath `serde_yaml`, one at a time. A syntax error ends them.

use std::{ffi::CStr, marker::PhantomData, mem::MaybeUninit};

pub(super) struct Event {
    pub kind: Kind,
    /// The one that it defines, or that an alias names.
    pub anchor: Option<String>,
    pub line: u64,
    pub column: u64,
}

pub(super) enum Kind {
    Scalar {
        text: String,
        /// It has no quotes.
        is_plain: bool,
    },
    Alias,
    Open {
        is_map: bool,
    },
    Close,
    /// The start or end of a document.
    Boundary,
}

pub(super) struct Events<'a> {
    /// From a `Box`. The parser points to itself, so it must not move.
    parser: *mut MaybeUninit<unsafe_libyaml::yaml_parser_t>,
    text: PhantomData<&'a str>,
}

impl<'a> Events<'a> {
    pub fn new(text: &'a str) -> Self {
        let parser = Box::into_raw(Box::<unsafe_libyaml::yaml_parser_t>::new_uninit());
        // SAFETY: the parser is initialized before any other use, which cannot fail, since the library aborts when it
        // is out of memory. `text` outlives it.
        unsafe {
            let _ = unsafe_libyaml::yaml_parser_initialize(parser.cast());
            unsafe_libyaml::yaml_parser_set_encoding(parser.cast(), unsafe_libyaml::YAML_UTF8_ENCODING);
            unsafe_libyaml::yaml_parser_set_input_string(parser.cast(), text.as_ptr(), text.len() as u64);
        }
        Self { parser, text: PhantomData }
    }
}

impl Iterator for Events<'_> {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        let mut raw = MaybeUninit::<unsafe_libyaml::yaml_event_t>::uninit();
        // SAFETY: a parse that does not fail initializes the event, whose type says which member of the union is set.
        // An anchor is null or a C string, a scalar's value is never null, and both are copied before the event is deleted.
        unsafe {
            if unsafe_libyaml::yaml_parser_parse(self.parser.cast(), raw.as_mut_ptr()).fail {
                return None;
            }
            let raw = raw.assume_init_mut();
            let (kind, anchor) = match raw.type_ {
                unsafe_libyaml::YAML_STREAM_END_EVENT | unsafe_libyaml::YAML_NO_EVENT => return None,
                unsafe_libyaml::YAML_SCALAR_EVENT => {
                    let scalar = raw.data.scalar;
                    let text =
                        String::from_utf8_lossy(std::slice::from_raw_parts(scalar.value, scalar.length as usize));
                    let is_plain = scalar.style == unsafe_libyaml::YAML_PLAIN_SCALAR_STYLE;
                    (Kind::Scalar { text: text.into_owned(), is_plain }, scalar.anchor)
                }
                unsafe_libyaml::YAML_ALIAS_EVENT => (Kind::Alias, raw.data.alias.anchor),
                unsafe_libyaml::YAML_SEQUENCE_START_EVENT => {
                    (Kind::Open { is_map: false }, raw.data.sequence_start.anchor)
                }
                unsafe_libyaml::YAML_MAPPING_START_EVENT => {
                    (Kind::Open { is_map: true }, raw.data.mapping_start.anchor)
                }
                unsafe_libyaml::YAML_SEQUENCE_END_EVENT | unsafe_libyaml::YAML_MAPPING_END_EVENT => {
                    (Kind::Close, std::ptr::null_mut())
                }
                _ => (Kind::Boundary, std::ptr::null_mut()),
            };
            let anchor = (!anchor.is_null()).then(|| CStr::from_ptr(anchor.cast()).to_string_lossy().into_owned());
            let (line, column) = (raw.start_mark.line + 1, raw.start_mark.column);
            unsafe_libyaml::yaml_event_delete(raw);
            Some(Event { kind, anchor, line, column })
        }
    }
}

impl Drop for Events<'_> {
    fn drop(&mut self) {
        // SAFETY: `new` made the box and initialized the parser, and nothing uses either after this.
        unsafe {
            unsafe_libyaml::yaml_parser_delete(self.parser.cast());
            drop(Box::from_raw(self.parser));
        }
    }
}
