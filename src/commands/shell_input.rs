//! Where the shell's lines come from: a line editor on a terminal, or else a pipe.

use std::{
    collections::{BTreeSet, VecDeque},
    env,
    io::{self, BufRead, IsTerminal, Read},
    path::PathBuf,
};

use redistinto_client::{
    script::{MAX_LINE_BYTES, MAX_SCRIPT_BYTES},
    text::{self, TextError},
};
use rustyline::{
    CompletionType, Config, Context, Editor, Helper, Highlighter, Hinter, Validator,
    completion::Completer, error::ReadlineError, history::DefaultHistory,
};

use crate::{failure::Failure, output};

const VERBS: [&str; 3] = ["GET", "SET", "STORE"];
const MAX_REMEMBERED_KEYS: usize = 10_000;

/// A line, or why that one line cannot be used.
pub type Line = Result<String, Failure>;

pub struct Input {
    /// A pipe has none.
    editor: Option<Editor<Words, DefaultHistory>>,
    /// The lines that have been read and not yet taken. A paste brings many at once.
    lines: VecDeque<String>,
}

/// Completes keywords and commands, and after them the keys that have been typed before.
#[derive(Helper, Highlighter, Hinter, Validator)]
pub struct Words {
    commands: Vec<String>,
    keys: BTreeSet<String>,
}

impl Input {
    pub fn open(commands: Vec<String>) -> Result<Self, Failure> {
        if !io::stdin().is_terminal() {
            let (editor, lines) = (None, utf16_lines()?);
            return Ok(Self { editor, lines });
        }
        let config = Config::builder()
            .auto_add_history(true)
            .completion_type(CompletionType::List);
        let mut editor = Editor::with_config(config.build()).map_err(unusable)?;
        let keys = BTreeSet::new();
        editor.set_helper(Some(Words { commands, keys }));
        if let Some(path) = history_file() {
            // There is none at first, and the shell works without one.
            let _ = editor.load_history(&path);
        }
        output::note("Type GET, SET or STORE statements, `help`, or `exit`.");
        Ok(Self {
            editor: Some(editor),
            lines: VecDeque::new(),
        })
    }

    pub fn is_interactive(&self) -> bool {
        self.editor.is_some()
    }

    /// Drops the rest of a paste.
    pub fn discard(&mut self) {
        self.lines.clear();
    }

    pub fn next_line(&mut self) -> Result<Option<Line>, Failure> {
        loop {
            match (self.lines.pop_front(), &mut self.editor) {
                (Some(line), _) => return Ok(Some(Ok(line))),
                (None, None) => return piped_line(&mut self.lines).map_err(unusable),
                (None, Some(editor)) => match typed_lines(editor)? {
                    Some(lines) => self.lines = lines,
                    None => return Ok(None),
                },
            }
        }
    }
}

fn typed_lines(
    editor: &mut Editor<Words, DefaultHistory>,
) -> Result<Option<VecDeque<String>>, Failure> {
    let text = match editor.readline("redistinto> ") {
        Ok(line) => line,
        Err(ReadlineError::Interrupted) => String::new(),
        Err(ReadlineError::Eof) => return Ok(None),
        Err(error) => return Err(unusable(error)),
    };
    if let Some(path) = history_file() {
        let _ = editor.append_history(&path);
    }
    if let Some(words) = editor.helper_mut() {
        text.lines().for_each(|line| words.remember(line));
    }
    Ok(Some(text.lines().map(Into::into).collect()))
}

/// Reads no further than one line, since whoever writes the pipe may wait for each answer.
fn piped_line(rest: &mut VecDeque<String>) -> io::Result<Option<Line>> {
    let (mut stdin, mut bytes) = (io::stdin().lock(), Vec::new());
    let limit = MAX_LINE_BYTES as u64 + 2;
    let length = stdin.by_ref().take(limit).read_until(b'\n', &mut bytes)?;
    if length == 0 {
        return Ok(None);
    }
    let text = if length as u64 == limit && !bytes.ends_with(b"\n") {
        stdin.skip_until(b'\n')?;
        Err(TextError::TooLarge(MAX_LINE_BYTES as u64))
    } else {
        text::decode(bytes)
    };
    let line = text.map(|text| {
        if text.warning.is_some() {
            output::note("warning: a line is not UTF-8, so it was read as Windows-1252");
        }
        rest.extend(text.content.lines().map(Into::into));
        rest.pop_front().unwrap_or_default()
    });
    Ok(Some(line.map_err(|error| {
        Failure::usage(format!("the line {error}"))
    })))
}

/// UTF-16 cannot be cut into lines before it is decoded, so such input is read whole.
fn utf16_lines() -> Result<VecDeque<String>, Failure> {
    let mut stdin = io::stdin().lock();
    let start = stdin.fill_buf().map_err(unusable)?;
    if !matches!(
        start,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..]
    ) {
        return Ok(VecDeque::new());
    }
    let text = text::read(stdin, MAX_SCRIPT_BYTES)
        .map_err(|error| Failure::usage(format!("standard input {error}")))?;
    Ok(text.content.lines().map(Into::into).collect())
}

fn history_file() -> Option<PathBuf> {
    Some(env::home_dir()?.join(".redistinto_history"))
}

fn unusable(error: impl std::fmt::Display) -> Failure {
    Failure::usage(format!("cannot read standard input: {error}"))
}

impl Words {
    fn remember(&mut self, line: &str) {
        let mut words = line.split_whitespace();
        if let (Some(verb), Some(key)) = (words.next(), words.next())
            && VERBS.iter().any(|known| known.eq_ignore_ascii_case(verb))
            && self.keys.len() < MAX_REMEMBERED_KEYS
        {
            self.keys.insert(key.into());
        }
    }

    /// Where the word at the end of `typed` starts, and what it could become.
    fn candidates(&self, typed: &str) -> (usize, Vec<String>) {
        let start = typed.trim_end_matches(|c: char| !c.is_whitespace()).len();
        let (before, word) = typed.split_at(start);
        let commands = self.commands.iter().map(String::as_str);
        let (known, word): (Vec<_>, _) = match before.trim() {
            "" => (
                commands.chain(["admin", "help"]).chain(VERBS).collect(),
                None,
            ),
            "admin" => (commands.collect(), None),
            _ => (self.keys.iter().map(String::as_str).collect(), Some(word)),
        };
        let fits = |known: &&str| match word {
            Some(key) => known.starts_with(key),
            None => known
                .to_lowercase()
                .starts_with(&typed[start..].to_lowercase()),
        };
        (
            start,
            known
                .into_iter()
                .filter(fits)
                .map(|known| format!("{known} "))
                .collect(),
        )
    }
}

impl Completer for Words {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(self.candidates(&line[..at]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn completes_keywords_commands_and_known_keys() {
        let mut words = Words {
            commands: vec!["status".into(), "map".into()],
            keys: BTreeSet::new(),
        };
        words.remember("get menú:1");
        assert_eq!(
            words.candidates("st"),
            (0, vec!["status ".into(), "STORE ".into()])
        );
        assert_eq!(words.candidates("admin m"), (6, vec!["map ".into()]));
        assert_eq!(words.candidates("STORE m"), (6, vec!["menú:1 ".into()]));
    }
}
