//! The `--config` file: flat TOML whose keys are the long options of any command.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    path::Path,
};

use redistinto_client::text;
use redistinto_proto::key;
use toml::{Spanned, Value};

use crate::{failure::Failure, output};

const MAX_BYTES: u64 = 16 << 20;

/// The file's settings, by the name of their option.
pub type Settings = BTreeMap<String, Setting>;

pub struct Setting {
    /// As they would be typed after the flag. Only an array gives other than one.
    pub values: Vec<String>,
    pub line: u64,
}

pub fn load(path: &Path, options: &BTreeSet<String>) -> Result<Settings, Failure> {
    let file = path.to_string_lossy();
    let text = text::read_file(path, MAX_BYTES)
        .map_err(|error| Failure::usage(format!("the --config file {error}")).at(&*file, None))?;
    if let Some(warning) = &text.warning {
        output::note(&format!("warning: {file}: {warning}"));
    }
    parse(&text.content, options).map_err(|(line, why)| Failure::usage(why).at(file, line))
}

fn parse(text: &str, options: &BTreeSet<String>) -> Result<Settings, (Option<u64>, String)> {
    let text = &with_plain_spaces(text);
    let line_of = |span: Range<usize>| {
        text.bytes()
            .take(span.start)
            .filter(|&b| b == b'\n')
            .count() as u64
            + 1
    };
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(|error| {
        let line = error.span().map(line_of);
        let source = line.and_then(|line| text.lines().nth(line as usize - 1));
        let source = key::quoted(source.unwrap_or_default().as_bytes());
        let fix = "write option = value, with text in straight quotes";
        (
            line,
            format!("{} in {source}; {fix}", error.message().trim_end()),
        )
    })?;
    let mut settings = Settings::new();
    for (key, value) in table {
        let line = line_of(key.span());
        let (spelled, name) = (
            key.get_ref(),
            key.get_ref().to_lowercase().replace('_', "-"),
        );
        let refusal = |why: &str| {
            (
                Some(line),
                format!("{} {why}", key::quoted(spelled.as_bytes())),
            )
        };
        let values = match value {
            Value::Array(items) => items.into_iter().map(scalar).collect(),
            value => scalar(value).map(|value| vec![value]),
        };
        let values = values.ok_or_else(|| {
            refusal("is a section; this file has none, so put options at the top")
        })?;
        if !options.contains(&name) {
            return Err(refusal(&unknown(&name, options)));
        }
        if settings.insert(name, Setting { values, line }).is_some() {
            return Err(refusal("is given twice, in two spellings; keep one"));
        }
    }
    Ok(settings)
}

fn scalar(value: Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text),
        Value::Integer(number) => Some(number.to_string()),
        Value::Float(number) => Some(number.to_string()),
        Value::Boolean(flag) => Some(flag.to_string()),
        Value::Datetime(time) => Some(time.to_string()),
        Value::Array(_) | Value::Table(_) => None,
    }
}

fn unknown(name: &str, options: &BTreeSet<String>) -> String {
    let name = name.to_lowercase();
    // The first measure finds a name that was cut short, and the second a slip of the finger.
    let likeness = |option: &&String| {
        let (start, whole) = (strsim::jaro_winkler, strsim::normalized_damerau_levenshtein);
        (2.0 * start(&name, option) + whole(&name, option)) / 3.0
    };
    let closest = options
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match closest.filter(|option| likeness(option) > 0.7) {
        Some(option) => format!("is an unknown option; did you mean '{option}'?"),
        None => "is an unknown option; `redistinto up --help` lists most of them".into(),
    }
}

/// Text pasted from a page has no-break spaces, which TOML refuses. Those in quotes are kept.
fn with_plain_spaces(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for line in text.split_inclusive('\n') {
        let start = line.find(['"', '\'']).unwrap_or(line.len());
        let end = line.rfind(['"', '\'']).map_or(line.len(), |last| last + 1);
        plain += &line[..start].replace('\u{a0}', " ");
        plain += &line[start..end];
        plain += &line[end..].replace('\u{a0}', " ");
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Result<Settings, (Option<u64>, String)> {
        parse(
            text,
            &["entry-size", "blocked-keys"].map(String::from).into(),
        )
    }

    #[test]
    fn the_option_that_was_meant_is_suggested() {
        let options = [
            "entries",
            "entry-size",
            "dump-interval",
            "dump-mode",
            "name",
        ];
        let options = options.map(String::from).into();
        for (typed, meant) in [
            ("entrys", "'entries'"),
            ("entry-sz", "'entry-size'"),
            ("dump-int", "'dump-interval'"),
            ("NAEM", "'name'"),
            ("colour", "--help"),
        ] {
            let advice = unknown(typed, &options);
            assert!(advice.contains(meant), "{typed} {advice}");
        }
    }

    #[test]
    fn keys_take_either_spelling_and_lists_are_arrays() {
        let text = "entry_size\u{a0}= 10\n\nblocked-keys = ['a\u{a0}b', 7]\u{a0}";
        let settings = parsed(text).unwrap();
        assert_eq!(settings["entry-size"].values, ["10"]);
        assert_eq!(settings["blocked-keys"].values, ["a\u{a0}b", "7"]);
        assert_eq!(settings["blocked-keys"].line, 3);
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, expected) in [
            (
                "#\nentrysize = 1",
                "'entrysize' is an unknown option; did you mean 'entry-size'?",
            ),
            ("#\n[coordinator]\nentry-size = 1", "is a section"),
            ("#\nentry-size = ten", "in 'entry-size = ten'"),
            ("entry-size = 1\nentry_size = 2", "twice"),
        ] {
            let (line, message) = parsed(text).err().unwrap();
            assert_eq!(line, Some(2), "{message}");
            assert!(message.contains(expected), "{message}");
        }
    }
}
