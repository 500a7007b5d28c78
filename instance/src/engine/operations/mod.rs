//! What each operation on the link does to the data.

mod listing;
mod numbers;
mod reply;
mod writes;

use std::ops::Range;

use redistinto_proto::{
    Code,
    key::{printable, quoted},
    wire::{Action, Answer, Change, Effect, Op},
};
use redistinto_store::{Compaction, Key, Slot, Timestamp, Value};

use self::{
    reply::Reply,
    writes::{Edit, Placing, Stop, Write},
};
use super::{dataset::Dataset, outbox::Outbox};
use crate::persistence::put_of;

/// What the session has to do before the next operation.
pub(super) enum Step {
    /// Nothing: the operation is answered or deferred.
    Done,
    /// Wait for a round, and call [`Operator::run_in_round`].
    NeedsCompaction,
    /// Start the dump that was asked for, as later operations may have to wait for it.
    Dump,
    /// Set all files aside for this reason, and answer.
    SetAside(String),
}

/// Runs operations, and puts their records in an outbox.
#[derive(Default)]
pub(super) struct Operator {
    /// Where a value that grows is put together.
    scratch: Vec<u8>,
    /// Whether the last operation required a value that is not there.
    lacks_value: bool,
    /// Whether the present operation may replace no value.
    pub(super) sparing: bool,
}

impl Operator {
    #[inline]
    pub(super) fn run(
        &mut self,
        data: &mut Dataset,
        key: Key<'_>,
        action: Action<'_>,
        outbox: &mut Outbox,
    ) -> Step {
        if self.lacks_value {
            self.refuse(key, outbox);
            return Step::Done;
        }
        if action.writes() {
            return self.write(data, key, action, &mut Placing::WithoutCompaction, outbox);
        }
        let now = data.time();
        let reply = match action {
            Action::Settle => {
                data.expire_all(outbox);
                outbox.request(|ticket| data.persister.settle(ticket));
                return Step::Done;
            }
            Action::SetAside(reason) => return Step::SetAside(printable(reason).into()),
            Action::Store => return store(data, key, outbox),
            Action::Stamp => return version(data, key, outbox),
            Action::Require => {
                self.lacks_value = data.store.find(key, now).is_none();
                Reply::number(!self.lacks_value)
            }
            Action::Dump => {
                data.expire_all(outbox);
                outbox.request(|ticket| data.persister.dump(ticket));
                return Step::Dump;
            }
            Action::Flush => {
                data.flush(outbox);
                Reply::number(0)
            }
            Action::Scan {
                cursor,
                count,
                pattern,
            } => Reply::Plain(
                listing::scan(&data.store, cursor, count, pattern, key.bytes(), now)
                    .unwrap_or_else(Answer::from),
            ),
            Action::Count => {
                data.expire_all(outbox);
                Reply::number(data.store.usage().values)
            }
            Action::Map(request) => {
                data.expire_all(outbox);
                Reply::Plain(listing::map(&data.store, request).unwrap_or_else(Answer::from))
            }
            _ => read(data, key, action, now),
        };
        send(data, reply, Effect::default(), outbox);
        Step::Done
    }

    /// The next operation has been refused in another way.
    pub(super) fn skip(&mut self) {
        self.lacks_value = false;
    }

    #[cold]
    fn refuse(&mut self, key: Key<'_>, outbox: &mut Outbox) {
        self.lacks_value = false;
        let error = Code::KeyInaccessible.error(format!(
            "the instance that has {} is down, and the write before this one left it no value \
             elsewhere",
            quoted(key.bytes())
        ));
        outbox.answer(&error.into(), Effect::default());
    }

    /// Runs a write that stopped at step 5 once more, compacting the store exactly once.
    pub(super) fn run_in_round(
        &mut self,
        data: &mut Dataset,
        op: Op<'_>,
        outbox: &mut Outbox,
    ) -> Compaction {
        let (key, mut placing) = (data.store.key(op.key), Placing::InRound);
        self.write(data, key, op.action, &mut placing, outbox);
        match placing {
            Placing::Compacted(compaction) => compaction,
            // Values that expired during the wait have changed what its condition finds.
            _ => data.store.compact(),
        }
    }

