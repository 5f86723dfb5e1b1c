//! An error, with both ends of its traceback in view: Python's ends with the line that raised, and Node's begins with it.

use baton_shared::{Failure, Json, json, text::cut_in_middle};
use maud::{Markup, html};

use super::widgets::{facts, number, value};

/// Lines and bytes.
const START: (usize, usize) = (5, 500);
const END: (usize, usize) = (10, 900);
const FOLDED_BYTES: usize = 100_000;

pub fn failure(title: &str, failure: &Failure) -> Markup {
    let member = |json: Json| json::string(json.raw()).map_or_else(|| value(&json), |text| folded(&text));
    let members = failure.details.as_ref().and_then(|details| json::members(details.raw()));
    html! {
        section.card.failure {
            h2 { (title) @if let Some(stage) = failure.stage { " in stage " (stage) } ": " (failure.kind) }
            (folded(&failure.message))
            @match (members.filter(|members| members.len() <= 40), &failure.details) {
                (Some(members), _) => (facts(members.iter().map(|(name, it)| (name.as_str(), Some(member(Json::from(*it))))))),
                (None, Some(details)) => (value(details)),
                (None, None) => {},
            }
        }
    }
}

fn folded(text: &str) -> Markup {
    let text = text.trim_end();
    let start = text.match_indices('\n').nth(START.0 - 1).map_or(text.len(), |(at, _)| at + 1);
    let end = text.rmatch_indices('\n').nth(END.0 - 1).map_or(0, |(at, _)| at + 1);
    let start = start.min(text.floor_char_boundary(START.1));
    let end = end.max(text.ceil_char_boundary(text.len().saturating_sub(END.1)));
    html! {
        @if end < start + 200 {
            pre.whole { (text) }
        } @else {
            pre.whole { (text[..start]) }
            details {
                summary.faint { (number(text[start..end].chars().count() as u64)) " more characters" }
                pre.whole { (cut_in_middle(&text[start..end], FOLDED_BYTES)) }
            }
            pre.whole { (text[end..]) }
        }
    }
}
