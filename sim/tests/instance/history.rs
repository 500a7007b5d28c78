//! The states that a key has been in, and how far a crash may take it back.

use redistinto_proto::wire::Value;

#[derive(Clone, Debug, PartialEq)]
pub struct Written {
    pub value: Value,
    /// The cluster's version when its bytes were written.
    pub version: u64,
}

#[derive(Debug)]
pub struct History {
    states: Vec<Option<Written>>,
    /// No earlier state may come back.
    durable: usize,
    /// The key may have lost its file, unless this state or a later one is durable.
    in_doubt_until: usize,
}

impl History {
    pub fn new(state: Option<Written>) -> Self {
        Self {
            states: vec![state],
            durable: 0,
            in_doubt_until: 0,
        }
    }

    pub fn push(&mut self, state: Option<Written>) {
        self.states.push(state);
    }

    pub fn doubt_file(&mut self) {
        self.push(self.present());
        self.in_doubt_until = self.latest();
    }

    pub fn present(&self) -> Option<Written> {
        self.states[self.latest()].clone()
    }

    pub fn latest(&self) -> usize {
        self.states.len() - 1
    }

    pub fn latest_removal(&self) -> usize {
        self.states.iter().rposition(Option::is_none).unwrap_or(0)
    }

    pub fn make_durable(&mut self, state: usize) {
        self.durable = self.durable.max(state);
    }

    /// The states that a crash may leave.
    pub fn allowed(&self) -> &[Option<Written>] {
        &self.states[self.durable..]
    }

    /// The allowed state that reads as `found` at the time `millis`.
    pub fn explain(&self, found: Option<&Value>, millis: u64) -> Option<Option<Written>> {
        if found.is_none() && self.durable < self.in_doubt_until {
            return Some(None);
        }
        let is_live = |it: &&Written| it.value.deadline.is_none_or(|deadline| deadline > millis);
        let mut live = (self.allowed().iter()).map(|state| state.as_ref().filter(is_live));
        let state = live.find(|state| state.map(|it| &it.value) == found)?;
        Some(state.cloned())
    }
}
