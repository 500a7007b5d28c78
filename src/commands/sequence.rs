//! Puts scripts' events in the order in which their statements ran. Each script has a stream of its
//! own, so they can arrive in another.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// A number is given up after this long, or with this many events behind it. Its script may have
/// lost its link.
const PATIENCE: Duration = Duration::from_secs(2);
const MOST_HELD: usize = 4096;

pub struct Sequence<T> {
    /// For each script: what has arrived, with the number of its statement if it has one.
    queues: Vec<VecDeque<(Option<u64>, T)>>,
    held: usize,
    next: u64,
    stuck_since: Option<Instant>,
}

impl<T> Sequence<T> {
    pub fn new(scripts: usize) -> Self {
        Self {
            queues: (0..scripts).map(|_| VecDeque::new()).collect(),
            held: 0,
            next: 1,
            stuck_since: None,
        }
    }

    /// Gives the event back if nothing can come before it.
    pub fn push(&mut self, script: usize, number: Option<u64>, event: T) -> Option<T> {
        if number.is_none() && self.queues[script].is_empty() {
            return Some(event);
        }
        self.held += 1;
        self.queues[script].push_back((number, event));
        None
    }

    /// The next event that is due. Once the streams `have_ended`, all are.
    pub fn pop(&mut self, now: impl Fn() -> Instant, have_ended: bool) -> Option<T> {
        if self.held == 0 {
            return None;
        }
        let fronts = self.queues.iter_mut().filter(|queue| !queue.is_empty());
        let first = fronts.min_by_key(|queue| queue[0].0)?;
        if let Some(number) = first[0].0 {
            let is_early = number > self.next && !have_ended && self.held < MOST_HELD;
            if is_early && now() < *self.stuck_since.get_or_insert_with(&now) + PATIENCE {
                return None;
            }
            (self.next, self.stuck_since) = (self.next.max(number.saturating_add(1)), None);
        }
        self.held -= 1;
        first.pop_front().map(|(_, event)| event)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn due(sequence: &mut Sequence<char>, now: Instant) -> String {
        std::iter::from_fn(|| sequence.pop(|| now, false)).collect()
    }

    #[test]
    fn an_event_waits_for_those_before_it_but_not_for_ever() {
        let (mut sequence, start) = (Sequence::new(2), Instant::now());
        assert_eq!(sequence.push(0, None, '-'), Some('-'));
        sequence.push(1, Some(2), 'b');
        sequence.push(1, None, '.');
        assert_eq!(due(&mut sequence, start), "");
        sequence.push(0, Some(1), 'a');
        sequence.push(0, Some(4), 'd');
        assert_eq!(due(&mut sequence, start), "ab.");
        assert_eq!(due(&mut sequence, start + PATIENCE), "d");
    }
}
