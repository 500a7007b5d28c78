//! Why a command failed, and the exit code that says so.

use std::fmt;

use clap::error::ErrorKind;
use redistinto_client::script::ScriptError;
use redistinto_proto::{Code, Error};
use serde::{Deserialize, Serialize};

/// A script aborted, a key is missing, or the cluster refused.
pub const REFUSED: u8 = 1;
/// Bad usage, or a script that cannot be read or parsed.
pub const USAGE: u8 = 2;
/// The cluster cannot be reached.
pub const UNREACHABLE: u8 = 3;

/// Its JSON form is the value of `error` under `--json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub code: String,
    pub message: String,
    pub file: Option<String>,
    pub line: Option<u64>,
    #[serde(skip)]
    pub exit_code: u8,
    /// Whether the command's own report has included it already.
    #[serde(skip)]
    pub shown: bool,
}

impl Failure {
    pub fn usage(message: impl Into<String>) -> Self {
        Code::Syntax.error(message).into()
    }

    pub fn at(self, file: impl Into<String>, line: Option<u64>) -> Self {
        let file = Some(file.into());
        Self { file, line, ..self }
    }

    pub fn exiting(self, exit_code: u8) -> Self {
        Self { exit_code, ..self }
    }

    pub fn already_shown(self) -> Self {
        let shown = true;
        Self { shown, ..self }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self {
            code: error.code.name().into(),
            message: error.message,
            file: None,
            line: None,
            exit_code: match error.code {
                Code::Syntax => USAGE,
                Code::Unreachable | Code::OutcomeUnknown => UNREACHABLE,
                _ => REFUSED,
            },
            shown: false,
        }
    }
}

impl From<ScriptError> for Failure {
    fn from(error: ScriptError) -> Self {
        Self::usage(error.message).at(error.file, error.line)
    }
}

impl From<clap::Error> for Failure {
    fn from(error: clap::Error) -> Self {
        let mut text = error.to_string();
        if error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
            text.insert_str(0, "a command is missing\n\n");
        }
        Self::usage(text.trim_start_matches("error: ").trim_end())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "error[{}]: ", self.code)?;
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{file}:{line}: ")?,
            (Some(file), None) => write!(f, "{file}: ")?,
            (None, _) => {}
        }
        f.write_str(&self.message)
    }
}
