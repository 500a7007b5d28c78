//! ESI scripts: reading them, and running them whole or a statement at a time.
//!
//! ```
//! use redistinto_client::script::{Script, Verb};
//!
//! let script = Script::parse("menu.esi", "GET dish\nset dish  milanesa #2\nSTORE dish")?;
//! let second = script.statement(1).unwrap();
//! assert_eq!(second.verb(), Verb::Set);
//! assert_eq!(second.value, "milanesa #2");
//! # Ok::<(), redistinto_client::script::ScriptError>(())
//! ```

mod call;
mod explained;
mod prompt;
mod run;
mod syntax;

use std::{fmt, io::Read, ops::Range, path::Path, sync::Arc};

use bytes::Bytes;
pub use explained::Explained;
pub use prompt::Prompt;
pub use redistinto_proto::v1::{Statement, Verb};
pub use run::{Event, Run, Series};
pub use syntax::{MAX_LINE_BYTES, parse_statement};

use crate::text::{self, Text, TextError};

/// The size of the largest script, in bytes as it is saved.
pub const MAX_SCRIPT_BYTES: u64 = 256 << 20;

/// A script whose every line is well formed. Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Script {
    name: Arc<str>,
    text: Bytes,
    statements: Arc<Vec<Span>>,
    warning: Option<String>,
}

/// Where a statement lies in the text. It is a third of the size of a [`Statement`].
#[derive(Debug)]
struct Span {
    line: u32,
    verb: Verb,
    key: Range<u32>,
    value: Range<u32>,
}

/// Why a script cannot be read or parsed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ScriptError {
    /// The path or name that was given.
    pub file: String,
    /// The line at fault, counted from 1.
    pub line: Option<u64>,
    /// The cause, the line itself and the likely fix.
    pub message: String,
}

impl fmt::Display for ScriptError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file, self.message),
            None => write!(f, "{}: {}", self.file, self.message),
        }
    }
}

impl Script {
    /// Reads a file in any encoding that [`text::decode`] knows. The script takes the file's name.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ScriptError> {
        let path = path.as_ref();
        let text = text::read_file(path, MAX_SCRIPT_BYTES);
        let mut script = Self::from_text(&path.to_string_lossy(), text)?;
        if let Some(name) = path.file_name() {
            script.name = name.to_string_lossy().into();
        }
        Ok(script)
    }

    /// Reads a stream to its end, in any encoding that [`text::decode`] knows.
    pub fn read(name: &str, source: impl Read) -> Result<Self, ScriptError> {
        Self::from_text(name, text::read(source, MAX_SCRIPT_BYTES))
    }

    /// Parses a script that is already in memory.
    pub fn parse(name: &str, source: impl AsRef<[u8]>) -> Result<Self, ScriptError> {
        Self::read(name, source.as_ref())
    }

    fn from_text(file: &str, text: Result<Text, TextError>) -> Result<Self, ScriptError> {
        let refusal = |line, message| ScriptError {
            file: file.into(),
            line,
            message,
        };
        let Text { content, warning } =
            text.map_err(|error| refusal(None, format!("the script {error}")))?;
        // Decoding at most triples MAX_SCRIPT_BYTES, so every offset fits in 32 bits.
        let span = |part: &str| {
            let start = (part.as_ptr().addr() - content.as_ptr().addr()) as u32;
            start..start + part.len() as u32
        };
        let mut statements = Vec::new();
        for (line, source) in (1u32..).zip(content.split('\n')) {
            let words = syntax::split(source).map_err(|why| refusal(Some(line.into()), why))?;
            statements.extend(words.map(|words| Span {
                line,
                verb: words.verb,
                key: span(words.key),
                value: span(words.value),
            }));
        }
        Ok(Self {
            name: file.into(),
            text: content.into(),
            statements: statements.into(),
            warning,
        })
    }

    /// What operators see it as.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many statements it has.
    pub fn len(&self) -> usize {
        self.statements.len()
    }

    /// Whether it has only blank lines and comments.
    pub fn is_empty(&self) -> bool {
        self.statements.is_empty()
    }

    /// What its author should know about how it was read.
    pub fn warning(&self) -> Option<&str> {
        self.warning.as_deref()
    }

    /// The statement at this position, counted from 0.
    pub fn statement(&self, index: usize) -> Option<Statement> {
        let span = self.statements.get(index)?;
        let part = |range: &Range<u32>| self.text.slice(range.start as usize..range.end as usize);
        Some(Statement {
            line: span.line.into(),
            verb: span.verb.into(),
            key: part(&span.key),
            value: part(&span.value),
        })
    }

    /// The statements in order.
    pub fn statements(&self) -> impl Iterator<Item = Statement> + '_ {
        (0..self.len()).filter_map(|index| self.statement(index))
    }
}
