//! Text with no quotes that YAML reads without complaint, but not as it was meant.

use serde::de::IgnoredAny;

use super::yaml_events::{Event, Events, Kind};
use crate::{Invalid, Json, json, template};

/// Whether YAML would make text of a mistake in JSON, such as a comment or a missing comma.
/// With `is_strict`, any word that JSON does not know counts, unless it is a key.
pub(super) fn garbles_json(text: &str, is_strict: bool) -> bool {
    let is_json = |word: &str| serde_json::from_str::<IgnoredAny>(word).is_ok();
    let mut found = false;
    walk(text, |event, place| {
        let Kind::Scalar { text, is_plain: true } = &event.kind else { return };
        let has_comment = text.split_whitespace().any(|word| word.starts_with("//") || word.starts_with("/*"))
            || ["//", "/*"].iter().any(|mark| text.split_once(mark).is_some_and(|(before, _)| is_json(before)));
        let lacks_comma = text.contains(['"', '“', '”']) || text.contains(' ') && text.split(' ').all(is_json);
        let is_value = !place.last().is_some_and(Level::is_at_key);
        found |= has_comment || lacks_comma || is_strict && is_value && !is_json(text);
    });
    found
}

/// Warns of each `[kws.order]` with no quotes, which is a list. Since a list may be meant, it is left as one.
pub(super) fn templates(text: &str) -> Vec<Invalid> {
    // Where a list has just opened; and then its first item, if that touches the bracket and could be a template's inside.
    let (mut warnings, mut opened, mut inside) = (Vec::new(), None, None);
    if !text.contains('[') {
        return warnings;
    }
    walk(text, |event, place| match (&event.kind, opened.take(), inside.take()) {
        (Kind::Open { is_map: false }, ..) => opened = Some((event.line, event.column + 1)),
        (Kind::Scalar { text, is_plain: true }, Some(start), _) if start == (event.line, event.column) => {
            inside = could_be_template(text, place).then(|| (format!("{text:.64}"), event.line));
        }
        (Kind::Close, _, Some((text, line))) => {
            let advice = format!(r#"write "[{text}]" in quotes for a template, or [ {text} ] if the list is meant"#);
            warnings.push(Invalid::at(format!("line {line}"), format!("[{text}] with no quotes is a list; {advice}")));
        }
        _ => {}
    });
    warnings
}

fn could_be_template(inside: &str, place: &[Level]) -> bool {
    let is_filled_in = |level: &Level| matches!(&*level.key, "params" | "condition") || level.key.starts_with("x-");
    let reference = place.iter().any(is_filled_in).then(|| Json::string(&format!("[{inside}]")));
    let Some(path) = reference.and_then(|reference| template::references(reference.raw()).next()) else { return false };
    let stages = place.windows(2).rfind(|pair| pair[0].key == "commands").map(|pair| pair[1].seen);
    // A number is a stage's only if that stage comes earlier, and a decimal hardly ever is.
    path.stage().is_none_or(|stage| stages.is_some_and(|earlier| stage < earlier) && !is_decimal(inside))
}

fn is_decimal(text: &str) -> bool {
    text.contains('.') && json::parse::<f64>(text).is_ok()
}

/// A list or a map that has been entered.
#[derive(Default)]
struct Level {
    is_map: bool,
    /// Items, or keys and values, that have ended.
    seen: usize,
    key: String,
}

impl Level {
    fn is_at_key(&self) -> bool {
        self.is_map && self.seen.is_multiple_of(2)
    }
}

/// Gives each event with the levels that lead to it.
fn walk(text: &str, mut visit: impl FnMut(&Event, &[Level])) {
    let mut place = Vec::<Level>::new();
    for event in Events::new(text) {
        visit(&event, &place);
        match event.kind {
            Kind::Open { is_map } => {
                place.push(Level { is_map, ..Level::default() });
                continue;
            }
            Kind::Close => drop(place.pop()),
            Kind::Scalar { text, .. } => {
                if let Some(level) = place.last_mut().filter(|level| level.is_at_key()) {
                    level.key = text;
                }
            }
            Kind::Alias | Kind::Boundary => {}
        }
        place.last_mut().into_iter().for_each(|level| level.seen += 1);
    }
}
