//! The records that are owed to the coordinator, packed as they arise.

use std::{collections::VecDeque, mem};

use bytes::Bytes;
use redistinto_proto::wire::{self, Answer, Effect, Record};
use redistinto_store::Value;

use crate::dump::Ticket;

/// A message ends with the record that takes it past this size.
const MESSAGE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(crate) struct Outbox {
    full: VecDeque<Bytes>,
    open: Vec<u8>,
    /// The size of the last message, as a guess at the next.
    last_size: usize,
    deferred: u64,
}

impl Outbox {
    #[inline]
    pub(crate) fn answer(&mut self, answer: &Answer, effect: Effect) {
        answer.pack(self.buffer(), effect);
    }

    #[inline]
    pub(crate) fn value(&mut self, value: Value<'_>, effect: Effect) {
        let deadline = value.deadline.map(|deadline| deadline.0);
        wire::put_value(self.buffer(), value.bytes, deadline, value.pinned, effect);
    }

    pub(crate) fn replaced(&mut self, key: &[u8]) {
        Record::Replaced(key).pack(self.buffer());
    }

    pub(crate) fn expired(&mut self, key: &[u8]) {
        Record::Expired(key).pack(self.buffer());
    }

    /// The ticket that the next deferred operation gets.
    pub(crate) fn next_ticket(&self) -> Ticket {
        Ticket(self.deferred)
    }

    pub(crate) fn defer(&mut self) {
        self.deferred += 1;
        Record::Deferred.pack(self.buffer());
    }

    pub(crate) fn late(&mut self, ticket: Ticket, answer: Answer) {
        Record::Late(ticket.0, answer).pack(self.buffer());
    }

    /// Whether there is a whole message to send.
    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.open.len() >= MESSAGE_BYTES || !self.full.is_empty()
    }

    /// The records for the next message, if there are any.
    pub(crate) fn take(&mut self) -> Option<Bytes> {
        self.full
            .pop_front()
            .or_else(|| (!self.open.is_empty()).then(|| self.seal()))
    }

    fn seal(&mut self) -> Bytes {
        self.last_size = self.open.len().min(MESSAGE_BYTES);
        mem::take(&mut self.open).into()
    }

    #[inline]
    fn buffer(&mut self) -> &mut Vec<u8> {
        if self.open.len() >= MESSAGE_BYTES {
            let message = self.seal();
            self.full.push_back(message);
        }
        if self.open.is_empty() {
            self.open
                .reserve(self.last_size.max(128).next_power_of_two());
        }
        &mut self.open
    }
}
