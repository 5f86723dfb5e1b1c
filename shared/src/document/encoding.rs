use crate::Invalid;

/// Reads UTF-8, or UTF-16 in either byte order, with or without a byte-order mark. Code pages are never guessed.
pub fn decode(bytes: Vec<u8>) -> Result<String, Invalid> {
    let text = match bytes.as_slice() {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => return Err(Invalid::new("is in UTF-32; save it as UTF-8")),
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let (good, bad) = error.as_bytes().split_at(error.utf8_error().valid_up_to());
            let line = 1 + good.iter().filter(|byte| **byte == b'\n').count();
            Invalid::at(
                format!("line {line}"),
                format!("byte 0x{:02X} is not UTF-8; the file is in a legacy encoding, so save it as UTF-8", bad[0]),
            )
        })?,
    };
    // Files that were joined with `cat` have a mark at the start of each.
    let text =
        if text.contains('\u{FEFF}') { text.trim_start_matches('\u{FEFF}').replace("\n\u{FEFF}", "\n") } else { text };
    // DOS tools end a file with Ctrl-Z.
    Ok(text.strip_suffix('\x1A').map(str::to_owned).unwrap_or(text))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Invalid> {
    let (units, rest) = bytes.as_chunks::<2>();
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
    text.ok().filter(|_| rest.is_empty()).ok_or_else(|| Invalid::new("is broken UTF-16; save it as UTF-8"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_gives_the_same_text() {
        let text = "id: é😀\n";
        for marked in [text.to_owned(), format!("\u{FEFF}{text}")] {
            assert_eq!(decode(marked.clone().into_bytes()).unwrap(), text);
            assert_eq!(decode(marked.encode_utf16().flat_map(u16::to_le_bytes).collect()).unwrap(), text);
            assert_eq!(decode(marked.encode_utf16().flat_map(u16::to_be_bytes).collect()).unwrap(), text);
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert!(decode(b"a: 1\nb: caf\xE9\n".to_vec()).unwrap_err().to_string().starts_with("line 2: byte 0xE9"));
    }
}
