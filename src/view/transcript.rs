//! Scripts as they run: each statement, each wait, a progress bar, and the summary at the end.

use std::{
    borrow::Cow,
    fmt::Write,
    time::{Duration, Instant},
};

use indicatif::ProgressBar;
use redistinto_client::script::{Event, Explained, Script, Statement, Verb};
use redistinto_proto::{Code, Error, key, v1};
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use super::{
    explanation,
    words::{self, name, number, table},
};
use crate::{
    failure::{Failure, REFUSED},
    output::{self, Output},
};

const BAR_AFTER: Duration = Duration::from_millis(500);
const BUFFER_BYTES: usize = 64 << 10;
/// A SET's value is in the script already, so only this much of it is repeated.
const ECHOED_BYTES: usize = 120;
/// JSON is one document, so what GETs show is held until the end, up to this much.
const KEPT_READ_BYTES: usize = 64 << 20;
/// The same for explanations.
const KEPT_EXPLANATION_BYTES: usize = 64 << 20;

/// How much is shown of a run.
#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    Summary,
    Statements,
    Reasons,
}

impl Detail {
    pub fn of(quiet: bool, explain: bool) -> Self {
        match (quiet, explain) {
            (true, _) => Self::Summary,
            (_, true) => Self::Reasons,
            _ => Self::Statements,
        }
    }
}

pub struct Transcript {
    scripts: Vec<Report>,
    quiet: bool,
    output: Output,
    buffer: String,
    kept_read_bytes: usize,
    explanations: Option<Explanations>,
    started: Instant,
    bar: Option<ProgressBar>,
}

/// How all the scripts ended.
#[derive(Serialize)]
pub struct Summary {
    scripts: Vec<Report>,
    #[serde(flatten)]
    explanations: Option<Explanations>,
    /// The gravest failure, and the first of those.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Failure>,
}

/// Those of all the scripts, in the order in which they are shown as text.
#[derive(Default, Serialize)]
struct Explanations {
    explanations: Vec<Box<RawValue>>,
    explanations_truncated: bool,
    #[serde(skip)]
    bytes: usize,
}

impl Explanations {
    fn keep(&mut self, explained: &Explained) {
        self.explanations_truncated |= self.bytes > KEPT_EXPLANATION_BYTES;
        if !self.explanations_truncated
            && let Ok(json) = to_raw_value(explained)
        {
            self.bytes += json.get().len();
            self.explanations.push(json);
        }
    }
}

#[derive(Serialize)]
struct Report {
    id: u64,
    name: String,
    file: String,
    state: &'static str,
    statements: u64,
    executed: u64,
    reads: Vec<Read>,
    reads_truncated: bool,
    error: Option<Failure>,
}

#[derive(Serialize)]
struct Read {
    line: u64,
    key: String,
    value: Option<String>,
}

impl Transcript {
    pub fn new(detail: Detail, output: Output) -> Self {
        Self {
            scripts: Vec::new(),
            quiet: detail == Detail::Summary,
            explanations: (detail == Detail::Reasons).then(Explanations::default),
            output,
            buffer: String::new(),
            kept_read_bytes: 0,
            started: Instant::now(),
            bar: None,
        }
    }

    /// Returns the index under which to record the script's events.
    pub fn add(&mut self, id: u64, file: String, script: &Script) -> usize {
        self.scripts.push(Report {
            id,
            name: script.name().into(),
            file,
            state: "running",
            statements: script.len() as u64,
            executed: 0,
            reads: Vec::new(),
            reads_truncated: self.quiet,
            error: None,
        });
        self.scripts.len() - 1
    }

    pub fn record(
        &mut self,
        index: usize,
        event: Result<Event, Error>,
        explained: Option<Box<Explained>>,
    ) -> Result<(), Failure> {
        match (explained, &mut self.explanations) {
            (Some(explained), Some(all)) if self.output.json => all.keep(&explained),
            (Some(explained), _) => return self.record_explained(index, event, &explained),
            (None, _) => {}
        }
        match event {
            Ok(Event::Executed(statement, executed)) => self.executed(index, &statement, &executed),
            Ok(Event::Waiting(waiting)) => {
                let name = &self.scripts[index].name;
                self.note(&format!("{name}:{}  {}", waiting.line, waits(&waiting)))
            }
            Ok(Event::Finished) => {
                self.scripts[index].state = "finished";
                Ok(())
            }
            Ok(Event::Aborted { error, line }) => {
                let state = if error.code == Code::Killed {
                    "killed"
                } else {
                    "aborted"
                };
                self.failed(index, state, Failure::from(error).exiting(REFUSED), line)
            }
            Err(error) => self.failed(index, "aborted", error.into(), None),
        }
    }

    /// A statement that did not go through has no line of its own, so its explanation supplies one.
    fn record_explained(
        &mut self,
        index: usize,
        event: Result<Event, Error>,
        explained: &Explained,
    ) -> Result<(), Failure> {
        if matches!(event, Ok(Event::Executed(..))) {
            self.record(index, event, None)?;
            self.buffer += &explanation::reasons(explained);
            return Ok(());
        }
        self.buffer += &explanation::statement(explained);
        self.record(index, event, None)
    }

