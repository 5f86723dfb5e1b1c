//! Times. They are written in UTC, and `script/clock.js` puts them in the reader's zone.

use baton_shared::{TaskSpec, Timestamp, brief, cron, json};
use maud::{Markup, html};

pub fn relative(at: Timestamp, now: Timestamp) -> String {
    match at.millis() - now.millis() {
        -999..=0 => "just now".to_owned(),
        ..-999 => format!("{} ago", brief(now.since(at))),
        _ => format!("in {}", brief(at.since(now))),
    }
}

fn local(at: Timestamp, kind: &str, format: &str) -> Markup {
    html! { time datetime=(at) title=(at) data-clock=(kind) { (at.to_utc().format(format)) } }
}

pub fn clock(at: Timestamp) -> Markup {
    local(at, "date", "%Y-%m-%d %H:%M:%S UTC")
}

pub fn exact(at: Timestamp) -> Markup {
    local(at, "exact", "%Y-%m-%d %H:%M:%S%.3f UTC")
}

pub fn time_of_day(at: Timestamp) -> Markup {
    local(at, "time", "%H:%M:%S%.3f")
}

pub fn time(at: Timestamp, now: Timestamp) -> Markup {
    html! { span.when { (clock(at)) " " span.faint { (relative(at, now)) } } }
}

/// As the clocks of a schedule's own zone show it.
pub fn in_zone(at: Timestamp, spec: &TaskSpec) -> String {
    let name = spec.timezone.as_deref();
    format!("{} {}", cron::zone(name).unwrap_or_default().clock(at), name.unwrap_or("UTC"))
}

pub fn scheduled(at: Timestamp, spec: &TaskSpec, now: Timestamp) -> Markup {
    html! { span.when { time.zoned datetime=(at) title=(at) { (in_zone(at, spec)) } " " span.faint { (relative(at, now)) } } }
}

/// For a sentence that the API has too, and so has its times in UTC.
pub fn with_clocks(text: &str) -> Markup {
    let read = |word: &str| word.ends_with('Z').then(|| json::parse::<Timestamp>(&json::to_text(&word)).ok())?;
    html! {
        @for piece in text.split_inclusive(' ') {
            @let word = piece.trim_end_matches([' ', ',', '.', ';']);
            @match read(word) {
                Some(at) => { (clock(at)) (piece[word.len()..]) }
                None => (piece),
            }
        }
    }
}
