//! A first pass over YAML that keeps none of it.
//!
//! `serde_yaml` loads a whole document, at about 100 bytes a value, before any limit can be applied. This asks the
//! parser beneath it for one event at a time, and stops at the first that is past a limit.

use std::collections::HashMap;

use super::yaml_events::{Event, Events, Kind};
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
    for Event { kind, anchor, line, .. } in Events::new(text) {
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
            (Kind::Scalar { text, .. }, _) => Size { values: 1, bytes: text.len() },
            (Kind::Open { .. }, _) => Size { values: 1, bytes: 0 },
            _ => Size::default(),
        };
        match kind {
            Kind::Alias => has_aliases = true,
            Kind::Scalar { .. } => anchors.extend(anchor.map(|name| (name, Some(grown)))),
            Kind::Open { .. } if open.len() >= DEPTH => return Err(at_line(Invalid::new(too_deep()))),
            Kind::Open { .. } => open.push((anchor, total)),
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
