//! The plain values that the other layers pass between them.

mod command;
mod fingerprint;
mod ids;
mod roster;

use std::time::Duration;

use redistinto_proto::{Code, Error};

pub use self::{
    command::{Command, Delivery},
    fingerprint::{Fingerprint, Fingerprinter},
    ids::{Attachment, FencingToken, MemberId, ScriptId, SessionId, Ticket},
    roster::{Change, Missed, Roster, Saved},
};

/// A map whose order depends on nothing but its history, so that a simulation replays. Its keys
/// must not be a client's to choose, unless it is given a secret seed.
pub type Map<K, V> = hashbrown::HashMap<K, V, foldhash::fast::FixedState>;

/// As [`Map`].
pub type Set<K> = hashbrown::HashSet<K, foldhash::fast::FixedState>;

/// How often the engine is given a tick. Silence is counted in ticks, not read from a clock, so that
/// a coordinator that was frozen itself does not blame its instances.
pub const TICK: Duration = Duration::from_millis(50);

/// Each client may always have this many bytes waiting, so that others' excess does not stop it.
pub const SMALL: usize = 64 << 10;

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

pub fn over_budget(limit: u64) -> Error {
    Code::Busy.error(format!(
        "clients have {limit} bytes waiting, which is the limit; try again, or see --max-queued-bytes"
    ))
}

/// Has an empty queue start again at the front of its memory, which is still in the processor's
/// cache, and gives back what a burst made it grow.
#[inline]
pub fn rewind<T>(queue: &mut std::collections::VecDeque<T>) {
    if queue.is_empty() {
        queue.clear();
        queue.shrink_to(4096);
    }
}
