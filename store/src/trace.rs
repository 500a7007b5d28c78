//! What a write decided and why, for a caller that asks.

use crate::{Entry, Span, Timestamp};

/// The most victims that are listed, and the most bytes of keys.
const MOST_VICTIMS: usize = 1000;
const MOST_KEY_BYTES: usize = 64 << 10;

/// The most other values that are named beside a victim.
pub(crate) const MOST_NAMED: usize = 8;

/// The steps of one write. It can span both halves of a write that waits for a compaction.
#[derive(Debug, Default)]
pub struct Trace {
    /// Whether other values are named beside each victim.
    pub names_others: bool,
    /// The entries that the key had.
    pub held: Option<Span>,
    /// Absent if the key's own entries sufficed, or the write was refused.
    pub need: Option<Need>,
    pub victims: Vec<Replaced>,
    /// The victims beyond those.
    pub unlisted: u64,
    pub slide: Option<Slide>,
    /// The free run that step 6 chose.
    pub run: Option<Span>,
    /// The entries that the key has now.
    pub taken: Option<Span>,
    key_bytes: usize,
}

/// How the store stood at step 4.
#[derive(Clone, Copy, Debug, Default)]
pub struct Need {
    pub free_entries: u32,
    pub headroom: u32,
    pub is_short_of_memory: bool,
}

/// A victim.
#[derive(Debug)]
pub struct Replaced {
    pub key: Vec<u8>,
    pub span: Span,
    pub size: u32,
    pub deadline: Option<Timestamp>,
    /// Before and after.
    pub pointer: [Entry; 2],
    pub grounds: Grounds,
    /// Under `lru` the next in line, and under `s3fifo` those that were spared.
    pub others: Vec<Vec<u8>>,
}

/// What a policy went by, beside the victim's own figures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grounds {
    Pointer,
    Oldest,
    Rank { is_tied: bool },
    Queue { is_main: bool, references: u8 },
}

/// Values were slid together at step 5.
#[derive(Clone, Copy, Debug)]
pub struct Slide {
    pub kind: SlideKind,
    /// The free entries before, their runs, and the longest of those.
    pub free_entries: u32,
    pub free_runs: u32,
    pub largest_free_run: u32,
    pub entries_moved: u64,
    /// Before and after.
    pub pointer: [Entry; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlideKind {
    /// The write stopped, and was finished by [`crate::Store::compact_and_write`].
    Round,
    /// A few neighbours slid.
    Local,
    /// The store compacted by itself, to touch no more memory.
    Memory,
}

impl Trace {
    pub(crate) fn is_full(&self) -> bool {
        self.victims.len() >= MOST_VICTIMS || self.key_bytes >= MOST_KEY_BYTES
    }

    pub(crate) fn list(&mut self, victim: Replaced) {
        self.key_bytes += victim.key.len() + victim.others.iter().map(Vec::len).sum::<usize>();
        self.victims.push(victim);
    }
}
