//! The queues at keys' gates.
//!
//! A request that takes several steps joins the queues of all its keys at once, so no two can wait
//! for each other. It *enters* when it is first in all, and nobody else touches those keys until it
//! leaves. A plain request queues only if it finds a queue, and leaves as it passes.

use std::collections::VecDeque;

use crate::model::{Fingerprint, Map, SessionId};

/// A session that does not come back for so many ticks loses its place, unless it has entered. So a
/// client that has stopped reading holds up nobody.
const PATIENCE_TICKS: u32 = 4;

struct Place {
    keys: Vec<Fingerprint>,
    /// In how many of their queues it is not first.
    behind: usize,
    /// Whether it was taken to enter, and not to pass.
    is_for_entry: bool,
    /// Once it has entered, how many have so far.
    entry: Option<u64>,
    age: u32,
}

/// A request on all keys, which waits until nobody is inside any gate.
struct Barrier {
    session: SessionId,
    /// How many had entered when it came, and how many of those are still inside. Others may enter
    /// until there are none, so that a slow one holds up only the barrier.
    entries: u64,
    inside: usize,
    age: u32,
}

#[derive(Default)]
pub struct Queues {
    by_key: Map<Fingerprint, VecDeque<SessionId>>,
    places: Map<SessionId, Place>,
    barriers: Vec<Barrier>,
    entries: u64,
    inside: usize,
    /// Those that may get further now.
    pub woken: Vec<SessionId>,
}

