//! What every front asks of the engine, and what it gets back.

use bytes::Bytes;
use redistinto_proto::wire::{Action, Answer, Op};

use super::{
    fingerprint::{Fingerprint, Fingerprinter},
    ids::FencingToken,
};

/// One operation of a request. Each gets exactly one answer.
#[derive(Clone, Copy, Debug)]
pub struct Command<'a> {
    pub op: Op<'a>,
    pub key: Fingerprint,
    /// The grant under which it writes, if any.
    pub fence: Option<FencingToken>,
    /// Whether the deadline that it sets or asks for counts from when it enters the order.
    pub relative: bool,
    /// Whether the session is told when the key that it reads next changes.
    pub track: bool,
    pub bypass_cache: bool,
    /// Whether it fails if it would replace a value.
    pub sparing: bool,
}

impl Fingerprinter {
    /// A plain command. Fronts make these before they take the engine, and so hash in parallel.
    #[inline]
    pub fn command<'a>(&self, key: &'a [u8], action: Action<'a>) -> Command<'a> {
        Command {
            op: Op::new(key, action),
            key: self.of(key),
            fence: None,
            relative: false,
            track: false,
            bypass_cache: false,
            sparing: false,
        }
    }
}

impl Command<'_> {
    /// The same command with its deadline counted from `unix_millis`.
    pub fn at(mut self, unix_millis: u64) -> Self {
        if let Some(deadline) = self.op.action.deadline_mut() {
            *deadline = deadline.saturating_add(unix_millis).min(i64::MAX as u64);
        }
        self
    }
}

/// What a session receives.
#[derive(Debug, PartialEq, Eq)]
pub enum Delivery {
    /// The answer to its oldest unanswered command.
    Answer(Answer),
    /// A tracked key, or every key, may have changed.
    Invalidation(Option<Bytes>),
}

/// About how much memory an answer takes.
pub fn footprint(answer: &Answer) -> usize {
    size_of::<Answer>()
        + match answer {
            Answer::Missing | Answer::Number(_) => 0,
            Answer::Value(value) => value.data.len(),
            Answer::Keys(page) => page.keys.iter().map(|key| key.len() + 40).sum(),
            Answer::Failed(error) => size_of_val(&**error) + error.message.len(),
        }
}
