//! Text that is shown to people.

/// At most `length` characters, the last of which is `…` if any are left out.
pub fn cut(text: &str, length: usize) -> String {
    match text.chars().nth(length) {
        Some(_) => text.chars().take(length.saturating_sub(1)).chain(['…']).collect(),
        None => text.to_owned(),
    }
}