    #[inline]
    fn write(
        &mut self,
        data: &mut Dataset,
        key: Key<'_>,
        action: Action<'_>,
        placing: &mut Placing,
        outbox: &mut Outbox,
    ) -> Step {
        let now = data.time();
        let (store, scratch) = (&mut data.store, &mut self.scratch);
        let mut write = Write {
            store,
            key,
            now,
            max_value_size: data.max_value_size,
            sparing: self.sparing,
            placing,
            scratch,
            left: None,
            edit: Edit::Put,
        };
        let outcome = write.run(action);
        let (effect, left, edit) = (write.effect(), write.left.flatten(), write.edit);
        if let Some(slot) = left.filter(|_| data.stream.is_read()) {
            describe(data, key, slot, edit, outbox);
        }
        let reply = match outcome {
            Ok(reply) => reply,
            Err(Stop::Failed(error)) => Reply::Plain(error.into()),
            Err(Stop::NeedsCompaction) => {
                data.report_removals(outbox);
                return Step::NeedsCompaction;
            }
        };
        send(data, reply, effect, outbox);
        Step::Done
    }
}

/// Adds a write to the stream, after the values that made room for it.
#[inline]
fn describe(data: &mut Dataset, key: Key<'_>, slot: Slot, edit: Edit, outbox: &mut Outbox) {
    data.report_removals(outbox);
    let (key, value) = (key.bytes(), data.store.value(slot));
    if let Edit::Padded(_) = edit {
        // With its zeros, a short transaction could make a unit of any size.
        data.stream
            .push(put_of(key, redistinto_store::Value::plain(&[])));
    }
    data.stream.push(match edit {
        Edit::Put => put_of(key, value),
        Edit::Padded(start) => Change::Patch(key, start as u64, &value.bytes[start..]),
        Edit::Patch(start, end) => Change::Patch(key, start as u64, &value.bytes[start..end]),
        Edit::Deadline => Change::Deadline(key, value.deadline.map(|deadline| deadline.0)),
    });
}

#[inline]
fn send(data: &mut Dataset, reply: Reply, effect: Effect, outbox: &mut Outbox) {
    data.report_removals(outbox);
    match reply {
        Reply::Plain(answer) => outbox.answer(&answer, effect),
        Reply::Stored(slot) => outbox.value(data.store.value(slot), effect),
        Reply::Part(slot, range) => {
            let value = data.store.value(slot);
            outbox.value(
                Value {
                    bytes: &value.bytes[range],
                    ..value
                },
                effect,
            );
        }
    }
}

#[inline]
fn read(data: &mut Dataset, key: Key<'_>, action: Action<'_>, now: Timestamp) -> Reply {
    let Some(slot) = data.store.find(key, now) else {
        return (action.traits().if_missing.answer()).map_or(Reply::MISSING, Reply::Plain);
    };
    if matches!(
        action,
        Action::Get | Action::Touch | Action::Length | Action::Range(..)
    ) {
        data.store.touch(slot);
    }
    let value = || data.store.value(slot);
    match action {
        Action::Exists | Action::Touch => Reply::number(1),
        Action::Length => Reply::number(value().bytes.len() as i64),
        Action::Range(start, end) => Reply::Part(slot, byte_range(value().bytes.len(), start, end)),
        Action::Deadline => {
            Reply::number(value().deadline.map_or(-1, |deadline| deadline.0 as i64))
        }
        _ => Reply::Stored(slot),
    }
}

/// The bytes that GETRANGE takes: both ends count, and a negative one counts from the end.
fn byte_range(length: usize, start: i64, end: i64) -> Range<usize> {
    if start < 0 && end < 0 && start > end {
        return 0..0;
    }
    let position = |index: i64| if index < 0 { (length as i64 + index).max(0) } else { index } as u64;
    let end = (position(end) + 1).min(length as u64);
    position(start).min(end) as usize..end as usize
}

fn store(data: &mut Dataset, key: Key<'_>, outbox: &mut Outbox) -> Step {
    let slot = data.find(key, outbox);
    slot.into_iter().for_each(|slot| data.store.touch(slot));
    outbox.request(|ticket| {
        data.persister
            .store(&mut data.store, key.bytes(), slot, ticket)
    });
    Step::Done
}

fn version(data: &mut Dataset, key: Key<'_>, outbox: &mut Outbox) -> Step {
    match data.find(key, outbox) {
        Some(slot) => outbox.request(|ticket| {
            data.persister
                .version_of(&data.store, key.bytes(), slot, ticket)
        }),
        None => outbox.answer(&Answer::Missing, Effect::default()),
    }
    Step::Done
}
