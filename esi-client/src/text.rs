//! Reads text as people save it, for scripts and settings alike.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decoded text, without a byte-order mark, and with `\n` for every line ending.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Text {
    /// The characters.
    pub content: String,
    /// Present if the encoding was a guess, which the user should hear of.
    pub warning: Option<String>,
}

/// Why there is no text. Each message completes a sentence that starts with the file's name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TextError {
    /// Nothing is at that path.
    #[error("does not exist; check the path")]
    Missing,
    /// The path is a folder.
    #[error("is a folder (directory); name a file inside it")]
    Folder,
    /// The bytes are not text in any encoding that is understood.
    #[error("is a binary file; save it as plain text in UTF-8")]
    Binary,
    /// The bytes do not follow the encoding that their byte-order mark announces.
    #[error("is marked as {0}, but is damaged or cut short; save it again as UTF-8")]
    Damaged(&'static str),
    /// There are more bytes than this limit.
    #[error("is larger than the limit of {} MiB; split it", .0 >> 20)]
    TooLarge(u64),
    /// Any other failure to read.
    #[error("cannot be read: {0}")]
    Io(io::Error),
}

impl From<io::Error> for TextError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            io::ErrorKind::IsADirectory => Self::Folder,
            _ => Self::Io(error),
        }
    }
}

/// Reads and [decodes](decode) a file of at most `limit` bytes.
pub fn read_file(path: &Path, limit: u64) -> Result<Text, TextError> {
    let file = File::open(path)?;
    if file.metadata()?.len() > limit {
        return Err(TextError::TooLarge(limit));
    }
    read(file, limit)
}

/// Reads and [decodes](decode) a stream of at most `limit` bytes.
pub fn read(source: impl Read, limit: u64) -> Result<Text, TextError> {
    let mut bytes = Vec::new();
    source
        .take(limit.saturating_add(1))
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(TextError::TooLarge(limit));
    }
    decode(bytes)
}

/// Decodes UTF-8, or UTF-16 in either byte order, each with or without a byte-order mark.
/// Any other text is taken as Windows-1252, with a warning.
pub fn decode(bytes: Vec<u8>) -> Result<Text, TextError> {
    let (content, warning) = match Encoding::for_bom(&bytes) {
        Some((encoding, mark)) => {
            let content = strictly(encoding, &bytes[mark..]);
            (content.ok_or(TextError::Damaged(encoding.name()))?, None)
        }
        None if bytes.contains(&0) => (unmarked_utf16(&bytes).ok_or(TextError::Binary)?, None),
        None => match String::from_utf8(bytes) {
            Ok(content) => (content, None),
            Err(error) => windows_1252(error.as_bytes(), error.utf8_error().valid_up_to())?,
        },
    };
    if content.contains('\0') {
        return Err(TextError::Binary);
    }
    Ok(Text {
        content: with_plain_line_endings(content),
        warning,
    })
}

fn strictly(encoding: &'static Encoding, bytes: &[u8]) -> Option<String> {
    let content = encoding.decode_without_bom_handling_and_without_replacement(bytes)?;
    Some(content.into_owned())
}

/// Keywords, spaces and line endings are ASCII, so the zero bytes of UTF-16 give its order away.
fn unmarked_utf16(bytes: &[u8]) -> Option<String> {
    let ascii_units = |zero: usize| {
        let is_ascii = |unit: &&[u8]| unit[zero] == 0 && unit[1 - zero].is_ascii();
        bytes.chunks_exact(2).filter(is_ascii).count()
    };
    let encoding = if ascii_units(1) >= ascii_units(0) {
        UTF_16LE
    } else {
        UTF_16BE
    };
    let content = strictly(encoding, bytes)?;
    let has_words = content.is_ascii() || content.contains(char::is_whitespace);
    (has_words && !content.contains(is_binary)).then_some(content)
}

fn windows_1252(bytes: &[u8], valid_utf8: usize) -> Result<(String, Option<String>), TextError> {
    let legacy = |bytes| WINDOWS_1252.decode_without_bom_handling(bytes).0;
    let (content, subject) = if is_partly_utf8(bytes) {
        let parts = bytes.utf8_chunks();
        let parts = parts.flat_map(|chunk| [chunk.valid().into(), legacy(chunk.invalid())]);
        (parts.collect(), "such bytes were")
    } else {
        (legacy(bytes).into_owned(), "the text was")
    };
    if content.contains(is_binary) {
        return Err(TextError::Binary);
    }
    let before = String::from_utf8_lossy(&bytes[..valid_utf8]).into();
    let line = with_plain_line_endings(before).matches('\n').count() + 1;
    let warning = format!(
        "line {line} is not UTF-8, so {subject} read as Windows-1252; save it as UTF-8 if \
         accents come out wrong"
    );
    Ok((content, Some(warning)))
}

/// Whether this is UTF-8 with stray bytes, as two editors leave a file. Windows-1252 can form a
/// UTF-8 sequence by chance, as `É»` does, but seldom, and hardly ever that of an accented letter.
fn is_partly_utf8(bytes: &[u8]) -> bool {
    let stray: usize = bytes.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
    let characters = || bytes.utf8_chunks().flat_map(|chunk| chunk.valid().chars());
    characters().any(|c| ('¡'..='ÿ').contains(&c))
        || characters().filter(|c| !c.is_ascii()).count() > stray
}

fn is_binary(c: char) -> bool {
    c.is_ascii_control() && !matches!(c, '\t'..='\r' | '\x1a' | '\x1b')
}

fn with_plain_line_endings(mut content: String) -> String {
    // DOS tools end a file with Ctrl-Z.
    if content.ends_with('\x1a') {
        content.pop();
    }
    if content.contains('\r') {
        // Text that was converted to CRLF twice has two CRs.
        content = content
            .replace("\r\r\n", "\n")
            .replace("\r\n", "\n")
            .replace('\r', "\n");
    } else if !content.trim_end().contains('\n') {
        // Unicode's own endings, where a file has no other. Elsewhere they can be part of a value.
        content = content.replace(['\u{85}', '\u{2028}', '\u{2029}'], "\n");
    }
    content
}
