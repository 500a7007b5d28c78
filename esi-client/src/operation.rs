//! Builds operations from typed options, and reads their outcomes.

use std::time::Duration;

use bytes::Bytes;
use redistinto_proto::{
    Error,
    v1::{self, operation::Action, outcome::Kind, set::Condition},
};

use crate::link;

/// How to read a value.
#[derive(Clone, Copy, Debug, Default)]
pub struct GetOptions {
    pub(crate) bypass_cache: bool,
}

impl GetOptions {
    /// A plain read.
    pub fn new() -> Self {
        Self::default()
    }

    /// Asks the value's instance, whatever shared memory or any cache on the way has.
    pub fn bypass_cache(self) -> Self {
        Self { bypass_cache: true }
    }
}

/// How to write a value.
#[derive(Clone, Debug, Default)]
pub struct SetOptions(v1::Set);

impl SetOptions {
    /// A plain write: unconditional, not pinned, and with no deadline.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes the value expire after this long, a millisecond at least.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        (self.0.ttl_ms, self.0.keep_ttl) = (link::millis(ttl).max(1), false);
        self
    }

    /// Keeps the deadline that the key has.
    pub fn keep_ttl(mut self) -> Self {
        (self.0.ttl_ms, self.0.keep_ttl) = (0, true);
        self
    }

    /// Keeps the value from being replaced to make room.
    pub fn pin(mut self) -> Self {
        self.0.pin = true;
        self
    }

    /// Writes only if the key has no value.
    pub fn if_missing(mut self) -> Self {
        self.0.set_condition(Condition::IfMissing);
        self
    }

    /// Writes only if the key has a value.
    pub fn if_present(mut self) -> Self {
        self.0.set_condition(Condition::IfPresent);
        self
    }

    pub(crate) fn action(self, value: &[u8]) -> Action {
        let value = Bytes::copy_from_slice(value);
        Action::Set(v1::Set { value, ..self.0 })
    }
}

pub fn plain(key: &[u8], action: Action) -> v1::Operation {
    v1::Operation {
        key: Bytes::copy_from_slice(key),
        fencing_token: 0,
        action: Some(action),
    }
}

pub fn expire(ttl: Option<Duration>) -> Action {
    let ttl_ms = ttl.map(link::millis);
    Action::Expire(v1::Expire { ttl_ms })
}

pub fn value(outcome: v1::Outcome) -> Result<Option<v1::Value>, Error> {
    match outcome.kind {
        Some(Kind::Value(value)) => Ok(Some(value)),
        Some(Kind::Missing(_)) => Ok(None),
        other => Err(failure(other)),
    }
}

pub fn number(outcome: v1::Outcome) -> Result<i64, Error> {
    match outcome.kind {
        Some(Kind::Number(number)) => Ok(number),
        other => Err(failure(other)),
    }
}

pub fn flag(outcome: v1::Outcome) -> Result<bool, Error> {
    Ok(number(outcome)? != 0)
}

pub fn keys(outcome: v1::Outcome) -> Result<v1::Keys, Error> {
    match outcome.kind {
        Some(Kind::Keys(keys)) => Ok(keys),
        other => Err(failure(other)),
    }
}

fn failure(kind: Option<Kind>) -> Error {
    match kind {
        Some(Kind::Error(error)) => error.into(),
        _ => link::unexpected("an operation"),
    }
}
