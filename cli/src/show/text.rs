//! Users' text made safe for a terminal, and values made easy to read.

use std::{fmt::Display, time::Duration};

use baton_shared::Timestamp;

/// Control characters drive a terminal, and the marks of direction can make a line read as another.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{2028}' | '\u{2029}')
}

/// Escapes as JSON does, so that JSON text keeps its meaning.
fn escape(text: &str, keep: &[char]) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            _ if !is_unsafe(c) || keep.contains(&c) => safe.push(c),
            '\n' => safe.push_str("\\n"),
            '\r' => safe.push_str("\\r"),
            '\t' => safe.push_str("\\t"),
            _ => safe.push_str(&format!("\\u{:04x}", u32::from(c))),
        }
    }
    safe
}

/// Safe, and on one line.
pub fn line(text: &str) -> String {
    escape(text, &[])
}

/// Safe, with its lines and tabs kept.
pub fn block(text: &str) -> String {
    escape(&text.replace("\r\n", "\n"), &['\n', '\t'])
}

/// A safe block with every line set in, so that none of them can pass for a heading.
pub fn indented(text: &str) -> String {
    block(text).split('\n').map(|line| format!("  {line}")).collect::<Vec<_>>().join("\n")
}

/// At most `length` characters.
pub fn cut(text: &str, length: usize) -> String {
    match text.chars().nth(length) {
        Some(_) => text.chars().take(length.saturating_sub(1)).chain(['…']).collect(),
        None => text.to_owned(),
    }
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

/// A duration in its two largest units at most.
pub fn duration(duration: Duration) -> String {
    match duration.as_secs() {
        0 => format!("{}ms", duration.as_millis()),
        1..10 => format!("{:.1}s", duration.as_secs_f64()),
        seconds @ 10..60 => format!("{seconds}s"),
        seconds @ 60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        seconds @ 3600..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

pub fn age(time: Timestamp) -> String {
    duration(Timestamp::now().since(time))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_drives_a_terminal_is_left() {
        let text = "é\u{1b}[2J\u{9b}\u{202e}\r\0\t\n";
        assert_eq!(line(text), r"é\u001b[2J\u009b\u202e\r\u0000\t\n");
        assert_eq!(block(text), "é\\u001b[2J\\u009b\\u202e\\r\\u0000\t\n");
        assert_eq!(indented("a\r\nb"), "  a\n  b");
    }

    #[test]
    fn escaped_json_has_the_same_value() {
        let text = "\u{1b}\u{7f}\u{9b}\u{2028}\\\n";
        assert_eq!(serde_json::from_str::<String>(&block(&serde_json::to_string(text).unwrap())).unwrap(), text);
    }

    #[test]
    fn text_is_cut_between_characters() {
        assert_eq!([cut("日本語", 3), cut("日本語です", 3)], ["日本語", "日本…"]);
    }

    #[test]
    fn durations_are_short() {
        let shown = [20, 1500, 59_999, 61_000, 7_260_000, 90_000_000].map(|ms| duration(Duration::from_millis(ms)));
        assert_eq!(shown, ["20ms", "1.5s", "59s", "1m 1s", "2h 1m", "1d 1h"]);
    }
}
