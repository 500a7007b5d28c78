//! What is owed to the coordinator. Records are packed as they arise, and a message leaves once the
//! log has all that it shows.

use std::{collections::VecDeque, mem};

use bytes::Bytes;
use prost::Message;
use redistinto_proto::{
    Code, Error,
    link::{
        memory::MemoryBound,
        v2::{Answers, Explained, Unit, from_instance::Kind},
    },
    v1,
    wire::{self, Answer, Effect, Record, Records},
};
use redistinto_store::{KeyHash, Store, Value};

use crate::persistence::{Doubt, Outcome, Request, Ticket};

/// A message ends with the request that takes it past this size.
const MESSAGE_BYTES: usize = 256 << 10;
/// Operations wait while this much waits for the log.
const MAX_HELD_BYTES: usize = 16 << 20;

/// The number of an answer in its message, and its key. A change to all keys has none.
type Subject = (u32, Option<KeyHash>);

struct Sealed {
    message: Kind,
    /// What the log must have released before it leaves.
    mark: u64,
    weight: usize,
    subjects: Vec<Subject>,
}

#[derive(Default)]
pub(super) struct Outbox {
    sealed: VecDeque<Sealed>,
    sealed_bytes: usize,
    released: u64,
    open: Vec<u8>,
    answers: u32,
    explained: Vec<Explained>,
    /// How far those bring the open message towards being full.
    explained_bytes: usize,
    /// Kept only if a failure of the log can put answers in doubt.
    subjects: Vec<Subject>,
    /// The size of the last message, as a guess at the next.
    last_size: usize,
    deferred: u64,
    /// Packed reports of values that have left the store, and may still be on disk.
    withheld: Vec<u8>,
}

impl Outbox {
    #[inline]
    pub(super) fn answer(&mut self, answer: &Answer, effect: Effect) {
        self.answers += 1;
        answer.pack(self.buffer(), effect);
    }

    #[inline]
    pub(super) fn value(&mut self, value: Value<'_>, effect: Effect) {
        self.answers += 1;
        let deadline = value.deadline.map(|deadline| deadline.0);
        wire::put_value(self.buffer(), value.bytes, deadline, value.pinned, effect);
    }

    /// The answer that was just packed shows this key, or changes all.
    pub(super) fn note_subject(&mut self, key: Option<KeyHash>) {
        self.subjects.push((self.answers, key));
    }

    /// Explains the answer that was just packed.
    pub(super) fn explain(&mut self, explained: Explained) {
        self.explained_bytes += explained.encoded_len();
        self.explained.push(explained);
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

    /// Queues a message behind those that are sealed.
    pub(super) fn send(&mut self, message: Kind) {
        self.push(message, 0, Vec::new());
    }

    /// Tells the coordinator where the answers of a new role begin.
    pub(super) fn take_role(&mut self) {
        self.deferred = 0;
        self.send(Kind::RoleTaken(true));
    }

    /// Queues a message ahead of those that wait for the log, so that it holds up no round.
    pub(super) fn send_ahead(&mut self, message: Kind) {
        let place = self.sealed.iter().position(|it| it.mark > self.released);
        self.send(message);
        if let Some((place, last)) = place.zip(place.and_then(|_| self.sealed.pop_back())) {
            self.sealed.insert(place, last);
        }
    }

    /// Queues the records so far with their unit. With neither, it queues nothing unless the
    /// store's figures must be sent `anyway`.
    pub(super) fn seal(&mut self, unit: Option<Unit>, mark: u64, anyway: bool) {
        if anyway || unit.is_some() || !self.open.is_empty() {
            (self.last_size, self.answers) = (self.open.len().min(2 * MESSAGE_BYTES), 0);
            let records = mem::take(&mut self.open).into();
            let subjects = mem::take(&mut self.subjects);
            let explained = mem::take(&mut self.explained);
            self.explained_bytes = 0;
            self.push(
                Kind::Answers(Answers {
                    records,
                    unit,
                    explained,
                    ..Answers::default()
                }),
                mark,
                subjects,
            );
        }
    }

    fn push(&mut self, message: Kind, mark: u64, subjects: Vec<Subject>) {
        let weight = size_of::<Sealed>() + message.encoded_len();
        self.sealed_bytes += weight;
        self.sealed.push_back(Sealed {
            message,
            mark,
            weight,
            subjects,
        });
    }

    pub(super) fn release(&mut self, released: u64) {
        self.released = released;
    }

    /// Lets the messages go that wait for a sync that has failed, with errors for what is in doubt.
    pub(super) fn release_in_doubt(&mut self, doubt: &Doubt) {
        for sealed in self.sealed.iter_mut().filter(|it| it.mark > 0) {
            if let (Kind::Answers(answers), true) = (&mut sealed.message, sealed.mark > doubt.sound)
            {
                let (records, withheld) = (&answers.records, &mut self.withheld);
                answers.records = in_doubt(records, &sealed.subjects, doubt, withheld);
            }
            sealed.mark = 0;
        }
    }

    /// Keeps back the report that a key is gone.
    pub(super) fn withhold(&mut self, key: &[u8]) {
        Record::Expired(key).pack(&mut self.withheld);
    }

    /// Makes the reports that were in doubt, for the keys that have got no value since.
    #[inline]
    pub(super) fn report_withheld(&mut self, store: &Store) {
        if self.withheld.is_empty() {
            return;
        }
        for record in Records::new(&mem::take(&mut self.withheld).into()).flatten() {
            if let Record::Replaced(key) | Record::Expired(key) = record
                && store.locate(store.key(key)).is_none()
            {
                record.pack(self.buffer());
            }
        }
    }

    /// Whether the open message should be sealed.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.open.len() + self.explained_bytes >= MESSAGE_BYTES
    }