    fn executed(
        &mut self,
        index: usize,
        statement: &Statement,
        executed: &v1::Executed,
    ) -> Result<(), Failure> {
        let script = &mut self.scripts[index];
        script.executed += 1;
        if !self.quiet && !self.output.json {
            echo(&mut self.buffer, &script.name, statement, executed);
        } else if !script.reads_truncated && statement.verb() == Verb::Get {
            let value = executed.value.as_deref();
            self.kept_read_bytes +=
                size_of::<Read>() + statement.key.len() + value.map_or(0, <[u8]>::len);
            script.reads_truncated = self.kept_read_bytes > KEPT_READ_BYTES;
            script.reads.push(Read {
                line: statement.line,
                key: key::text(&statement.key).into(),
                value: value.map(|value| key::text(value).into()),
            });
        }
        if let Some(v1::Error { code, message }) = &executed.warning {
            let warning = format!(
                "warning[{code}]: {}:{}: {message}",
                script.file, statement.line
            );
            self.note(&warning)?;
        }
        if self.buffer.len() >= BUFFER_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    fn failed(
        &mut self,
        index: usize,
        state: &'static str,
        failure: Failure,
        line: Option<u64>,
    ) -> Result<(), Failure> {
        let script = &mut self.scripts[index];
        script.state = state;
        let failure = script
            .error
            .insert(failure.at(&script.file, line))
            .to_string();
        if self.output.json {
            Ok(())
        } else {
            self.note(&failure)
        }
    }

    /// What came before goes out first, so that a terminal shows both streams in order.
    fn note(&mut self, text: &str) -> Result<(), Failure> {
        self.write_buffer()?;
        self.above_bar(|| output::note(text));
        Ok(())
    }

    /// Brings the terminal up to date.
    pub fn flush(&mut self) -> Result<(), Failure> {
        if self.started.elapsed() >= BAR_AFTER {
            let bar = self
                .bar
                .get_or_insert_with(|| words::progress_bar("statements"));
            bar.set_length(self.scripts.iter().map(|script| script.statements).sum());
            bar.set_position(self.scripts.iter().map(|script| script.executed).sum());
        }
        self.write_buffer()
    }

    fn write_buffer(&mut self) -> Result<(), Failure> {
        if !self.buffer.is_empty() {
            self.above_bar(|| output::write(self.buffer.as_bytes()))?;
            self.buffer.clear();
        }
        Ok(())
    }

    fn above_bar<T>(&self, print: impl FnOnce() -> T) -> T {
        match &self.bar {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }

    pub fn finish(mut self) -> Result<Summary, Failure> {
        if let Some(bar) = self.bar.take() {
            bar.finish_and_clear();
        }
        if !self.quiet && !self.output.json {
            self.buffer.push('\n');
        }
        self.write_buffer()?;
        let failures = self
            .scripts
            .iter()
            .filter_map(|script| script.error.as_ref());
        Ok(Summary {
            error: failures
                .rev()
                .max_by_key(|failure| failure.exit_code)
                .cloned(),
            scripts: self.scripts,
            explanations: self.explanations,
        })
    }
}

impl Summary {
    pub fn describe(&self) -> String {
        let row = |script: &Report| {
            let cause = script
                .error
                .as_ref()
                .filter(|error| error.code != script.state);
            let result = match cause.map(|error| (&error.code, error.line)) {
                Some((code, Some(line))) => format!("{} at line {line}: {code}", script.state),
                Some((code, None)) => format!("{}: {code}", script.state),
                None => script.state.into(),
            };
            let ran = format!(
                "{} of {}",
                number(script.executed),
                number(script.statements)
            );
            [
                script.id.to_string(),
                name(&script.name).into(),
                ran,
                result,
            ]
        };
        table(
            ["ID", "SCRIPT", "STATEMENTS", "RESULT"],
            self.scripts.iter().map(row),
        )
    }

    /// What the command should exit with, once this summary has been shown.
    pub fn outcome(self) -> Result<(), Failure> {
        self.error
            .map_or(Ok(()), |failure| Err(failure.already_shown()))
    }
}

fn echo(buffer: &mut String, script: &str, statement: &Statement, executed: &v1::Executed) {
    let (verb, key) = (statement.verb(), key::printable(&statement.key));
    let _ = write!(
        buffer,
        "{}:{}  {} {key}",
        name(script),
        statement.line,
        verb.as_str_name()
    );
    let _ = match verb {
        Verb::Get => writeln!(buffer, " → {}", value(executed)),
        Verb::Set if statement.value.len() > ECHOED_BYTES => {
            writeln!(buffer, " ({} bytes)", number(statement.value.len() as u64))
        }
        Verb::Set => writeln!(buffer, " {}", key::printable(&statement.value)),
        Verb::Store => writeln!(buffer),
    };
}

/// What a GET shows.
pub fn value(executed: &v1::Executed) -> Cow<'_, str> {
    match (&executed.value, &executed.warning) {
        (Some(value), _) if value.is_empty() => "(empty)".into(),
        (Some(value), _) => key::printable(value),
        (None, Some(_)) => "(out of reach)".into(),
        (None, None) => "(no value)".into(),
    }
}

pub fn waits(waiting: &v1::Waiting) -> String {
    let holder = waiting.holder.as_ref().map(words::holder);
    let holder = holder.map(|holder| format!(", held by {holder}"));
    format!(
        "waiting for {}{}",
        key::printable(&waiting.key),
        holder.unwrap_or_default()
    )
}
