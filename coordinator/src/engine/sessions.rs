//! Each client's answers, kept in the order of its commands while instances answer in any order.

use std::{collections::VecDeque, mem, time::Duration};

use bytes::Bytes;
use redistinto_proto::wire::Answer;
use redistinto_store::prefetch;
use slab::Slab;

use crate::model::{Delivery, SessionId, Ticket, trim};

/// A session with this many answers outstanding waits before it sends more.
const MAX_OUTSTANDING: usize = 4096;

/// So does one that is owed this many bytes.
const MAX_OWED: usize = 4 << 20;

/// A session is woken when it has all its answers, so that a pipeline takes one write, or else
/// after this many.
const WAKE_AFTER: u32 = 256;

struct Awaited {
    delivery: Option<Delivery>,
    missing_parts: u32,
    owed: u32,
}

#[derive(Default)]
struct Queue {
    serial: u32,
    awaited: VecDeque<Awaited>,
    /// The position of the first of `awaited`. Positions wrap.
    first: u32,
    incomplete: u32,
    completed_since_wake: u32,
    owed: usize,
    is_woken: bool,
    /// It stays until no ticket names it.
    closed: bool,
    /// One command at a time is timed: its position, and when it came.
    timed: Option<(u32, Duration)>,
}

impl Queue {
    fn has_ready(&self) -> bool {
        self.awaited
            .front()
            .is_some_and(|first| first.missing_parts == 0)
    }

    #[inline]
    fn wake(&mut self, index: u32, woken: &mut Vec<u32>) {
        self.completed_since_wake = 0;
        if !mem::replace(&mut self.is_woken, true) {
            woken.push(index);
        }
    }
}

/// All sessions.
#[derive(Default)]
pub struct Sessions {
    queues: Slab<Queue>,
    serial: u32,
    owed: usize,
    /// The answers that are awaited or not taken.
    places: usize,
    awaiting: usize,
    woken: Vec<u32>,
}

impl Sessions {
    /// What an answer takes beside its value.
    pub const PLACE_BYTES: usize = size_of::<Awaited>();

    pub fn open(&mut self) -> SessionId {
        self.serial = self.serial.wrapping_add(1);
        let serial = self.serial;
        let index = self.queues.insert(Queue {
            serial,
            ..Queue::default()
        }) as u32;
        SessionId { index, serial }
    }

    pub fn close(&mut self, id: SessionId) {
        self.queues[id.index as usize].closed = true;
        self.remove_if_done(id.index);
    }

    pub fn is_open(&self, id: SessionId) -> bool {
        let queue = self.queues.get(id.index as usize);
        queue.is_some_and(|queue| queue.serial == id.serial && !queue.closed)
    }

    pub fn len(&self) -> usize {
        self.queues.len()
    }

    /// How many await an answer.
    pub fn awaiting(&self) -> usize {
        self.awaiting
    }

    #[inline]
    pub fn is_awaiting(&self, id: SessionId) -> bool {
        self.queues[id.index as usize].incomplete > 0
    }

    /// While memory `is_tight`, a session has one request at a time.
    #[inline]
    pub fn has_room(&self, id: SessionId, is_tight: bool) -> bool {
        let queue = &self.queues[id.index as usize];
        queue.awaited.len() < if is_tight { 1 } else { MAX_OUTSTANDING } && queue.owed < MAX_OWED
    }

    /// The most bytes that the values of a session's answers can have, until it takes them.
    #[inline]
    pub fn owed(&self, id: SessionId) -> usize {
        self.queues[id.index as usize].owed
    }

