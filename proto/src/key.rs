//! What a key is, and how keys and values are shown as text.

use std::{borrow::Cow, fmt::Write};

use crate::{Code, Error};

/// The default of `--max-key-length`.
pub const DEFAULT_MAX_LENGTH: usize = 40;

/// The most that `--max-key-length` can be, and the most bytes in a key whatever its characters.
pub const HIGHEST_MAX_LENGTH: usize = 1024;

/// A key's length: its characters, or its bytes where it is not UTF-8.
pub fn length(key: &[u8]) -> usize {
    str::from_utf8(key).map_or(key.len(), |text| text.chars().count())
}

/// Refuses a key that is longer than `max_length`.
#[inline]
pub fn check(key: &[u8], max_length: usize) -> Result<(), Error> {
    if key.len() <= max_length || key.len() <= HIGHEST_MAX_LENGTH && length(key) <= max_length {
        return Ok(());
    }
    Err(too_long(key, max_length))
}

#[cold]
fn too_long(key: &[u8], max_length: usize) -> Error {
    let (shown, bytes, characters) = (quoted(key), key.len(), length(key));
    Code::KeyTooLong.error(match bytes {
        0..=HIGHEST_MAX_LENGTH => format!(
            "key {shown} has {characters} characters and the limit is {max_length}; shorten it, or \
             raise --max-key-length (up to {HIGHEST_MAX_LENGTH})"
        ),
        _ => format!(
            "key {shown} has {bytes} bytes, and no --max-key-length admits more than \
             {HIGHEST_MAX_LENGTH}; shorten it"
        ),
    })
}

/// Bytes as text for JSON: UTF-8 stays as it is, and any other byte becomes `\xNN`.
pub fn text(bytes: &[u8]) -> Cow<'_, str> {
    escape(bytes, |_| false)
}

/// The bytes that are not UTF-8 and that [`text`] shows as `shown`, if there are such.
pub fn from_text(shown: &str) -> Option<Vec<u8>> {
    let mut pieces = shown.split("\\x");
    let mut bytes = Vec::from(pieces.next()?);
    for piece in pieces {
        match piece.get(..2).map(|hex| u8::from_str_radix(hex, 16)) {
            Some(Ok(byte @ 0x80..)) => bytes.extend([&[byte], &piece.as_bytes()[2..]].concat()),
            _ => bytes.extend([b"\\x", piece.as_bytes()].concat()),
        }
    }
    (bytes != shown.as_bytes() && text(&bytes) == shown).then_some(bytes)
}

/// Bytes as one line that is safe on a terminal and in a log: as [`text`], with control and
/// direction characters escaped too.
pub fn printable(bytes: &[u8]) -> Cow<'_, str> {
    escape(bytes, |c| {
        c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    })
}

/// Bytes for a message: [`printable`], in quotes, and cut short if long.
pub fn quoted(bytes: &[u8]) -> String {
    const SHOWN: usize = 64;
    let text = printable(&bytes[..bytes.len().min(4 * (SHOWN + 1))]);
    match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("'{}…'", &text[..end]),
        None => format!("'{text}'"),
    }
}

fn escape(bytes: &[u8], unsafe_char: impl Fn(char) -> bool) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && !text.contains(&unsafe_char)
    {
        return text.into();
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if unsafe_char(c) {
                text.extend(c.escape_default());
            } else {
                text.push(c);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_characters_or_else_bytes() {
        assert_eq!(check("🦀".repeat(40).as_bytes(), 40), Ok(()));
        assert_eq!(check(&[0xff; 40], 40), Ok(()));
        for long in ["🦀".repeat(41).into_bytes(), vec![0xff; 41]] {
            let error = check(&long, 40).unwrap_err();
            assert_eq!(error.code, Code::KeyTooLong);
            assert!(error.message.contains("has 41 characters"));
            assert!(error.message.contains("--max-key-length"));
        }
    }

    #[test]
    fn no_key_has_more_than_1024_bytes() {
        assert_eq!(check(&[b'k'; 1024], 1024), Ok(()));
        assert_eq!(check("🦀".repeat(256).as_bytes(), 300), Ok(()));
        let error = check("ñ".repeat(513).as_bytes(), 1024).unwrap_err();
        assert_eq!(error.code, Code::KeyTooLong);
        assert!(error.message.contains("has 1026 bytes"));
    }

    #[test]
    fn reads_back_only_the_escapes_that_it_writes() {
        for bytes in [&b"\xff"[..], b"a\\x41\x80\\x", b"\\\xc3 \xc3\xb1"] {
            assert_eq!(from_text(&text(bytes)).as_deref(), Some(bytes));
        }
        for literal in ["plain", r"\x41", r"\xc3\xb1", r"\xFF", r"\xñ", r"\xf"] {
            assert_eq!(from_text(literal), None, "{literal}");
        }
    }

    #[test]
    fn shows_any_bytes_as_harmless_text() {
        assert_eq!(text(b"a\n\xff"), "a\n\\xff");
        assert_eq!(printable("ñ\x1b[2J\n".as_bytes()), "ñ\\u{1b}[2J\\n");
        assert_eq!(quoted(&[b'x'; 900]), format!("'{}…'", "x".repeat(64)));
    }
}
