//! How many connections the ports may have, so that they never take the last file descriptors.

use std::sync::Arc;

use rustix::process::{Resource, getrlimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tracing::warn;

use crate::{
    runtime::{Budget, Rank, Seat},
    settings::Settings,
};

/// Descriptors for the data folder, etcd, logs and the runtime.
const KEPT_BACK: usize = 64;

/// Connections that each port can have, whatever the other ports take.
const ASSURED: usize = 8;

/// The most connections of one port beyond the cap: two for each instance, and some that are in
/// the course of being refused.
const MAX_SURPLUS: usize = 2 * 256 + 64;

/// The most of those that have yet to turn out to be an instance's, since none is charged for.
const MAX_ON_PROBATION: usize = 128;

/// The descriptors that the ports share.
pub struct Descriptors {
    shared: Arc<Semaphore>,
    surplus: usize,
}

impl Descriptors {
    /// Lowers `--max-connections` to what the limit on open files allows.
    pub fn divide(config: &mut Settings) -> Self {
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let files = files.min(1 << 28) as usize;
        let ports = 1 + (config.resp_listen.iter().chain(&config.http_listen)).count();
        let surplus = (files / 16).clamp(4, MAX_SURPLUS);
        let kept_back = KEPT_BACK.min(files / 4) + config.other_descriptors.min(files);
        let shared = files.saturating_sub(kept_back + ports * (surplus + ASSURED));
        let (wanted, possible) = (&mut config.config.limits.max_connections, shared + ASSURED);
        if *wanted > possible {
            warn!(
                "--max-connections is lowered from {wanted} to {possible}, because this process \
                 may open only {files} files; raise that with `ulimit -n` or LimitNOFILE"
            );
            *wanted = possible;
        }
        let shared = Arc::new(Semaphore::new(shared));
        Self { shared, surplus }
    }

    pub(super) fn places(&self, max_connections: usize, bytes_each: usize) -> Places {
        let semaphore = |permits| Arc::new(Semaphore::new(permits));
        Places {
            assured: semaphore(max_connections.min(ASSURED)),
            further: semaphore(max_connections.saturating_sub(ASSURED)),
            shared: self.shared.clone(),
            surplus: semaphore(self.surplus),
            probation: semaphore(MAX_ON_PROBATION),
            bytes_each,
        }
    }
}

/// Those of one port.
pub(super) struct Places {
    assured: Arc<Semaphore>,
    further: Arc<Semaphore>,
    shared: Arc<Semaphore>,
    surplus: Arc<Semaphore>,
    probation: Arc<Semaphore>,
    bytes_each: usize,
}

/// It is free again when it is dropped.
pub(super) struct Place {
    _own: OwnedSemaphorePermit,
    _shared: Option<(OwnedSemaphorePermit, Seat)>,
    pub probation: Option<OwnedSemaphorePermit>,
}

impl Place {
    fn among(own: &Arc<Semaphore>) -> Option<Self> {
        Some(Self {
            _own: own.clone().try_acquire_owned().ok()?,
            _shared: None,
            probation: None,
        })
    }
}

impl Places {
    /// A place, or else the option that allows no more.
    pub fn take(&self, budget: &Budget) -> Result<Place, &'static str> {
        if let Some(place) = Place::among(&self.assured) {
            return Ok(place);
        }
        let permits = Place::among(&self.further).zip(self.shared.clone().try_acquire_owned().ok());
        let (mut place, shared) = permits.ok_or("--max-connections")?;
        let seat = budget.seat(self.bytes_each, Rank::Connection);
        place._shared = Some((shared, seat.or(Err("--max-queued-bytes"))?));
        Ok(place)
    }

    pub fn take_surplus(&self) -> Option<Place> {
        let probation = Some(self.probation.clone().try_acquire_owned().ok()?);
        Place::among(&self.surplus).map(|place| Place { probation, ..place })
    }
}
