//! What passes between the engine and the disk, and what comes of a request that waited for it.

use std::sync::Arc;

use bytes::Bytes;
use redistinto_proto::{Code, Error, link::v2::call, wire::Position};
use redistinto_store::{Blueprint, SetupError, Store, Timestamp};

use super::{
    batch::Batch,
    log_format::layout::{Append, Layout, Sync},
};
use crate::settings::Persistence;

/// Work for the disk. Each job gives one [`Done`], and they come in the order of the jobs,
/// except that a `Sync` may be done beside the others.
pub enum Job {
    /// Make a store, and load the files into it.
    Load(Load),
    Commit {
        batch: Arc<Batch>,
        /// Whether it should give way to operations.
        background: bool,
    },
    /// Find the version of this key's file.
    Version(Box<[u8]>),
    /// Move all files aside, for this reason.
    SetAside(String),
    Call(call::Kind),
    /// Note the position at which the last finished dump began.
    Mark(Position),
    /// See that the mount point is still the one that has the files.
    Reclaim,
    Append(Append),
    Sync(Sync),
    Shelve(Shelve),
}

impl Job {
    pub fn is_background(&self) -> bool {
        matches!(
            self,
            Self::Commit {
                background: true,
                ..
            }
        )
    }
}

pub struct Load {
    pub(crate) blueprint: Blueprint,
    pub(crate) seed: u64,
    pub(crate) max_value_size: u64,
    pub(crate) time: Timestamp,
    pub(crate) persistence: Option<Persistence>,
    pub(crate) allow_shrink: bool,
    pub(crate) allow_damage: bool,
}

/// A slice of a log's values that are set aside.
pub struct Shelve {
    pub(crate) is_first: bool,
    pub(crate) puts: Vec<u8>,
    /// Why, if it is the last.
    pub(crate) reason: Option<String>,
}

/// How a mount point that was loaded keeps values from now on.
pub(crate) enum Kept {
    Files,
    Log {
        layout: Layout,
        /// The offset from which a replay starts.
        first: u64,
        /// The offset at which its disk would be full.
        full_at: u64,
        /// Why it cannot be appended to, if it cannot.
        failure: Option<Error>,
    },
    Nothing,
}

pub struct Loaded {
    pub(crate) store: Store,
    pub(crate) kept: Kept,
    pub(crate) position: Position,
    /// Whether the store is just what that stands for. Key files are only near it, and so is a log
    /// that was made from them.
    pub(crate) is_exact: bool,
    /// The highest among the files, or the log's.
    pub(crate) version: u64,
    pub(crate) set_aside: u64,
}

/// What came of a [`Job`].
pub enum Done {
    /// `None` if the load was given up.
    Loaded(Result<Option<Box<Loaded>>, Error>),
    Committed {
        /// One for each change.
        outcomes: Vec<Result<(), Error>>,
        /// The mount point was found emptied, so the files of earlier batches are lost.
        started_over: bool,
    },
    /// The log's values need a larger store.
    Unfit(Error),
    Version(Result<Option<u64>, Error>),
    Marked(Result<(), Error>),
    /// With whether the mount point was found emptied.
    Reclaimed(Result<bool, Error>),
    /// As `Synced`, if it was synced too.
    Appended(Result<Option<u64>, Error>),
    /// With the offset at which the disk would be full.
    Synced(Result<u64, Error>),
    /// A slice that is not the last. That, or one that fails, gives `SetAside`.
    Shelved,
    /// With how many values are set aside now.
    SetAside(Result<(), Error>, u64),
    /// An encoded message, and the same count.
    Called(Result<Vec<u8>, Error>, u64),
}

/// Names a request that waits for the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket(pub(crate) u64);

impl Ticket {
    /// For a request that the engine itself waits for. There is one at a time.
    pub(crate) const OWN: Self = Self(u64::MAX);
}

/// The files that a dump wrote and removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    pub(crate) written: u64,
    pub(crate) removed: u64,
}

/// How such a request went well.
#[derive(Clone, Debug)]
pub(crate) enum Outcome {
    Number(i64),
    Dumped(Tally),
    Message(Bytes),
}

pub(crate) fn setup_error(error: SetupError) -> Error {
    match error {
        SetupError::Invalid(problem) => Code::Syntax.error(problem),
        SetupError::Memory(_) => {
            Code::NoSpace.error(format!("{error}; lower --entries or --entry-size"))
        }
    }
}
