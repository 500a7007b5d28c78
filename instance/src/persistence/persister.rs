//! What the engine asks of any way to keep values on disk.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use redistinto_proto::{
    Code, Error,
    link::v2::{Storage, call},
    wire::Position,
};
use redistinto_store::{KeyHash, Slot, Store};

use super::{
    job::{Done, Job, Ticket},
    tickets::Tickets,
};

/// Whether the disk gets on with its work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum DiskState {
    #[default]
    Moving,
    /// Only the STOREs and dumps that it has been given still wait for it.
    Stuck,
    /// Nothing waits for it.
    GivenUp,
}

pub(super) fn stuck() -> Error {
    Code::DiskError.error("the instance's disk is stuck: it has work, and makes no progress")
}

/// A request's answer if it has one at once, or `None` if its ticket will be finished.
pub(crate) type Request = Result<Option<i64>, Error>;

/// The changes that may not be on disk, although no answer may show one that is not.
pub(crate) struct Doubt {
    pub(crate) cause: Error,
    /// The answers up to this mark are sound.
    pub(crate) sound: u64,
    /// `None` after a flush.
    pub(crate) keys: Option<BTreeSet<KeyHash>>,
    /// The keys that a crash may give a value back to.
    pub(crate) deleted: Vec<Bytes>,
}

impl Doubt {
    pub(crate) fn covers(&self, key: KeyHash) -> bool {
        self.keys.as_ref().is_none_or(|keys| keys.contains(&key))
    }
}

pub(crate) trait Persister: Send {
    /// How it stands, apart from what is set aside.
    fn storage(&self) -> Storage;

    /// The cluster's version, which stays 0 while the instance is out of service, and its time.
    fn note_time(&mut self, _version: u64, _unix_millis: u64) {}

    /// An attachment begins. Other instances may have been written to since the last one ended.
    fn attach(&mut self, _store: &mut Store) {}

    /// A replica never pauses for a dump, since its primary's clients would wait too.
    fn set_replica(&mut self, _is_replica: bool) {}

    fn note_operation(&mut self, _now: Duration) {}

    /// Whether it must hear of each key that goes, even in a flush.
    fn has_key_files(&self) -> bool {
        false
    }

    /// The value that `key` had, which may have a file, is gone or has shrunk.
    fn note_gone(&mut self, _key: &[u8]) {}

    /// The files still to be written or removed.
    fn undumped(&self, _store: &Store) -> u64 {
        0
    }

    /// Whether it needs the changes themselves.
    fn logs_changes(&self) -> bool {
        false
    }

    /// Takes a unit, and the position that it leads to.
    fn append(&mut self, _changes: &Bytes, _position: Position) {}

    /// What [`Self::released`] must reach before an answer may show the units so far.
    fn mark(&self) -> u64 {
        0
    }

    fn released(&self) -> u64 {
        u64::MAX
    }

    /// Whether a failure can put answers in doubt.
    fn syncs_always(&self) -> bool {
        false
    }

    fn doubt(&self) -> Option<&Doubt> {
        None
    }

    fn holds_operations(&self) -> bool {
        false
    }

    /// Why no operation can run: the values are being set aside, on a disk that is stuck.
    fn refusal(&self) -> Option<Error> {
        None
    }

    /// Makes the disk agree with the value in `slot`, for `key`.
    fn store(&mut self, store: &mut Store, key: &[u8], slot: Option<Slot>, _: Ticket) -> Request;

    /// Sees to it that the disk has no value that `key` has lost. `slot` has any that it got since.
    fn unlink(&mut self, store: &mut Store, key: &[u8], slot: Option<Slot>, _: Ticket) -> Request;

    /// Finds the version of what the disk has of `key`, whose value is in `slot`.
    fn version_of(&mut self, store: &Store, key: &[u8], slot: Slot, _: Ticket) -> Request;

    /// Sees to it that the disk has no value that is gone.
    fn settle(&mut self, _: Ticket) -> Request;

    /// Makes all earlier writes durable. For [`Ticket::OWN`] there is no operation to give way to.
    fn dump(&mut self, _: Ticket) -> Request;

    /// Sets all values aside, for [`Ticket::OWN`]. They must have been dumped.
    fn set_aside(&mut self, reason: String) -> Request;

    /// Has the mount point answer a call.
    fn call(&mut self, call: call::Kind, _: Ticket) -> Request;

    fn tickets(&mut self) -> &mut Tickets;

    fn is_awaited(&self) -> bool;

    /// Forgets who waits, whose numbers mean nothing on the next attachment. The work goes on.
    fn forget_tickets(&mut self);

    /// Fails the requests that do not wait for a disk in this state.
    fn set_disk_state(&mut self, state: DiskState);

    /// Starts and ends what it can. The store is between two units, unless it is `mid_unit`.
    fn advance(&mut self, store: &mut Store, mid_unit: bool, now: Duration);

    fn poll_job(&mut self) -> Option<Job>;

    /// Takes what came of a job.
    fn absorb(&mut self, store: &mut Store, done: Done);
}
