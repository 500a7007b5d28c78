//! What all machines and clients share.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use crate::{
    executor::now,
    history::{Action, Call, History, Key, Outcome, Span},
    metadata::Etcd,
    network::Network,
    setup::Setup,
};

pub struct Surroundings {
    pub setup: Setup,
    pub network: Network,
    pub etcd: Etcd,
    pub history: RefCell<History>,
    serial: Cell<u64>,
}

impl Surroundings {
    pub fn new(setup: Setup) -> Self {
        Self {
            setup,
            network: Network::default(),
            etcd: Etcd::default(),
            history: RefCell::default(),
            serial: Cell::new(0),
        }
    }

    /// A number that is higher than all before it.
    pub fn next_number(&self) -> u64 {
        self.serial.replace(self.serial.get() + 1) + 1
    }

    /// Records a request that was sent at `from` and has ended now.
    pub fn record(
        &self,
        client: usize,
        from: Duration,
        steps: impl IntoIterator<Item = (Key, Action, Outcome)>,
    ) {
        self.record_span(client, Span::new(from, now()), steps);
    }

    pub fn record_span(
        &self,
        client: usize,
        span: Span,
        steps: impl IntoIterator<Item = (Key, Action, Outcome)>,
    ) {
        let request = self.next_number();
        let calls = &mut self.history.borrow_mut().calls;
        let first = calls.len();
        for (key, action, outcome) in steps {
            // A step on another key may replace this one's value.
            match calls[first..].last_mut().filter(|call| call.key == key) {
                Some(call) => call.steps.push((action, outcome)),
                None => calls.push(Call {
                    client,
                    request,
                    span,
                    key,
                    steps: vec![(action, outcome)],
                }),
            }
        }
    }
}
