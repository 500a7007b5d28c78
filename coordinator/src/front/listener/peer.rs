//! What a connection's calls know of its other end.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    task::Waker,
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use slab::Slab;
use tokio::time::{Instant, sleep};
use tracing::warn;

use crate::runtime::{Budget, STALL_LIMIT};

pub struct Peer {
    pub address: SocketAddr,
    /// The option that its connection is beyond, if any. It then soon ends, unless it turns out to
    /// be an instance's. So clients cannot keep an instance from rejoining.
    pub is_beyond: Option<&'static str>,
    is_instance: AtomicBool,
    reads: AtomicU32,
    is_dropped: AtomicBool,
    connection: AtomicWaker,
    waits: Mutex<Waits>,
}

/// Since when memory has been held for each thing that the peer has yet to read or to send.
#[derive(Default)]
struct Waits {
    since: Slab<Instant>,
    is_watched: bool,
}

/// It lasts until the peer has done its part.
pub struct Wait(Arc<Peer>, usize);

impl Drop for Wait {
    fn drop(&mut self) {
        self.0.waits.lock().since.remove(self.1);
    }
}

impl Peer {
    pub fn new(address: SocketAddr, is_beyond: Option<&'static str>) -> Arc<Self> {
        Arc::new(Self {
            address,
            is_beyond,
            is_instance: AtomicBool::new(false),
            reads: AtomicU32::new(0),
            is_dropped: AtomicBool::new(false),
            connection: AtomicWaker::new(),
            waits: Mutex::default(),
        })
    }

    pub fn note_instance(&self) {
        self.is_instance.store(true, Relaxed);
    }

    pub(super) fn is_instance(&self) -> bool {
        self.is_instance.load(Relaxed)
    }

    #[inline]
    pub(super) fn note_input(&self) {
        self.reads
            .store(self.reads.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// Each call of it tells whether anything has come since the last.
    pub fn pulse(self: Arc<Self>) -> impl FnMut() -> bool {
        let mut seen = self.reads.load(Relaxed);
        move || std::mem::replace(&mut seen, self.reads.load(Relaxed)) != seen
    }

    /// Begins to wait for the peer. If that lasts while others lack room, it is dropped.
    pub fn wait(self: &Arc<Self>, budget: &Budget) -> Wait {
        let mut waits = self.waits.lock();
        if !std::mem::replace(&mut waits.is_watched, true) {
            tokio::spawn(self.clone().watch(budget.clone()));
        }
        Wait(self.clone(), waits.since.insert(Instant::now()))
    }

    async fn watch(self: Arc<Self>, budget: Budget) {
        loop {
            sleep(STALL_LIMIT / 5).await;
            let mut waits = self.waits.lock();
            let Some(oldest) = waits.since.iter().map(|(_, since)| *since).min() else {
                return *waits = Waits::default();
            };
            if oldest.elapsed() >= STALL_LIMIT && budget.is_pressed() {
                break;
            }
        }
        warn!(peer = %self.address, "dropping a client that stalls while others lack room");
        self.is_dropped.store(true, Relaxed);
        self.connection.wake();
    }

    /// For a connection that is about to sleep: fails if it has been dropped, or wakes it then.
    pub(super) fn check(&self, waker: &Waker) -> io::Result<()> {
        self.connection.register(waker);
        match self.is_dropped.load(Relaxed) {
            true => Err(io::ErrorKind::TimedOut.into()),
            false => Ok(()),
        }
    }
}
