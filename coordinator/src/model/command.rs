//! What every front asks of the engine, and what it gets back.

use std::borrow::Cow;

use bytes::Bytes;
use redistinto_proto::wire::{Action, Answer, Detail, Expiry, Op, Pick};
use redistinto_store::Database;

use super::{
    fingerprint::{Fingerprint, Fingerprinter},
    ids::FencingToken,
};

/// One operation of a request. Each gets exactly one answer.
#[derive(Clone, Copy, Debug)]
pub struct Command<'a> {
    /// Its key is the name that the client knows. The database is in the fingerprint.
    pub op: Op<'a>,
    pub key: Fingerprint,
    /// The grant under which it writes, if any.
    pub fence: Option<FencingToken>,
    /// Whether the deadline that it sets or asks for counts from when it enters the order.
    pub relative: bool,
    /// Whether the session is told when the key that it reads next changes.
    pub track: bool,
    pub bypass_cache: bool,
    /// Whether it reads for a gated request, which counts its own hits and misses.
    pub is_fetch: bool,
    /// Whether it fails if it would replace a value.
    pub sparing: bool,
    /// Whether it gives a new name to the value that the next command deletes or overwrites.
    pub renames: bool,
    /// Of a rename: whether the value takes more entries afterwards.
    pub grows: bool,
    /// Of a write: whether its reasons are kept for its session.
    pub explain: Option<Detail>,
    /// Of a command on all keys: whether it goes beyond its own database, and what it wants.
    pub everywhere: bool,
    pub pick: Pick,
}

impl Fingerprinter {
    /// A plain command. Fronts make these before they take the engine, and so hash in parallel.
    #[inline]
    pub fn command<'a>(&self, key: &'a [u8], action: Action<'a>) -> Command<'a> {
        self.command_in(Database::ZERO, key, action)
    }

    #[inline]
    pub fn command_in<'a>(
        &self,
        database: Database,
        key: &'a [u8],
        action: Action<'a>,
    ) -> Command<'a> {
        Command::new(Op::new(key, action), self.within(database, key))
    }
}

impl<'a> Command<'a> {
    #[inline]
    pub fn new(op: Op<'a>, key: Fingerprint) -> Self {
        Self {
            op,
            key,
            fence: None,
            relative: false,
            track: false,
            bypass_cache: false,
            is_fetch: false,
            sparing: false,
            renames: false,
            grows: false,
            explain: None,
            everywhere: false,
            pick: Pick::All,
        }
    }

    /// Its key as instances store it.
    #[inline]
    pub fn stored_key(&self) -> Cow<'a, [u8]> {
        self.key.database().join(self.op.key)
    }

    /// Its operation for an instance, given [`Self::stored_key`].
    #[inline]
    pub fn on<'k>(&self, stored_key: &'k [u8]) -> Op<'k>
    where
        'a: 'k,
    {
        Op::new(stored_key, self.op.action)
    }

    /// The one database that a command on all keys is kept to.
    pub fn only(&self) -> Option<Database> {
        (!self.everywhere).then(|| self.key.database())
    }

    /// The same command with its deadline counted from `unix_millis`.
    pub fn at(mut self, unix_millis: u64) -> Self {
        if let Some(deadline) = self.op.action.deadline_mut() {
            *deadline = deadline.saturating_add(unix_millis).min(i64::MAX as u64);
        }
        self
    }
}

/// Whether an action at this time leaves its key with no value, whatever that was.
#[inline]
pub fn is_blind(action: Action, unix_millis: u64) -> bool {
    match action {
        Action::Delete | Action::Take => true,
        Action::GetAndExpire(Expiry::At(at)) => at <= unix_millis,
        // A time that has passed is sooner than any live value's deadline.
        Action::Expire(at, only) => at <= unix_millis && !(only.set || only.unset || only.later),
        _ => false,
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
