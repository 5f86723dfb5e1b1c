//! Users' text made safe for a terminal, and values made easy to read.

pub use baton_shared::text::{cut, glimpse};
use std::fmt::Display;

use baton_shared::{Timestamp, brief, text::is_direction_mark};

/// Control characters drive a terminal, and the marks of direction can make a line read as another.
fn is_unsafe(c: char) -> bool {
    c.is_control() || is_direction_mark(c) || matches!(c, '\u{2028}' | '\u{2029}')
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

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

pub fn age(time: Timestamp) -> String {
    brief(Timestamp::now().since(time))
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
}
