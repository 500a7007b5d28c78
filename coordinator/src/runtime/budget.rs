//! The bytes that all clients together may have waiting in the coordinator.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redistinto_proto::Error;

use crate::model::{SMALL, over_budget};

/// How long a client may leave a message unread or unfinished while others lack room.
pub const STALL_LIMIT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Budget {
    used: Arc<AtomicUsize>,
    refused_at: Arc<Mutex<Option<Instant>>>,
    limit: usize,
}

impl Budget {
    pub fn new(limit: u64) -> Self {
        Self {
            used: Arc::default(),
            refused_at: Arc::default(),
            limit: limit as usize,
        }
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn check(&self) -> Result<(), Error> {
        if self.used() < self.limit {
            return Ok(());
        }
        self.note_refusal();
        Err(over_budget(self.limit as u64))
    }

    pub(super) fn note_refusal(&self) {
        *self.refused_at.lock() = Some(Instant::now());
    }

    pub fn charge(&self) -> Charge {
        Charge {
            budget: self.clone(),
            bytes: 0,
        }
    }
}

/// One client's share, which is given back when it is dropped.
pub struct Charge {
    budget: Budget,
    bytes: usize,
}

impl Charge {
    /// Counts in steps of [`SMALL`], so that ordinary traffic never touches the shared counter.
    #[inline]
    pub fn set(&mut self, bytes: usize) {
        let bytes = bytes - bytes % SMALL;
        if bytes != self.bytes {
            self.budget
                .used
                .fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
            self.bytes = bytes;
        }
    }

    #[inline]
    pub fn is_large(&self) -> bool {
        self.bytes > 0
    }

    /// Whether it holds more than a little while clients are being refused. The charges alone do
    /// not tell, since answers that are still owed count towards a refusal too.
    pub fn stands_in_the_way(&self) -> bool {
        let is_recent = |at: Instant| at.elapsed() < STALL_LIMIT;
        self.is_large() && self.budget.refused_at.lock().is_some_and(is_recent)
    }

    /// Refuses a client that has more than a little waiting while the budget is spent.
    #[inline]
    pub fn check(&self) -> Result<(), Error> {
        if self.bytes == 0 {
            Ok(())
        } else {
            self.budget.check()
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
