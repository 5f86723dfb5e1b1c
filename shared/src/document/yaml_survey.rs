//! A first pass over YAML that keeps none of it.
//!
//! `serde_yaml` loads a whole document, at about 100 bytes a value, before any limit can be applied. This asks the
//! parser beneath it for one event at a time, and stops at the first that is past a limit.

use std::{collections::HashMap, ffi::CStr, marker::PhantomData, mem::MaybeUninit};

use crate::{Invalid, limits};

/// A file wraps each task in up to two levels of its own; the exact limit is applied to the task.
pub(super) const DEPTH: usize = limits::DEPTH + 2;

pub(super) fn too_deep() -> String {
    format!("nested deeper than the limit of {} levels", limits::DEPTH)
}

/// With aliases expanded.
#[derive(Clone, Copy, Default)]
struct Size {
    values: usize,
    bytes: usize,
}

/// A syntax error ends the pass, and is left for `serde_yaml` to describe.
pub(super) fn check(text: &str) -> Result<(), Invalid> {
    let (mut total, mut has_aliases) = (Size::default(), false);
    // An anchor's size is known once its value has ended.
    let mut anchors = HashMap::<String, Option<Size>>::new();
    let mut open = Vec::new();
    for Event { kind, anchor, line } in Events::new(text) {
        let at_line = |error: Invalid| error.within(format!("line {line}"));
        let grown = match (&kind, &anchor) {
            (Kind::Alias, Some(name)) => match anchors.get(name) {
                Some(size) => size.ok_or_else(|| at_line(Invalid::new(too_deep())))?,
                None => return Err(at_line(Invalid::new(format!("no anchor `&{name:.64}` comes before this alias")))),
            },
            // The library would give some of its aliases the value of another anchor.
            (_, Some(name)) if anchors.insert(name.clone(), None).is_some() => {
                let cause = format!("the anchor `&{name:.64}` is given twice; give each a name of its own");
                return Err(at_line(Invalid::new(cause)));
            }
            (Kind::Scalar { bytes }, _) => Size { values: 1, bytes: *bytes },
            (Kind::Open, _) => Size { values: 1, bytes: 0 },
            _ => Size::default(),
        };
        match kind {
            Kind::Alias => has_aliases = true,
            Kind::Scalar { .. } => anchors.extend(anchor.map(|name| (name, Some(grown)))),
            Kind::Open if open.len() >= DEPTH => return Err(at_line(Invalid::new(too_deep()))),
            Kind::Open => open.push((anchor, total)),
            Kind::Close => {
                if let Some((Some(name), before)) = open.pop() {
                    let size = Size { values: total.values - before.values, bytes: total.bytes - before.bytes };
                    anchors.insert(name, Some(size));
                }
            }
            Kind::Boundary => anchors.clear(),
        }
        total = Size { values: total.values + grown.values, bytes: total.bytes + grown.bytes };
        let what = if has_aliases { "what the YAML aliases expand to" } else { "the YAML" };
        if total.bytes > limits::REQUEST_BYTES {
            return Err(at_line(Invalid::too_large(what, limits::REQUEST_BYTES)));
        }
        if total.values > limits::YAML_VALUES {
            let most = limits::YAML_VALUES;
            let cause = format!("{what} is past the limit of {most} keys and values; split the file, or use JSON");
            return Err(at_line(Invalid { too_large: true, ..Invalid::new(cause) }));
        }
    }
    Ok(())
}

struct Event {
    kind: Kind,
    /// The one that it defines, or that an alias names.
    anchor: Option<String>,
    line: u64,
}

enum Kind {
    Scalar {
        bytes: usize,
    },
    Alias,
    Open,
    Close,
    /// The start or end of a document.
    Boundary,
}

struct Events<'a> {
    /// From a `Box`. The parser points to itself, so it must not move.
    parser: *mut MaybeUninit<unsafe_libyaml::yaml_parser_t>,
    text: PhantomData<&'a str>,
}

impl<'a> Events<'a> {
    fn new(text: &'a str) -> Self {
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
        // An anchor is null or a C string, and is copied before the event is deleted.
        unsafe {
            if unsafe_libyaml::yaml_parser_parse(self.parser.cast(), raw.as_mut_ptr()).fail {
                return None;
            }
            let raw = raw.assume_init_mut();
            let (kind, anchor) = match raw.type_ {
                unsafe_libyaml::YAML_STREAM_END_EVENT | unsafe_libyaml::YAML_NO_EVENT => return None,
                unsafe_libyaml::YAML_SCALAR_EVENT => {
                    (Kind::Scalar { bytes: raw.data.scalar.length as usize }, raw.data.scalar.anchor)
                }
                unsafe_libyaml::YAML_ALIAS_EVENT => (Kind::Alias, raw.data.alias.anchor),
                unsafe_libyaml::YAML_SEQUENCE_START_EVENT => (Kind::Open, raw.data.sequence_start.anchor),
                unsafe_libyaml::YAML_MAPPING_START_EVENT => (Kind::Open, raw.data.mapping_start.anchor),
                unsafe_libyaml::YAML_SEQUENCE_END_EVENT | unsafe_libyaml::YAML_MAPPING_END_EVENT => {
                    (Kind::Close, std::ptr::null_mut())
                }
                _ => (Kind::Boundary, std::ptr::null_mut()),
            };
            let anchor = (!anchor.is_null()).then(|| CStr::from_ptr(anchor.cast()).to_string_lossy().into_owned());
            let line = raw.start_mark.line + 1;
            unsafe_libyaml::yaml_event_delete(raw);
            Some(Event { kind, anchor, line })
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
