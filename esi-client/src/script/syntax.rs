//! The grammar of one line, and what to tell someone who got it wrong.

use bytes::Bytes;
use redistinto_proto::{Code, Error, key};

use super::{Statement, Verb};

/// The length of the longest line, in bytes of UTF-8.
pub const MAX_LINE_BYTES: usize = 64 << 20;

const VERBS: [Verb; 3] = [Verb::Get, Verb::Set, Verb::Store];

/// The parts of a statement. Both texts are slices of its line, even when empty.
pub(super) struct Words<'a> {
    pub verb: Verb,
    pub key: &'a str,
    pub value: &'a str,
}

/// Parses one line, to be known by `number`. A blank line or a comment gives `None`.
pub fn parse_statement(line: &str, number: u64) -> Result<Option<Statement>, Error> {
    let words = split(line).map_err(|why| Code::Syntax.error(why))?;
    Ok(words.map(|words| Statement {
        line: number,
        verb: words.verb.into(),
        key: Bytes::copy_from_slice(words.key.as_bytes()),
        value: Bytes::copy_from_slice(words.value.as_bytes()),
    }))
}

pub(super) fn split(line: &str) -> Result<Option<Words<'_>>, String> {
    if line.len() > MAX_LINE_BYTES {
        return Err(format!(
            "the line has {} bytes and the limit is {} MiB; shorten it",
            line.len(),
            MAX_LINE_BYTES >> 20
        ));
    }
    // Joining files leaves byte-order marks, and pasting leaves zero-width spaces, before a keyword.
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}');
    let line = line.trim_start_matches(is_padding).trim_end();
    if line.is_empty() || line.starts_with('#') {
        return Ok(None);
    }
    let (keyword, rest) = first_word(line);
    let (key, value) = first_word(rest);
    let verb = (VERBS.into_iter()).find(|verb| keyword.eq_ignore_ascii_case(verb.as_str_name()));
    let (fault, fix) = match verb {
        None => unknown_keyword(keyword),
        Some(verb) => match check_arguments(verb, key, value) {
            Ok(()) => return Ok(Some(Words { verb, key, value })),
            Err(complaint) => complaint,
        },
    };
    Err(format!(
        "{fault} in {}; {fix}",
        key::quoted(line.as_bytes())
    ))
}

fn first_word(text: &str) -> (&str, &str) {
    let separates = |c| matches!(c, ' ' | '\t' | '\u{a0}' | '\u{2007}' | '\u{202f}');
    let (word, rest) = text.split_at(text.find(separates).unwrap_or(text.len()));
    (word, rest.trim_start_matches(separates))
}

fn check_arguments(verb: Verb, key: &str, value: &str) -> Result<(), (String, String)> {
    let name = verb.as_str_name();
    let (fault, fix) = match (verb, key, value) {
        (Verb::Set, "", _) => ("has no key", "write SET key value"),
        (Verb::Set, _, "") => ("has no value", "write SET key value"),
        (_, "", _) => ("has no key", "write the key after it"),
        (Verb::Set, _, _) | (_, _, "") => return Ok(()),
        _ if value.starts_with('#') => ("takes only a key", "put the comment on a line of its own"),
        _ => (
            "takes only a key",
            "a key has no spaces, and only SET takes a value",
        ),
    };
    Err((format!("{name} {fault}"), fix.into()))
}

fn unknown_keyword(keyword: &str) -> (String, String) {
    let typed = keyword.chars().take(16).collect::<String>().to_uppercase();
    let mut names = VERBS.iter().map(Verb::as_str_name);
    let glued = names.clone().find(|name| typed.starts_with(name));
    let close = names.find(|name| strsim::damerau_levenshtein(name, &typed) <= 1);
    let fix = match close.or(glued) {
        _ if ["//", ";", "--", "/*"].iter().any(|c| typed.starts_with(c)) => {
            "a comment starts with #".into()
        }
        Some(name) => format!("did you mean {name}?"),
        None => "a statement is GET key, SET key value or STORE key".into(),
    };
    let fault = format!("unknown keyword {}", key::quoted(keyword.as_bytes()));
    (fault, fix)
}
