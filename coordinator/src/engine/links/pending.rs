//! Operations that have no answer yet, and what each was sent for.

use redistinto_store::Database;

use crate::model::{Fingerprint, SessionId, Ticket};

/// Why an operation was sent, which says what its answer changes.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// Its answer only goes to whoever asked.
    Question,
    /// A client's read. If it is of the `whole` value, it may fill the read cache.
    Read {
        key: Fingerprint,
        whole: bool,
        is_fetch: bool,
    },
    /// A client's question about a deadline, to be counted from this time.
    TimeLeft(Fingerprint, u64),
    /// A client's write, which may take so many `entries`, all of them if its key `is_new`. A
    /// `blind` one leaves no value, and so counts as a write even if it finds none.
    Write {
        key: Fingerprint,
        entries: u32,
        is_new: bool,
        blind: bool,
        /// Whether it is a delete that has already removed a value elsewhere, which it counts.
        has_deleted: bool,
    },
    /// A STORE at the instance that has the key.
    Store(Fingerprint),
    /// A STORE at any other. If the key `has_value`, no old file may outlive it.
    Unlink {
        key: Fingerprint,
        has_value: bool,
    },
    /// A page of a client's scan, with the topology epoch in which it was asked for.
    Scan(u16),
    /// Of all databases, or of only one.
    Flush(Option<Database>),
    /// A client's dump.
    Save,
    /// The point from which a session watches a key.
    Watch(SessionId, Fingerprint),
    /// The version of one copy in a conflict, or the STORE that gives it one.
    Version {
        key: Fingerprint,
        conflict: u32,
        syncs: bool,
    },
    Task(Step),
}

impl Purpose {
    /// Whether it matters that the operation may have run, if its answer is lost.
    pub fn has_effect(&self) -> bool {
        matches!(
            self,
            Self::Write { .. }
                | Self::Store(_)
                | Self::Flush(_)
                | Self::Task(Step::Move { entries: 1.., .. })
        )
    }
}

/// What a task is waiting for.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// A page of a returning instance's keys.
    List,
    /// The end of all that a returning instance has.
    Purge,
    /// The removal of outdated files.
    Settle,
    /// The same, before an instance stops.
    Farewell,
    /// A drain's question about its whole source.
    Drain,
    /// The next step of the move with this number. A copy may take so many entries.
    Move { number: u32, entries: u32 },
}

/// An operation that has no answer yet.
#[derive(Debug)]
pub struct Pending {
    pub purpose: Purpose,
    pub ticket: Option<Ticket>,
    pub(super) bytes: u32,
}

/// What an instance's unanswered operations amount to.
#[derive(Clone, Copy, Default)]
pub struct Outstanding {
    pub writes: u64,
    pub flushes: u64,
    /// The entries that they may take, and those of them that are for new keys.
    pub entries: u64,
    pub new_entries: u64,
}

impl Outstanding {
    #[inline]
    pub(super) fn count(&mut self, purpose: &Purpose, by: impl Fn(&mut u64, u64)) {
        let (entries, is_new) = match *purpose {
            Purpose::Write {
                entries, is_new, ..
            } => {
                by(&mut self.writes, 1);
                (entries, is_new)
            }
            Purpose::Task(Step::Move { entries, .. }) => (entries, true),
            Purpose::Flush(_) => return by(&mut self.flushes, 1),
            _ => return,
        };
        by(&mut self.entries, entries.into());
        by(
            &mut self.new_entries,
            u64::from(entries) * u64::from(is_new),
        );
    }
}