impl Queues {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.places.is_empty() && self.barriers.is_empty()
    }

    fn is_inside(&self, session: SessionId) -> bool {
        self.places
            .get(&session)
            .is_some_and(|it| it.entry.is_some())
    }

    /// Whether a plain request may touch these keys now. If not, it has a place in a queue.
    pub fn pass(
        &mut self,
        session: SessionId,
        keys: impl Iterator<Item = Fingerprint> + Clone,
    ) -> bool {
        let is_first = |key| {
            self.by_key
                .get(&key)
                .is_none_or(|queue| queue[0] == session)
        };
        if keys.clone().all(is_first) {
            self.step_aside(session);
            return true;
        }
        // At first it leaves its free keys to others. If it then finds one taken, it queues for all.
        let has_waited = self.places.get(&session).is_some_and(|it| it.behind == 0);
        if has_waited {
            self.step_aside(session);
        }
        let wanted = Vec::from_iter(keys.filter(|key| has_waited || self.by_key.contains_key(key)));
        self.join(session, wanted.into_iter());
        false
    }

    /// Whether a request on all keys may run now.
    pub fn pass_all(&mut self, session: SessionId) -> bool {
        let (entries, inside, age) = (self.entries, self.inside, 0);
        match self.barriers.iter_mut().find(|it| it.session == session) {
            _ if inside == 0 => self.leave(session),
            Some(barrier) => barrier.age = 0,
            None => self.barriers.push(Barrier {
                session,
                entries,
                inside,
                age,
            }),
        }
        inside == 0
    }

    /// Whether the session has these keys to itself. If not, it has a place in their queues.
    pub fn enter(&mut self, session: SessionId, keys: impl Iterator<Item = Fingerprint>) -> bool {
        // A plain request that was given up may have left a place, which is for other keys.
        if !self.places.get(&session).is_some_and(|it| it.is_for_entry) {
            self.leave(session);
        }
        let is_barred = self.barriers.iter().any(|it| it.inside == 0);
        let entry = self.entries + 1;
        let place = self.join(session, keys);
        place.is_for_entry = true;
        if place.entry.is_none() && place.behind == 0 && !is_barred {
            place.entry = Some(entry);
            (self.entries, self.inside) = (entry, self.inside + 1);
            return true;
        }
        place.entry.is_some()
    }

    fn join(&mut self, session: SessionId, keys: impl Iterator<Item = Fingerprint>) -> &mut Place {
        let place = self.places.entry(session).or_insert_with(|| {
            let (mut joined, mut behind) = (Vec::new(), 0);
            for key in keys {
                let queue = self.by_key.entry(key).or_default();
                if queue.back() != Some(&session) {
                    behind += usize::from(!queue.is_empty());
                    queue.push_back(session);
                    joined.push(key);
                }
            }
            Place {
                keys: joined,
                behind,
                is_for_entry: false,
                entry: None,
                age: 0,
            }
        });
        place.age = 0;
        place
    }

    /// Gives up the session's place, unless it has entered.
    pub fn step_aside(&mut self, session: SessionId) {
        if !self.is_inside(session) {
            self.leave(session);
        }
    }

    pub fn leave(&mut self, session: SessionId) {
        if self
            .barriers
            .extract_if(.., |it| it.session == session)
            .count()
            > 0
        {
            let barred = self.places.iter().filter(|(_, it)| it.behind == 0);
            self.woken.extend(barred.map(|(session, _)| session));
        }
        let Some(place) = self.places.remove(&session) else {
            return;
        };
        place
            .keys
            .iter()
            .for_each(|key| self.dequeue(*key, session));
        if let Some(entry) = place.entry {
            self.inside -= 1;
            for barrier in &mut self.barriers {
                barrier.inside -= usize::from(entry <= barrier.entries);
                self.woken
                    .extend((self.inside == 0).then_some(barrier.session));
            }
        }
        if self.places.is_empty() {
            self.by_key.shrink_to(1024);
        }
    }

    fn dequeue(&mut self, key: Fingerprint, session: SessionId) {
        let Some(queue) = self.by_key.get_mut(&key) else {
            return;
        };
        if queue[0] != session {
            return queue.retain(|other| *other != session);
        }
        queue.pop_front();
        match queue
            .front()
            .and_then(|next| Some((*next, self.places.get_mut(next)?)))
        {
            Some((next, place)) => {
                place.behind -= 1;
                self.woken.extend((place.behind == 0).then_some(next));
            }
            None => _ = self.by_key.remove(&key),
        }
    }

    pub fn tick(&mut self) {
        let waiting = self
            .places
            .iter_mut()
            .filter(|(_, it)| it.entry.is_none() && it.behind == 0);
        let barriers = self.barriers.iter_mut().map(|it| (it.session, &mut it.age));
        let ages = waiting
            .map(|(session, it)| (*session, &mut it.age))
            .chain(barriers);
        let absent = Vec::from_iter(ages.filter_map(|(session, age)| {
            *age += 1;
            (*age > PATIENCE_TICKS).then_some(session)
        }));
        absent
            .into_iter()
            .for_each(|session| self.step_aside(session));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn session(index: u32) -> SessionId {
        SessionId { index, serial: 0 }
    }

    const A: SessionId = session(0);
    const B: SessionId = session(1);
    const C: SessionId = session(2);

    fn keys(names: &str) -> impl Iterator<Item = Fingerprint> + Clone {
        names.bytes().map(|name| Fingerprint::new(name.into(), 0))
    }

    #[test]
    fn the_first_to_come_is_served_first() {
        let mut queues = Queues::default();
        assert!(queues.enter(A, keys("xx")));
        assert!(queues.pass(B, keys("y")) && !queues.pass(B, keys("xy")));
        assert!(queues.enter(C, keys("y")));
        queues.leave(A);
        assert_eq!(queues.woken, [B]);
        assert!(!queues.pass(B, keys("xy")) && !queues.enter(A, keys("x")));
        queues.leave(C);
        assert!(!queues.enter(C, keys("y")) && queues.pass(B, keys("xy")));
        assert!(queues.enter(A, keys("x")) && queues.enter(C, keys("y")));
    }

    #[test]
    fn a_place_that_was_given_up_is_no_way_in() {
        let mut queues = Queues::default();
        assert!(queues.enter(A, keys("x")) && !queues.pass(B, keys("x")));
        queues.leave(A);
        assert!(queues.enter(B, keys("y")));
        assert!(!queues.pass(C, keys("y")) && queues.pass(A, keys("x")));
    }

    #[test]
    fn a_barrier_bars_others_only_once_those_before_it_have_left() {
        let mut queues = Queues::default();
        assert!(queues.enter(A, keys("x")) && !queues.pass_all(B));
        assert!(queues.enter(C, keys("y")));
        queues.leave(A);
        assert!(!queues.enter(A, keys("x")) && !queues.pass_all(B));
        queues.leave(C);
        assert!(queues.pass_all(B) && queues.enter(A, keys("x")));
        assert_eq!(queues.woken, [B, A]);
    }

    #[test]
    fn one_that_does_not_come_back_loses_its_place() {
        let mut queues = Queues::default();
        assert!(queues.enter(A, keys("x")) && !queues.pass(B, keys("x")));
        (0..=PATIENCE_TICKS).for_each(|_| queues.tick());
        assert!(!queues.pass(C, keys("x")));
        queues.leave(A);
        assert!(!queues.pass(C, keys("x")));
        (0..=PATIENCE_TICKS).for_each(|_| queues.tick());
        assert!(queues.pass(C, keys("x")) && queues.is_empty());
    }
}
