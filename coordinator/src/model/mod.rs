//! The plain values that the other layers pass between them.

mod allowance;
mod command;
mod findings;
mod fingerprint;
mod ids;
mod roster;
mod sharded;

use std::{collections::VecDeque, time::Duration};

use redistinto_proto::{Code, Error};

pub use self::{
    allowance::{Allowance, SMALL, TINY, share_is_spent},
    command::{Command, Delivery, footprint, is_blind},
    findings::Findings,
    fingerprint::{Fingerprint, Fingerprinter},
    ids::{Attachment, FencingToken, MemberId, ScriptId, SessionId, Ticket},
    roster::{Change, CopyRecord, Missed, Roster, Saved, ShardRecord},
    sharded::ShardedMap,
};

/// A map whose order depends on nothing but its history, so that a simulation replays. Its keys
/// must not be a client's to choose, unless it is given a secret seed.
pub type Map<K, V> = hashbrown::HashMap<K, V, foldhash::fast::FixedState>;

/// As [`Map`].
pub type Set<K> = hashbrown::HashSet<K, foldhash::fast::FixedState>;

/// How often the engine is given a tick. Silence is counted in ticks, not read from a clock, so that
/// a coordinator that was frozen itself does not blame its instances.
pub const TICK: Duration = Duration::from_millis(50);

/// The time, as both clocks have it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// For leases and time-outs. It never steps, and it counts a suspend.
    pub monotonic: Duration,
    /// The cluster's clock, while this coordinator leads.
    pub unix_millis: u64,
}

/// How many ticks make `duration`, rounded up.
pub fn ticks(duration: Duration) -> u32 {
    duration.div_duration_f64(TICK).ceil() as u32
}

pub fn no_instances() -> Error {
    Code::NoInstances
        .error("no instance is up; start one with `redistinto instance --name NAME --mount DIR`")
}

pub fn unasked() -> Error {
    Code::Internal.error("it answered what it was not asked")
}

/// Large tables that are of no more use. The runtime frees them, where that holds up nobody.
#[derive(Default)]
pub struct Litter(Vec<Box<dyn Send>>);

impl Litter {
    /// A table with few `entries` is freed here and now.
    pub fn throw(&mut self, entries: usize, table: impl Send + 'static) {
        if entries > 1024 {
            self.0.push(Box::new(table));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Has an empty queue start again at the front of its memory, which is still in the processor's
/// cache, and gives back what a burst made it grow.
#[inline]
pub fn rewind<T>(queue: &mut VecDeque<T>) {
    if queue.is_empty() {
        queue.clear();
        queue.shrink_to(4096);
    }
}

/// As [`rewind`], for a queue that each client has. An idle one keeps next to nothing.
#[inline]
pub fn trim<T>(queue: &mut VecDeque<T>) {
    const KEPT: usize = 16;
    if queue.is_empty() {
        queue.clear();
    }
    if queue.capacity() > KEPT.max(4 * queue.len()) {
        queue.shrink_to(KEPT.max(2 * queue.len()));
    }
}
