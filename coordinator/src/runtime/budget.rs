//! The one account of the memory that clients make the coordinator hold.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redistinto_proto::Error;

use crate::model::{Allowance, share_is_spent};

/// How long a client may leave a message unread or unfinished while others lack room.
pub const STALL_LIMIT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Budget(Arc<Account>);

struct Account {
    allowance: Allowance,
    used: AtomicUsize,
    seats: AtomicUsize,
    refused_at: Mutex<Option<Instant>>,
}

/// What wants a seat. The later ones find room for longer, so that an open connection can still
/// make a call, and an operator can still end one.
#[derive(Clone, Copy)]
pub enum Rank {
    Connection,
    ClientCall,
    OperatorCall,
}

impl Budget {
    pub fn new(allowance: Allowance) -> Self {
        Self(Arc::new(Account {
            allowance,
            used: AtomicUsize::new(0),
            seats: AtomicUsize::new(0),
            refused_at: Mutex::new(None),
        }))
    }

    /// An account apart, which refuses nothing.
    pub fn unlimited() -> Self {
        Self::new(Allowance::new(usize::MAX as u64 / 8, 0))
    }

    /// The bytes of requests and replies, in the fronts and in the engine.
    #[inline]
    pub fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }

    /// Whether a client that has `own` bytes waiting, which are charged, may go on.
    #[inline]
    pub fn has_room(&self, own: usize) -> bool {
        self.0.allowance.fits(self.used(), own)
    }

    /// Refuses a client that would have `own` bytes waiting, of which `more` are not charged.
    pub fn check(&self, own: usize, more: usize) -> Result<(), Error> {
        match self.0.allowance.fits(self.used() + more, own) {
            true => Ok(()),
            false => Err(self.refuse()),
        }
    }

    pub fn refuse(&self) -> Error {
        *self.0.refused_at.lock() = Some(Instant::now());
        self.0.allowance.refusal()
    }

    /// Whether clients are being refused, so that those who stall must make way.
    pub fn is_pressed(&self) -> bool {
        (self.0.refused_at.lock()).is_some_and(|at| at.elapsed() < STALL_LIMIT)
    }

    pub fn charge(&self) -> Charge {
        Charge {
            budget: self.clone(),
            bytes: 0,
        }
    }

    /// Charges for what an open connection or call takes even while it is idle.
    pub fn seat(&self, bytes: usize, rank: Rank) -> Result<Seat, Error> {
        let kept_back = (Rank::OperatorCall as usize - rank as usize) << 17;
        let taken = self.0.seats.fetch_add(bytes, Relaxed) + bytes;
        let seat = Seat(self.clone(), bytes);
        match taken + kept_back <= self.0.allowance.seats {
            true => Ok(seat),
            false => Err(share_is_spent("open connections and calls")),
        }
    }
}

/// It is given back when it is dropped.
pub struct Seat(Budget, usize);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.0.seats.fetch_sub(self.1, Relaxed);
    }
}

/// Bytes of requests or replies, which are given back when it is dropped.
pub struct Charge {
    budget: Budget,
    bytes: usize,
}

impl Charge {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Charges for what is held already.
    #[inline]
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            (self.budget.0.used).fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
            self.bytes = bytes;
        }
    }

    /// Charges for so many more, if there is room.
    pub fn grow(&mut self, more: usize) -> Result<(), Error> {
        self.budget.check(self.bytes + more, more)?;
        self.set(self.bytes + more);
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
