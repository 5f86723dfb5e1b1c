//! Walks JSON text without building values.

use crate::{Invalid, limits};

/// A string with its quotes, a punctuation mark, or a bare word such as a number.
#[derive(Debug, Clone, Copy)]
pub struct Token<'a> {
    pub start: usize,
    pub text: &'a str,
}

/// The tokens of `text`, without the space between them. Text that is not JSON gives tokens all the same.
pub fn tokens(text: &str) -> impl Iterator<Item = Token<'_>> {
    let bytes = text.as_bytes();
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end + bytes[end..].iter().position(|byte| !byte.is_ascii_whitespace())?;
        let is_mark = |byte: u8| matches!(byte, b'[' | b']' | b'{' | b'}' | b',' | b':');
        end = start + 1;
        if bytes[start] == b'"' {
            while end < bytes.len() && bytes[end] != b'"' {
                end += if bytes[end] == b'\\' { 2 } else { 1 };
            }
            end = (end + 1).min(bytes.len());
        } else if !is_mark(bytes[start]) {
            while end < bytes.len() && !is_mark(bytes[end]) && bytes[end] != b'"' && !bytes[end].is_ascii_whitespace() {
                end += 1;
            }
        }
        Some(Token { start, text: &text[start..end] })
    })
}

pub fn check_depth(text: &str) -> Result<(), Invalid> {
    if text.bytes().filter(|byte| matches!(byte, b'[' | b'{')).count() <= limits::DEPTH {
        return Ok(());
    }
    let (mut depth, mut bytes) = (0usize, text.bytes());
    while let Some(byte) = bytes.next() {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            b'"' => {
                while bytes.find(|byte| matches!(byte, b'"' | b'\\')) == Some(b'\\') {
                    bytes.next();
                }
            }
            _ => continue,
        }
        if depth > limits::DEPTH {
            return Err(Invalid::new(format!("nested deeper than the limit of {} levels", limits::DEPTH)));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn depth_counts_brackets_outside_strings() {
        let nested = |levels| format!("{}\"[[\\\"[\"{}", "[".repeat(levels), "]".repeat(levels));
        assert!(check_depth(&nested(64)).is_ok());
        assert!(check_depth(&nested(65)).unwrap_err().cause.contains("64 levels"));
    }
}
