//! What passes between the engine and the disk, and what comes of a request that waited for it.

use std::sync::Arc;

use bytes::Bytes;
use redistinto_proto::{Code, Error, link::v2::call};
use redistinto_store::{Geometry, Policy, SetupError, Store, Timestamp};

use super::batch::Batch;

/// Work for the disk. Each job gives one [`Done`], and they come in the order of the jobs.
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
    pub(crate) geometry: Geometry,
    pub(crate) policy: Policy,
    pub(crate) seed: u64,
    pub(crate) max_value_size: u64,
    pub(crate) time: Timestamp,
}

pub struct Loaded {
    pub(crate) store: Store,
    /// The highest among the files.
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
    Version(Result<Option<u64>, Error>),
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
