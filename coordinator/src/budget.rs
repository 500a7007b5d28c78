//! The bytes that all clients together may have waiting in the coordinator.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use redistinto_proto::{Code, Error};

/// Each client may always have this much waiting, so that others' excess does not stop it.
pub const SMALL: usize = 64 << 10;

#[derive(Clone)]
pub struct Budget {
    used: Arc<AtomicUsize>,
    limit: usize,
}

impl Budget {
    pub fn new(limit: u64) -> Self {
        Self {
            used: Arc::default(),
            limit: limit as usize,
        }
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Refuses once the charges and `promised` further bytes have reached the limit.
    pub fn check(&self, promised: usize) -> Result<(), Error> {
        if self.used() + promised < self.limit {
            return Ok(());
        }
        Err(Code::Busy.error(format!(
            "clients have {} bytes waiting, which is the limit; try again, or see --max-queued-bytes",
            self.limit
        )))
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

    /// Refuses a client that has more than a little waiting while the budget is spent.
    #[inline]
    pub fn check(&self) -> Result<(), Error> {
        if self.bytes == 0 {
            Ok(())
        } else {
            self.budget.check(0)
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
