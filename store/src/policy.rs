//! An instance's choices about replacement.

use std::{fmt, str::FromStr};

use crate::SetupError;

/// From this many entries up a store keeps headroom unless told otherwise.
pub const LARGE_STORE_ENTRIES: u32 = 65_536;
const DEFAULT_HEADROOM_PERCENT: f64 = 2.0;

/// How a store makes room.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Policy {
    /// Which value is the next victim.
    pub replacement: Replacement,
    /// Which values can be victims.
    pub replace: Replace,
    /// The percentage of entries to keep free. `None` is 2 for a large store and 0 for a small one.
    pub headroom: Option<f64>,
}

impl Policy {
    /// Checks that the headroom is a percentage.
    pub fn validate(&self) -> Result<(), SetupError> {
        match self.headroom {
            Some(percent) if !(0.0..100.0).contains(&percent) => Err(SetupError::Invalid(format!(
                "the headroom must be at least 0 and below 100 percent, not {percent}"
            ))),
            _ => Ok(()),
        }
    }

    /// The entries that a store of `entries` keeps free where it can.
    pub fn headroom_entries(&self, entries: u32) -> u32 {
        let default = if entries >= LARGE_STORE_ENTRIES {
            DEFAULT_HEADROOM_PERCENT
        } else {
            0.0
        };
        (f64::from(entries) * self.headroom.unwrap_or(default) / 100.0).ceil() as u32
    }
}

/// Which value is the next victim. Circular breaks every tie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Replacement {
    /// The first at or after the pointer, wrapping round.
    #[default]
    Circular,
    /// The one referenced the most operations ago.
    Lru,
    /// The one with the most bytes.
    Bsu,
    /// The one nearest its expiry; values without one go last.
    Ttl,
}

/// Every [`Replacement`], and those that it cannot grow to have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// As [`Replacement::Circular`].
    #[default]
    Circular,
    /// As [`Replacement::Lru`].
    Lru,
    /// As [`Replacement::Bsu`].
    Bsu,
    /// As [`Replacement::Ttl`].
    Ttl,
    /// By S3-FIFO: values that are seldom read go early, and a scan does not push out hot ones.
    S3Fifo,
}

impl Algorithm {
    /// Whether a read changes which value goes next.
    pub fn counts_references(self) -> bool {
        matches!(self, Self::Lru | Self::S3Fifo)
    }
}

impl From<Replacement> for Algorithm {
    fn from(replacement: Replacement) -> Self {
        match replacement {
            Replacement::Circular => Self::Circular,
            Replacement::Lru => Self::Lru,
            Replacement::Bsu => Self::Bsu,
            Replacement::Ttl => Self::Ttl,
        }
    }
}

/// Which values can be victims. A pinned one never is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Replace {
    /// Values of one entry.
    #[default]
    Atomic,
    /// Values of any size.
    Any,
    /// None: a write that does not fit is refused.
    None,
}

/// A word that names none of an option's choices.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{given}` is not one of {choices}")]
pub struct UnknownChoice {
    given: String,
    choices: String,
}

impl UnknownChoice {
    /// The one of `choices` that is displayed as `word`, in any case.
    pub fn parse<T: Copy + fmt::Display>(word: &str, choices: &[T]) -> Result<T, Self> {
        let names: Vec<String> = choices.iter().map(T::to_string).collect();
        match names
            .iter()
            .position(|name| name.eq_ignore_ascii_case(word))
        {
            Some(found) => Ok(choices[found]),
            None => Err(Self {
                given: word.to_owned(),
                choices: names.join(", "),
            }),
        }
    }
}

impl fmt::Display for Replacement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Algorithm::from(*self).fmt(f)
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Circular => "circular",
            Self::Lru => "lru",
            Self::Bsu => "bsu",
            Self::Ttl => "ttl",
            Self::S3Fifo => "s3fifo",
        })
    }
}

impl FromStr for Algorithm {
    type Err = UnknownChoice;

    fn from_str(word: &str) -> Result<Self, UnknownChoice> {
        use Algorithm::{Bsu, Circular, Lru, S3Fifo, Ttl};
        UnknownChoice::parse(word, &[Circular, Lru, Bsu, Ttl, S3Fifo])
    }
}

impl FromStr for Replacement {
    type Err = UnknownChoice;

    fn from_str(word: &str) -> Result<Self, UnknownChoice> {
        UnknownChoice::parse(word, &[Self::Circular, Self::Lru, Self::Bsu, Self::Ttl])
    }
}

impl fmt::Display for Replace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Atomic => "atomic",
            Self::Any => "any",
            Self::None => "none",
        })
    }
}

impl FromStr for Replace {
    type Err = UnknownChoice;

    fn from_str(word: &str) -> Result<Self, UnknownChoice> {
        UnknownChoice::parse(word, &[Self::Atomic, Self::Any, Self::None])
    }
}
