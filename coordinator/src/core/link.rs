//! One attachment of an instance: what is still to be sent to it, and what it has yet to answer.

use std::{collections::VecDeque, mem, task::Waker};

use hashbrown::HashMap;
use redistinto_proto::{link::to_instance::Kind, wire::Op};
use tokio_util::sync::CancellationToken;

use super::{
    Fingerprint, Lineup,
    sessions::{SessionId, Ticket, rewind},
};

/// A batch is closed at this size, so that the instance works while the next is on its way.
const BATCH_BYTES: usize = 256 << 10;

/// With this much unanswered, commands for the instance wait.
const MAX_BACKLOG_BYTES: usize = 16 << 20;
const MAX_BACKLOG_OPERATIONS: usize = 128 << 10;

/// Why an operation was sent, which says what its answer changes.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// Its answer only goes to whoever asked.
    Question,
    /// A client's read. It may fill the read cache.
    Read {
        key: Fingerprint,
        fill: bool,
    },
    /// A client's write, and the entries that it may take.
    Write {
        key: Fingerprint,
        entries: u32,
    },
    /// A STORE at the instance that has the key.
    Store,
    /// A STORE at any other instance. Its failure is not the STORE's. It has the key if that has a
    /// value, which no old file may then outlive.
    Bystander(Option<Fingerprint>),
    /// A page of a client's scan.
    Scan(Lineup),
    Flush,
    /// The deadline of a key that a session watches.
    Watch(SessionId),
    /// A drained value's copy.
    Move(Fingerprint),
    /// A page of a returning instance's keys.
    Inventory,
    /// One side of a contest between two copies of a key.
    Stamp(u64),
    /// The STORE of a contested copy that had no file.
    Secure(u64),
    /// The end of all that a returning instance has.
    Purge,
    Settle,
}

/// An operation that has no answer yet.
#[derive(Debug)]
pub struct Pending {
    pub purpose: Purpose,
    pub ticket: Option<Ticket>,
    bytes: u32,
}

pub struct Link {
    pub attachment: u64,
    pub incarnation: u64,
    /// Cancelled when the attachment ends, which ends its streams.
    pub ended: CancellationToken,
    /// Whether the instance has loaded its store and takes operations.
    pub loaded: bool,
    pub silent_ticks: u32,
    pub beats: u64,
    /// Entries that unanswered writes may take.
    pub reserved_entries: u64,
    control: VecDeque<Kind>,
    closed_batches: VecDeque<Vec<u8>>,
    batch: Vec<u8>,
    pending: VecDeque<Pending>,
    deferred: HashMap<u64, Pending>,
    deferrals: u64,
    backlog_bytes: usize,
    waker: Option<Waker>,
}

impl Link {
    pub fn new(attachment: u64, incarnation: u64, ended: CancellationToken) -> Self {
        Self {
            attachment,
            incarnation,
            ended,
            loaded: false,
            silent_ticks: 0,
            beats: 0,
            reserved_entries: 0,
            control: VecDeque::new(),
            closed_batches: VecDeque::new(),
            batch: Vec::new(),
            pending: VecDeque::new(),
            deferred: HashMap::new(),
            deferrals: 0,
            backlog_bytes: 0,
            waker: None,
        }
    }

    /// Adds an operation to the batch, which leaves when it is full or the link is woken.
    #[inline]
    pub fn queue(&mut self, op: &Op, purpose: Purpose, ticket: Option<Ticket>) {
        let before = self.batch.len();
        op.pack(&mut self.batch);
        let bytes = self.batch.len() - before;
        self.backlog_bytes += bytes;
        self.pending.push_back(Pending {
            purpose,
            ticket,
            bytes: bytes as u32,
        });
        if self.batch.len() >= BATCH_BYTES {
            self.closed_batches.push_back(mem::take(&mut self.batch));
            self.wake();
        }
    }

    /// Sends a message ahead of the operations, even while they are held.
    pub fn send_control(&mut self, message: Kind) {
        self.control.push_back(message);
        self.wake();
    }

    /// The next message, or else `waker` is woken when there is one.
    pub fn next_message(&mut self, held: bool, waker: &Waker) -> Option<Kind> {
        if let Some(message) = self.control.pop_front() {
            return Some(message);
        }
        if !held && self.loaded {
            if let Some(batch) = self.closed_batches.pop_front() {
                return Some(Kind::Operations(batch.into()));
            }
            if !self.batch.is_empty() {
                let next = Vec::with_capacity(self.batch.len() + self.batch.len() / 4);
                return Some(Kind::Operations(mem::replace(&mut self.batch, next).into()));
            }
        }
        self.waker = Some(waker.clone());
        None
    }

    #[inline]
    pub fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    pub fn has_unsent(&self) -> bool {
        !self.batch.is_empty()
    }

    #[inline]
    pub fn is_backed_up(&self) -> bool {
        self.backlog_bytes > MAX_BACKLOG_BYTES
            || self.pending.len() + self.deferred.len() > MAX_BACKLOG_OPERATIONS
    }

    pub fn unanswered(&self) -> impl Iterator<Item = &Pending> {
        self.pending.iter()
    }

    /// The operation that the next answer is for.
    #[inline]
    pub fn answered(&mut self) -> Option<Pending> {
        let pending = self.pending.pop_front()?;
        self.backlog_bytes -= pending.bytes as usize;
        rewind(&mut self.pending);
        if let Purpose::Write { entries, .. } = pending.purpose {
            self.reserved_entries -= u64::from(entries);
        }
        Some(pending)
    }

    /// Sets the next operation aside for a late answer.
    pub fn defer(&mut self) -> Option<()> {
        let pending = self.answered()?;
        self.deferred.insert(self.deferrals, pending);
        self.deferrals += 1;
        Some(())
    }

    pub fn answered_late(&mut self, number: u64) -> Option<Pending> {
        self.deferred.remove(&number)
    }

    /// Ends the attachment, and gives all that will never be answered.
    pub fn end(mut self) -> impl Iterator<Item = Pending> {
        self.ended.cancel();
        self.wake();
        self.deferred.into_values().chain(self.pending)
    }
}
