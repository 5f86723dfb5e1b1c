//! One text for all ways of writing a value. Digests of it are stored, so it must never change.

use std::{borrow::Cow, fmt::Write};

use super::{decode_string, tokens};

/// An object that has begun.
struct Object<'a> {
    start_in_text: usize,
    start_in_output: usize,
    /// Each name, and where its member starts in the output. A name with half of a surrogate pair is `None`.
    members: Vec<(Option<Cow<'a, str>>, usize)>,
}

/// Reads `text`, which is valid JSON, once.
pub(super) fn canonical(text: &str) -> String {
    let (mut output, mut open) = (String::with_capacity(text.len()), Vec::new());
    let mut tokens = tokens(text).peekable();
    while let Some(token) = tokens.next() {
        match token.text {
            "{" => {
                open.push(Object { start_in_text: token.start, start_in_output: output.len(), members: Vec::new() });
                output.push('{');
            }
            "}" => open.pop().into_iter().for_each(|object| object.close(&text[..=token.start], &mut output)),
            written if written.starts_with('"') => {
                let (start, string) = (output.len(), decode_string(written));
                match &string {
                    Some(Cow::Owned(string)) => drop(write!(output, "{string:?}")),
                    Some(string) if !string.bytes().all(|byte| byte < 0x7F) => drop(write!(output, "{string:?}")),
                    _ => output.push_str(written),
                }
                if let Some(object) = open.last_mut().filter(|_| tokens.peek().is_some_and(|next| next.text == ":")) {
                    object.members.push((string, start));
                }
            }
            other => output.push_str(other),
        }
    }
    output
}

impl Object<'_> {
    /// Puts its members in order. `text` ends where it does.
    fn close(self, text: &str, output: &mut String) {
        if self.members.iter().any(|(name, _)| name.is_none()) {
            output.truncate(self.start_in_output);
            return output.push_str(&text[self.start_in_text..]);
        }
        if self.members.is_sorted_by(|a, b| a.0 <= b.0) {
            return output.push('}');
        }
        output.push(',');
        let ends = self.members.iter().skip(1).map(|(_, start)| *start).chain([output.len()]);
        let mut members: Vec<_> =
            self.members.iter().zip(ends).map(|((name, start), end)| (name, *start..end)).collect();
        members.sort_by_key(|(name, _)| *name);
        let sorted: String = members.into_iter().map(|(_, place)| &output[place]).collect();
        output.truncate(self.start_in_output + 1);
        output.extend([&sorted[..sorted.len() - 1], "}"]);
    }
}