    pub(super) fn has_message(&self) -> bool {
        (self.sealed.front()).is_some_and(|first| first.mark <= self.released)
    }

    /// Whether operations must wait until some message has left.
    pub(super) fn is_backed_up(&self, bound: MemoryBound) -> bool {
        self.has_message() || self.sealed_bytes > bound.buffer(MAX_HELD_BYTES, 64)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty() && self.sealed.is_empty()
    }

    /// The next message. Answers still lack the store's figures.
    pub(super) fn take(&mut self) -> Option<Kind> {
        let first = self.has_message().then(|| self.sealed.pop_front())??;
        self.sealed_bytes -= first.weight;
        Some(first.message)
    }

    #[inline]
    fn buffer(&mut self) -> &mut Vec<u8> {
        if self.open.is_empty() {
            self.open
                .reserve(self.last_size.max(128).next_power_of_two());
        }
        &mut self.open
    }
}

/// What a write gives that was made and may not be on disk. The directory keeps its key, so that
/// the coordinator answers no read of it.
fn unknown_outcome(doubt: &Doubt, effect: Effect) -> (Answer, Effect) {
    let message = format!(
        "this was applied, but may not be on disk: {}",
        doubt.cause.message
    );
    let size = Some(effect.size.unwrap_or(0));
    (
        Code::OutcomeUnknown.error(message).into(),
        Effect { size, ..effect },
    )
}

fn in_doubt(records: &Bytes, subjects: &[Subject], doubt: &Doubt, withheld: &mut Vec<u8>) -> Bytes {
    let (mut packed, mut answers) = (Vec::new(), 0);
    for mut record in Records::new(records).flatten() {
        if let Record::Replaced(_) | Record::Expired(_) = record {
            // A crash may bring the value back, so the coordinator must not answer that it is gone.
            record.pack(withheld);
            continue;
        } else if let Record::Answer(answer, effect) = &mut record {
            answers += 1;
            let found = subjects.binary_search_by_key(&answers, |(number, _)| *number);
            match found.map(|index| subjects[index].1) {
                // A backup's marker and a listing show all keys, and change none.
                Ok(None) if matches!(answer, Answer::Value(_) | Answer::Keys(_)) => {
                    *answer = doubt.cause.clone().into();
                }
                Ok(key) if key.is_none() || effect.changed => {
                    (*answer, *effect) = unknown_outcome(doubt, *effect);
                }
                Ok(Some(key)) if doubt.covers(key) => {
                    (*answer, effect.size) = (doubt.cause.clone().into(), effect.size.or(Some(0)));
                }
                _ => {}
            }
        }
        record.pack(&mut packed);
    }
    packed.into()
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
