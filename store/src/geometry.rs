//! The dimensions of a store, and positions within it.

use std::fmt;

use crate::Database;

/// The dimensions of a store, which the coordinator sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// How many entries there are.
    pub entries: u32,
    /// The bytes in each entry.
    pub entry_size: u32,
    /// The longest key, in characters, or in bytes for a key that is not UTF-8.
    pub max_key_length: u32,
}

/// Why a store could not be created.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    /// A dimension or the headroom is out of range.
    #[error("{0}")]
    Invalid(String),
    /// The system refused the address space.
    #[error("cannot map memory for the store: {0}")]
    Memory(#[from] std::io::Error),
}

impl Geometry {
    /// The most entries in one store.
    pub const MAX_ENTRIES: u32 = 1 << 31;
    /// The highest `max_key_length`, and the most bytes in a key whatever its characters.
    pub const MAX_KEY_LENGTH: u32 = 1024;
    const MAX_BYTES: u64 = 1 << 44;

    /// Checks that a store of these dimensions can be addressed.
    pub fn validate(&self) -> Result<(), SetupError> {
        let problem = if !(1..=Self::MAX_ENTRIES).contains(&self.entries) {
            format!(
                "a store has 1 to {} entries, not {}",
                Self::MAX_ENTRIES,
                self.entries
            )
        } else if self.entry_size == 0 {
            "the entry size must be at least 1 byte".to_owned()
        } else if self.bytes() > Self::MAX_BYTES {
            format!("a store holds at most 16 TiB, not {} bytes", self.bytes())
        } else if self.max_key_length > Self::MAX_KEY_LENGTH {
            let (limit, asked) = (Self::MAX_KEY_LENGTH, self.max_key_length);
            format!("keys can be at most {limit} characters long, not {asked}")
        } else {
            return Ok(());
        };
        Err(SetupError::Invalid(problem))
    }

    /// The bytes in all entries together.
    pub fn bytes(&self) -> u64 {
        u64::from(self.entries) * u64::from(self.entry_size)
    }

    /// How many entries a value of `size` bytes takes.
    #[inline]
    pub fn entries_for(&self, size: u32) -> u32 {
        if size <= self.entry_size {
            1
        } else {
            size.div_ceil(self.entry_size)
        }
    }

    /// Whether `key` is short enough.
    #[inline]
    pub fn admits_key(&self, key: &[u8]) -> bool {
        let limit = self.max_key_length as usize;
        key.len() <= limit || {
            let (_, name) = Database::split(key);
            name.len() <= Self::MAX_KEY_LENGTH as usize
                && str::from_utf8(name).map_or(name.len(), |name| name.chars().count()) <= limit
        }
    }

    /// The most bytes in a key, without the prefix of its database.
    pub(crate) fn max_name_bytes(&self) -> usize {
        (self.max_key_length as usize * char::MAX.len_utf8()).min(Self::MAX_KEY_LENGTH as usize)
    }

    #[inline]
    pub(crate) fn offset_of(&self, entry: Entry) -> usize {
        entry.index() * self.entry_size as usize
    }
}

/// The number of an entry, counted from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Entry(pub u32);

impl Entry {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }

    pub(crate) fn plus(self, entries: u32) -> Self {
        Self(self.0 + entries)
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Contiguous entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The first of them.
    pub first: Entry,
    /// How many there are.
    pub entries: u32,
}

impl Span {
    pub(crate) fn between(first: Entry, end: Entry) -> Self {
        Self {
            first,
            entries: end.0 - first.0,
        }
    }

    /// The entry after the last.
    pub fn end(&self) -> Entry {
        self.first.plus(self.entries)
    }
}
