//! Text that is shown to people.

use std::borrow::Cow;

use sha2::{Digest, Sha256};

use crate::{Json, json};

/// 24 characters that stand for the text. They are stored, so this must never change.
pub fn digest(text: &str) -> String {
    let first = Sha256::digest(text).first_chunk().copied().map_or(0, u128::from_be_bytes);
    format!("{:024x}", first >> 32)
}

/// These change the order in which the characters after them are drawn.
pub fn is_direction_mark(c: char) -> bool {
    matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// With each mark of direction written as JSON would escape it.
pub fn with_marks_shown(text: &str) -> Cow<'_, str> {
    if text.is_ascii() || !text.contains(is_direction_mark) {
        return text.into();
    }
    text.chars().map(|c| if is_direction_mark(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() }).collect()
}

/// The start of some params, on one line: `order=1042, total=12.5`.
pub fn glimpse(params: &Json, length: usize) -> String {
    let Some(members) = json::members(params.raw()) else { return cut(params.text(), length) };
    let members =
        members.iter().take(length).map(|(name, value)| format!("{}={}", cut(name, length), cut(value.get(), length)));
    cut(&Vec::from_iter(members).join(", "), length)
}

/// At most `length` characters, the last of which is `…` if any are left out.
pub fn cut(text: &str, length: usize) -> String {
    match text.chars().nth(length) {
        Some(_) => text.chars().take(length.saturating_sub(1)).chain(['…']).collect(),
        None => text.to_owned(),
    }
}

/// At most `bytes`, which must be over 40. The middle is left out, since a traceback may have its cause at either end.
pub fn cut_in_middle(text: &str, bytes: usize) -> Cow<'_, str> {
    if text.len() <= bytes {
        return text.into();
    }
    let each = bytes.saturating_sub(40) / 2;
    let (start, end) = (text.floor_char_boundary(each), text.ceil_char_boundary(text.len() - each));
    format!("{} [{} bytes cut] {}", &text[..start], end - start, &text[end..]).into()
}
