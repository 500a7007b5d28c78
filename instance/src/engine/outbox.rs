//! What is owed to the coordinator. Records are packed as they arise.

use std::{collections::VecDeque, mem};

use prost::Message;
use redistinto_proto::{
    Error,
    link::v2::{Answers, from_instance::Kind},
    v1,
    wire::{self, Answer, Effect, Record},
};
use redistinto_store::Value;

use crate::persistence::{Outcome, Request, Ticket};

/// A message ends with the record that takes it past this size.
const MESSAGE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Outbox {
    full: VecDeque<Kind>,
    open: Vec<u8>,
    /// The size of the last message, as a guess at the next.
    last_size: usize,
    deferred: u64,
}

impl Outbox {
    #[inline]
    pub(super) fn answer(&mut self, answer: &Answer, effect: Effect) {
        answer.pack(self.buffer(), effect);
    }

    #[inline]
    pub(super) fn value(&mut self, value: Value<'_>, effect: Effect) {
        let deadline = value.deadline.map(|deadline| deadline.0);
        wire::put_value(self.buffer(), value.bytes, deadline, value.pinned, effect);
    }

    pub(super) fn replaced(&mut self, key: &[u8]) {
        Record::Replaced(key).pack(self.buffer());
    }

    pub(super) fn expired(&mut self, key: &[u8]) {
        Record::Expired(key).pack(self.buffer());
    }

    /// Makes a request of the disk, and answers or defers it.
    pub(super) fn request(&mut self, ask: impl FnOnce(Ticket) -> Request) {
        match ask(Ticket(self.deferred)).transpose() {
            Some(outcome) => self.outcome(outcome.map(Outcome::Number)),
            None => {
                self.deferred += 1;
                Record::Deferred.pack(self.buffer());
            }
        }
    }

    /// Answers the oldest operation.
    pub(super) fn outcome(&mut self, outcome: Result<Outcome, Error>) {
        self.answer(&answer_of(outcome), Effect::default());
    }

    pub(super) fn late(&mut self, ticket: Ticket, outcome: Result<Outcome, Error>) {
        Record::Late(ticket.0, answer_of(outcome)).pack(self.buffer());
    }

    /// Queues a message behind the records so far.
    pub(super) fn send(&mut self, message: Kind) {
        if !self.open.is_empty() {
            self.seal();
        }
        self.full.push_back(message);
    }

    /// Queues the records so far, even none, so that the store's figures are sent.
    pub(super) fn seal(&mut self) {
        self.last_size = self.open.len().min(MESSAGE_BYTES);
        self.full.push_back(Kind::Answers(Answers {
            records: mem::take(&mut self.open).into(),
            usage: None,
        }));
    }

    /// Whether there is a whole message to send.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.open.len() >= MESSAGE_BYTES || !self.full.is_empty()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty() && self.full.is_empty()
    }

    /// The next message. Answers still lack the store's figures.
    pub(super) fn take(&mut self) -> Option<Kind> {
        if self.full.is_empty() && !self.open.is_empty() {
            self.seal();
        }
        self.full.pop_front()
    }

    #[inline]
    fn buffer(&mut self) -> &mut Vec<u8> {
        if self.open.len() >= MESSAGE_BYTES {
            self.seal();
        }
        if self.open.is_empty() {
            self.open
                .reserve(self.last_size.max(128).next_power_of_two());
        }
        &mut self.open
    }
}

fn answer_of(outcome: Result<Outcome, Error>) -> Answer {
    match outcome {
        Ok(Outcome::Number(number)) => Answer::Number(number),
        Ok(Outcome::Dumped(tally)) => {
            let report = v1::Dumped {
                name: String::new(),
                written: tally.written,
                removed: tally.removed,
            };
            Answer::Value(wire::Value {
                data: report.encode_to_vec().into(),
                ..wire::Value::default()
            })
        }
        Ok(Outcome::Message(data)) => Answer::Value(wire::Value {
            data,
            ..wire::Value::default()
        }),
        Err(error) => error.into(),
    }
}