    /// The most memory that all answers can take, those of closed sessions too.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.owed + self.places * Self::PLACE_BYTES
    }

    /// Times the next command, unless one is being timed.
    pub fn time_next(&mut self, id: SessionId, now: Duration) {
        let queue = &mut self.queues[id.index as usize];
        let position = queue.first.wrapping_add(queue.awaited.len() as u32);
        queue.timed.get_or_insert((position, now));
    }

    /// Reserves the next place for an answer of `parts` parts and at most `owed` bytes.
    #[inline]
    pub fn reserve(&mut self, id: SessionId, parts: u32, owed: usize) -> Ticket {
        let queue = &mut self.queues[id.index as usize];
        let position = queue.first.wrapping_add(queue.awaited.len() as u32);
        queue.awaited.push_back(Awaited {
            delivery: None,
            missing_parts: parts,
            owed: owed as u32,
        });
        self.awaiting += usize::from(queue.incomplete == 0);
        queue.incomplete += 1;
        queue.owed += owed;
        self.owed += owed;
        self.places += 1;
        Ticket {
            session: id.index,
            position,
        }
    }

    /// Starts loading an answer's place into the processor's cache.
    #[inline]
    pub fn warm(&self, ticket: Ticket) {
        let queue = &self.queues[ticket.session as usize];
        let awaited = queue
            .awaited
            .get(ticket.position.wrapping_sub(queue.first) as usize);
        if let Some(awaited) = awaited {
            prefetch(&awaited.delivery);
            prefetch(&awaited.missing_parts);
        }
    }

    /// Adds an instance's part to an answer. Tells whether it was the last, which leaves the
    /// answer to be released.
    #[inline(always)]
    pub fn add_part(&mut self, ticket: Ticket, part: Answer) -> bool {
        let awaited = self.awaited(ticket);
        awaited.delivery = Some(Delivery::Answer(match awaited.delivery.take() {
            Some(Delivery::Answer(earlier)) => merge(earlier, part),
            _ => part,
        }));
        let last = awaited.missing_parts == 1;
        awaited.missing_parts -= u32::from(!last);
        last
    }

    /// Lets the session take an answer that has all its parts.
    #[inline]
    pub fn release(&mut self, ticket: Ticket) {
        self.awaited(ticket).missing_parts = 0;
        let queue = &mut self.queues[ticket.session as usize];
        queue.incomplete -= 1;
        self.awaiting -= usize::from(queue.incomplete == 0);
        queue.completed_since_wake += 1;
        if queue.closed {
            self.remove_if_done(ticket.session);
        } else if queue.incomplete == 0 || queue.completed_since_wake >= WAKE_AFTER {
            queue.wake(ticket.session, &mut self.woken);
        }
    }

    /// Queues an invalidation behind the answers that it may outdate. For a session that does not
    /// take them, they collapse into one for every key.
    pub fn invalidate(&mut self, id: SessionId, key: Option<Bytes>) {
        if !self.is_open(id) {
            return;
        }
        let queue = &self.queues[id.index as usize];
        let last = queue.awaited.back().and_then(|last| last.delivery.as_ref());
        if last == Some(&Delivery::Invalidation(None)) {
            return;
        }
        let key = key.filter(|_| queue.awaited.len() < 4 * MAX_OUTSTANDING);
        let ticket = self.reserve(id, 1, 0);
        self.awaited(ticket).delivery = Some(Delivery::Invalidation(key));
        self.release(ticket);
    }

    /// Hands over what is ready, in order. Gives when the timed command came, if it is there.
    #[inline]
    pub fn take(&mut self, id: SessionId, mut deliver: impl FnMut(Delivery)) -> Option<Duration> {
        let queue = &mut self.queues[id.index as usize];
        let first = queue.first;
        queue.is_woken = false;
        while queue.has_ready()
            && let Some(ready) = queue.awaited.pop_front()
        {
            queue.first = queue.first.wrapping_add(1);
            queue.owed -= ready.owed as usize;
            self.owed -= ready.owed as usize;
            self.places -= 1;
            ready.delivery.into_iter().for_each(&mut deliver);
        }
        trim(&mut queue.awaited);
        let taken = queue.first.wrapping_sub(first);
        let timed = queue
            .timed
            .take_if(|(position, _)| position.wrapping_sub(first) < taken);
        timed.map(|(_, since)| since)
    }

    pub fn wake(&mut self, id: SessionId) {
        if self.is_open(id) {
            self.queues[id.index as usize].wake(id.index, &mut self.woken);
        }
    }

    /// Wakes the sessions that have answers ready in front of a slow one.
    pub fn wake_ready(&mut self) {
        for (index, queue) in self.queues.iter_mut().filter(|(_, q)| q.has_ready()) {
            queue.wake(index as u32, &mut self.woken);
        }
    }

    /// Hands over the sessions that have news since they last took what was ready.
    #[inline]
    pub fn take_woken(&mut self, mut wake: impl FnMut(SessionId)) {
        for index in self.woken.drain(..) {
            if let Some(queue) = self.queues.get_mut(index as usize)
                && mem::take(&mut queue.is_woken)
            {
                let serial = queue.serial;
                wake(SessionId { index, serial });
            }
        }
    }

    #[inline]
    fn awaited(&mut self, ticket: Ticket) -> &mut Awaited {
        let queue = &mut self.queues[ticket.session as usize];
        &mut queue.awaited[ticket.position.wrapping_sub(queue.first) as usize]
    }

    fn remove_if_done(&mut self, index: u32) {
        if self.queues[index as usize].incomplete == 0 {
            let queue = self.queues.remove(index as usize);
            self.owed -= queue.owed;
            self.places -= queue.awaited.len();
        }
    }
}

/// Joins two instances' answers to one command. The first failure wins.
fn merge(earlier: Answer, later: Answer) -> Answer {
    match (earlier, later) {
        (failed @ Answer::Failed(_), _) | (_, failed @ Answer::Failed(_)) => failed,
        (Answer::Number(a), Answer::Number(b)) => Answer::Number(a.saturating_add(b)),
        (Answer::Keys(mut page), Answer::Keys(more)) => {
            page.keys.extend(more.keys);
            Answer::Keys(page)
        }
        (earlier, _) => earlier,
    }
}
