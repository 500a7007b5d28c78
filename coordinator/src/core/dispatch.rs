//! When the operations that are queued for instances leave.
//!
//! A batch costs its two ends as much as dozens of operations do. So while several clients are at
//! work, those whose requests have already arrived get their turn first. Nothing waits for a timer,
//! or for a request that is still to come, and a lone client's operations leave at once.

use std::task::{Poll, Waker};

use super::Core;

/// The most times that operations stay for other clients' turns.
const MAX_STAYS: u32 = 4;

/// With this many, more would save little, and would leave the instances idle for longer.
const ENOUGH_OPERATIONS: u32 = 1024;

#[derive(Default)]
pub struct Dispatch {
    /// The operations that are queued, and how many of them were when they last stayed.
    queued: u32,
    seen: u32,
    stays: u32,
    waker: Option<Waker>,
}

impl Dispatch {
    #[inline]
    pub fn note_operation(&mut self) {
        self.queued = self.queued.saturating_add(1);
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

impl Core {
    /// Lets the queued operations leave, and has `waker` woken when there are new ones. If it is
    /// ready instead, they stay: call again once the clients with input have had their turn.
    pub fn poll_dispatch(&mut self, waker: &Waker) -> Poll<()> {
        let dispatch = &mut self.dispatch;
        if self.sessions.awaiting() > 1
            && (dispatch.seen + 1..ENOUGH_OPERATIONS).contains(&dispatch.queued)
            && dispatch.stays < MAX_STAYS
        {
            dispatch.seen = dispatch.queued;
            dispatch.stays += 1;
            return Poll::Ready(());
        }
        *dispatch = Dispatch {
            waker: Some(waker.clone()),
            ..Dispatch::default()
        };
        let links = self.members.links().filter(|link| link.has_unsent());
        links.for_each(|link| link.wake());
        Poll::Pending
    }
}
