//! Runs a whole script, keeping the coordinator supplied with statements.

use std::hash::{BuildHasher, RandomState};

use redistinto_proto::{
    Code, Error, SCRIPT_WINDOW_BYTES, SCRIPT_WINDOW_STATEMENTS,
    v1::{self, script_event::Kind},
};

use super::{
    Script, Statement, Verb,
    call::{self, Call},
    explained::Explained,
};
use crate::{Client, link};

/// Each message takes a part of the window, so that the next is on its way while one runs.
const CHUNK_STATEMENTS: usize = SCRIPT_WINDOW_STATEMENTS / 4;
const CHUNK_BYTES: usize = SCRIPT_WINDOW_BYTES / 4;

/// Something that happened to a running script.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A GET has to wait for its key's lock.
    Waiting(v1::Waiting),
    /// This statement has run, with this result.
    Executed(Statement, v1::Executed),
    /// Every statement has run, and the locks are released. It is the last event.
    Finished,
    /// The script was aborted or killed. It is the last event.
    Aborted {
        /// Why.
        error: Error,
        /// The line at fault, if there is one.
        line: Option<u64>,
    },
}

/// A script that has arrived at the cluster. Dropping it ends the script and releases its locks.
#[derive(Debug)]
pub struct Run {
    script: Script,
    call: Call,
    sent: usize,
    executed: usize,
    unanswered_bytes: usize,
    unanswered_writes: usize,
}

/// Explained scripts whose statements a serial scheduler numbers together, in the order in which
/// they run.
#[derive(Clone, Copy, Debug)]
pub struct Series(pub(super) u64);

impl Series {
    /// One that no other client has.
    pub fn new() -> Self {
        Self(RandomState::new().hash_one(std::process::id()))
    }
}

impl Default for Series {
    fn default() -> Self {
        Self::new()
    }
}

impl Client {
    /// Makes a script arrive. It begins to run at the first call of [`Run::next`], so to run
    /// several side by side in a known order, start them all first.
    pub async fn start(&self, script: &Script) -> Result<Run, Error> {
        self.start_in(script, None).await
    }

    /// As [`Self::start`], with [`Run::take_explanation`] after each event.
    pub async fn start_explained(&self, script: &Script, series: Series) -> Result<Run, Error> {
        self.start_in(script, Some(series.0)).await
    }

    async fn start_in(&self, script: &Script, series: Option<u64>) -> Result<Run, Error> {
        let statements = Some(script.len() as u64);
        Ok(Run {
            call: Call::open(self.link(), script.name(), statements, series).await?,
            script: script.clone(),
            sent: 0,
            executed: 0,
            unanswered_bytes: 0,
            unanswered_writes: 0,
        })
    }

    /// Runs a script to its end, however long it waits for locks.
    pub async fn run(&self, script: &Script) -> Result<(), Error> {
        self.start(script).await?.finish().await
    }
}

impl Run {
    /// The id by which operators know the script.
    pub fn id(&self) -> u64 {
        self.call.id
    }

    /// Waits for the next event. An error means that the link to the cluster was lost.
    ///
    /// It is safe to cancel: no event is lost.
    pub async fn next(&mut self) -> Result<Event, Error> {
        if let Some(refusal) = self.fill_window() {
            return Ok(refusal);
        }
        match self.call.next(self.unanswered_writes > 0).await? {
            Kind::Waiting(waiting) => Ok(Event::Waiting(waiting)),
            Kind::Executed(executed) => {
                let statement = (self.script.statement(self.executed))
                    .filter(|_| self.executed < self.sent)
                    .ok_or_else(|| link::unexpected("a script"))?;
                self.executed += 1;
                self.unanswered_bytes -= call::size(&statement);
                self.unanswered_writes -= usize::from(statement.verb() != Verb::Get);
                Ok(Event::Executed(statement, executed))
            }
            Kind::Ended(v1::Ended { error: None, .. }) => Ok(Event::Finished),
            Kind::Ended(v1::Ended {
                error: Some(error),
                line,
            }) => Ok(Event::Aborted {
                error: error.into(),
                line,
            }),
            Kind::Arrived(_) => Err(link::unexpected("a script")),
        }
    }

    /// Why the statement behind the last event did what it did, if the script is explained.
    pub fn take_explanation(&mut self) -> Option<Explained> {
        self.call.take_explanation()
    }

    /// Runs the rest of the script. If it aborts, the error's message starts with the line.
    pub async fn finish(mut self) -> Result<(), Error> {
        loop {
            match self.next().await? {
                Event::Waiting(_) | Event::Executed(..) => {}
                Event::Finished => return Ok(()),
                Event::Aborted { error, line: None } => return Err(error),
                Event::Aborted {
                    error: Error { code, message },
                    line: Some(line),
                } => return Err(code.error(format!("{}:{line}: {message}", self.script.name()))),
            }
        }
    }

    /// Sends what the window allows. Returns the script's end if its next statement cannot be sent.
    fn fill_window(&mut self) -> Option<Event> {
        while self.sent - self.executed <= SCRIPT_WINDOW_STATEMENTS - CHUNK_STATEMENTS
            && self.unanswered_bytes <= SCRIPT_WINDOW_BYTES - CHUNK_BYTES
        {
            let chunk = self.next_chunk();
            if chunk.is_empty() {
                break;
            }
            self.call.send(chunk);
        }
        if self.sent > self.executed {
            return None;
        }
        let statement = self.script.statement(self.sent)?;
        let mut error = self.call.check_size(&statement).err()?;
        if statement.key.len() > statement.value.len() {
            error = Code::KeyTooLong.error("the key is too long even to be sent; shorten it");
        }
        self.call.finish_sending();
        let line = Some(statement.line);
        Some(Event::Aborted { error, line })
    }

    fn next_chunk(&mut self) -> Vec<Statement> {
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        while chunk.len() < CHUNK_STATEMENTS
            && let Some(statement) = self.script.statement(self.sent)
        {
            let size = call::size(&statement);
            let alone = self.sent == self.executed;
            let fits_window = alone || self.unanswered_bytes + size <= SCRIPT_WINDOW_BYTES;
            bytes += size + link::FRAMING;
            let fits_chunk = chunk.is_empty() || bytes <= self.call.batch_bytes(CHUNK_BYTES);
            if !fits_window || !fits_chunk || self.call.check_size(&statement).is_err() {
                break;
            }
            self.sent += 1;
            self.unanswered_bytes += size;
            self.unanswered_writes += usize::from(statement.verb() != Verb::Get);
            chunk.push(statement);
        }
        chunk
    }
}
