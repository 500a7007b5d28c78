//! The table of operations: one row says all that the servers must know of each before it runs.

use super::{Action, Answer, Condition, Expiry, Value};

/// The most bytes that a counter takes.
const NUMBER_SIZE: u64 = 32;

/// What an operation applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// It reads one key.
    Read,
    /// It can change one key's value or deadline.
    Write,
    /// It is about a whole store.
    Store,
}

/// What an operation does with a key that has no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfMissing {
    /// It gives the key one.
    Creates,
    /// It answers `Missing`.
    Nil,
    /// It answers this.
    Number(i64),
    /// It answers an empty value.
    Empty,
}

/// A bound on the size of the value that an operation leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    /// The larger of this and the old size.
    AtMost(u64),
    /// The old size and this.
    GrowsBy(u64),
}

/// An operation's row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traits {
    /// What it applies to.
    pub scope: Scope,
    /// What it does with a missing key.
    pub if_missing: IfMissing,
    /// Whether it depends on the old value, and so cannot run while that is out of reach.
    pub needs_old_value: bool,
    /// Whether its answer can be as large as the old value.
    pub returns_old_value: bool,
    /// How large it can leave the value.
    pub size: Size,
}

impl IfMissing {
    /// The answer, unless the operation has to run.
    pub fn answer(self) -> Option<Answer> {
        match self {
            Self::Creates => None,
            Self::Nil => Some(Answer::Missing),
            Self::Number(number) => Some(Answer::Number(number)),
            Self::Empty => Some(Answer::Value(Value::default())),
        }
    }
}

impl Action<'_> {
    /// Whether it can change its key's value or deadline. Its answer then carries an effect.
    #[inline]
    pub fn writes(&self) -> bool {
        self.traits().scope == Scope::Write
    }

    #[doc(hidden)]
    #[inline(always)]
    #[rustfmt::skip]
    pub fn traits(&self) -> Traits {
        use {IfMissing::*, Scope::*, Size::*};
        const SAME: Size = AtMost(0);
        let length = |bytes: &[u8]| bytes.len() as u64;
        let (scope, if_missing, needs_old_value, returns_old_value, size) = match *self {
            Self::Get | Self::Peek     => (Read,  Nil,        true,  true,  SAME),
            Self::Range(..)            => (Read,  Empty,      true,  true,  SAME),
            Self::Exists | Self::Touch => (Read,  Number(0),  true,  false, SAME),
            Self::Length               => (Read,  Number(0),  true,  false, SAME),
            Self::Deadline             => (Read,  Number(-2), true,  false, SAME),
            Self::Stamp                => (Read,  Nil,        true,  false, SAME),
            Self::Store                => (Read,  Number(0),  true,  false, SAME),
            Self::Require              => (Read,  Number(0),  true,  false, SAME),
            Self::Delete               => (Write, Number(0),  false, false, SAME),
            Self::Take                 => (Write, Nil,        true,  true,  SAME),
            Self::GetAndExpire(_)      => (Write, Nil,        true,  true,  SAME),
            Self::Expire(..)           => (Write, Number(0),  true,  false, SAME),
            Self::Persist              => (Write, Number(0),  true,  false, SAME),
            Self::Append(tail)         => (Write, Creates,    true,  false, GrowsBy(length(tail))),
            Self::SetRange(_, [])      => (Write, Number(0),  true,  false, SAME),
            Self::SetRange(at, bytes)  => (Write, Creates,    true,  false, AtMost(at.saturating_add(length(bytes)))),
            Self::Increment(_)         => (Write, Creates,    true,  false, AtMost(NUMBER_SIZE)),
            Self::IncrementFloat(_)    => (Write, Creates,    true,  false, AtMost(NUMBER_SIZE)),
            Self::Set(value, options)  => {
                let if_missing = match options.condition {
                    Condition::IfPresent if options.return_old => Nil,
                    Condition::IfPresent => Number(0),
                    _ => Creates,
                };
                let needs_old_value = options.condition != Condition::Always
                    || options.expiry == Expiry::Keep
                    || options.return_old;
                (Write, if_missing, needs_old_value, options.return_old, AtMost(length(value)))
            }
            Self::Scan { .. } | Self::Count | Self::Flush | Self::Dump | Self::Map(_)
            | Self::Settle | Self::SetAside(_) => (Store, Nil, false, false, SAME),
        };
        Traits { scope, if_missing, needs_old_value, returns_old_value, size }
    }

    /// The deadline that it sets, if any.
    #[doc(hidden)]
    #[inline]
    pub fn deadline_mut(&mut self) -> Option<&mut u64> {
        match self {
            Self::Set(_, options) => match &mut options.expiry {
                Expiry::At(deadline) => Some(deadline),
                _ => None,
            },
            Self::GetAndExpire(Expiry::At(deadline)) | Self::Expire(deadline, _) => Some(deadline),
            _ => None,
        }
    }
}
