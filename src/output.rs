//! Standard output and standard error, for people or as JSON. Neither panics on a closed pipe.

use std::{
    io::{self, ErrorKind, Write},
    sync::atomic::{AtomicBool, Ordering},
};

use redistinto_proto::{Code, key};
use serde::Serialize;

use crate::{
    failure::Failure,
    outlet::{STDERR, STDOUT},
};

static READER_GONE: AtomicBool = AtomicBool::new(false);

/// Where results go.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints a result as one line of JSON, or as `describe` puts it for people.
    pub fn show<T: Serialize>(
        self,
        result: &T,
        describe: impl FnOnce(&T) -> String,
    ) -> Result<(), Failure> {
        let text = match self.json {
            true => serde_json::to_string(result)
                .map_err(|error| Code::Internal.error(error.to_string()))?,
            false => describe(result),
        };
        match text.trim_end() {
            "" => Ok(()),
            text => write(format!("{text}\n").as_bytes()),
        }
    }

    pub fn failure(self, failure: &Failure) {
        #[derive(Serialize)]
        struct Report<'a> {
            error: &'a Failure,
        }
        if failure.shown {
            return;
        }
        let report = Report { error: failure };
        if !self.json || self.show(&report, |_| String::new()).is_err() {
            note(&failure.to_string());
        }
    }
}

/// Writes to standard output. A reader that has left, as `head` does, is not a failure.
pub fn write(bytes: &[u8]) -> Result<(), Failure> {
    if STDOUT.is_open() {
        STDOUT.push(bytes);
        return Ok(());
    }
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {
            READER_GONE.store(true, Ordering::Relaxed);
            Ok(())
        }
        outcome => outcome.map_err(|error| {
            let message = format!("cannot write to standard output: {error}");
            Code::DiskError.error(message).into()
        }),
    }
}

/// Whether there is no point in producing more output.
pub fn reader_gone() -> bool {
    READER_GONE.load(Ordering::Relaxed)
}

/// Tells the user something on standard error.
pub fn note(text: &str) {
    let line = printable_lines(text.as_bytes()) + "\n";
    match STDERR.is_open() {
        true => STDERR.push(line.as_bytes()),
        false => _ = io::stderr().write_all(line.as_bytes()),
    }
}

pub fn warn(text: impl AsRef<str>) {
    note(&format!("warning: {}", text.as_ref()));
}

/// Bytes that are safe on a terminal and keep their line breaks.
pub fn printable_lines(bytes: &[u8]) -> String {
    let lines = bytes.split(|&byte| byte == b'\n').map(key::printable);
    lines.collect::<Vec<_>>().join("\n")
}
