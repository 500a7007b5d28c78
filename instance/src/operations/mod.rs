//! What each operation on the link does to the shard.

mod listing;
mod numbers;
mod writes;

use std::{ops::Range, time::SystemTime};

use redistinto_proto::{
    Code,
    key::{printable, quoted},
    wire::{self, Action, Answer, Effect, Op},
};
use redistinto_store::{Compaction, Key, Slot, Timestamp, Value};

use self::writes::{Placing, Stop, Write};
use crate::{link::Outbox, shard::Shard};

/// What the session has to do before the next operation.
pub(crate) enum Step {
    /// Nothing: the operation is answered or deferred.
    Done,
    /// Wait for a round, and call [`Operator::run_in_round`].
    NeedsCompaction,
    /// Remove the files of values that are gone, and answer.
    Settle,
    /// Set all files aside for this reason, and answer.
    SetAside(String),
}

/// An answer that is packed only after the removals that led to it.
enum Reply {
    Plain(Answer),
    /// A value in the store.
    Stored(Slot),
    /// These bytes of one.
    Part(Slot, Range<usize>),
}

impl Reply {
    const MISSING: Self = Self::Plain(Answer::Missing);

    fn number(number: impl Into<i64>) -> Self {
        Self::Plain(Answer::Number(number.into()))
    }
}

pub(crate) fn owned(bytes: Vec<u8>) -> Answer {
    Answer::Value(wire::Value {
        data: bytes.into(),
        ..wire::Value::default()
    })
}

/// Runs operations, and puts their records in an outbox.
#[derive(Default)]
pub(crate) struct Operator {
    /// Where a value that grows is put together.
    scratch: Vec<u8>,
    /// Whether the last operation required a value that is not there.
    lacks_value: bool,
}

impl Operator {
    #[inline]
    pub(crate) fn run(
        &mut self,
        shard: &mut Shard,
        key: Key<'_>,
        action: Action<'_>,
        now: Timestamp,
        outbox: &mut Outbox,
    ) -> Step {
        if self.lacks_value {
            self.refuse(key, outbox);
            return Step::Done;
        }
        if action.writes() {
            return self.write(
                shard,
                key,
                action,
                now,
                &mut Placing::WithoutCompaction,
                outbox,
            );
        }
        let reply = match action {
            Action::Settle => return Step::Settle,
            Action::SetAside(reason) => return Step::SetAside(printable(reason).into()),
            Action::Store => return store(shard, key, now, outbox),
            Action::Require => {
                self.lacks_value = shard.store.find(key, now).is_none();
                Reply::number(!self.lacks_value)
            }
            Action::Dump => {
                while shard.expire_some(outbox) {}
                shard.request_dump(outbox.next_ticket());
                outbox.defer();
                return Step::Done;
            }
            Action::Flush => {
                shard.delete_all(outbox);
                Reply::number(0)
            }
            Action::Scan {
                cursor,
                count,
                pattern,
            } => Reply::Plain(
                listing::scan(&shard.store, cursor, count, pattern, now)
                    .unwrap_or_else(Answer::from),
            ),
            Action::Count => {
                while shard.expire_some(outbox) {}
                Reply::number(shard.store.usage().values)
            }
            Action::Map(request) => {
                while shard.expire_some(outbox) {}
                Reply::Plain(listing::map(&shard.store, request).unwrap_or_else(Answer::from))
            }
            _ => read(shard, key, action, now),
        };
        send(shard, reply, Effect::default(), outbox);
        Step::Done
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
    pub(crate) fn run_in_round(
        &mut self,
        shard: &mut Shard,
        op: Op<'_>,
        now: Timestamp,
        outbox: &mut Outbox,
    ) -> Compaction {
        let (key, mut placing) = (shard.store.key(op.key), Placing::InRound);
        self.write(shard, key, op.action, now, &mut placing, outbox);
        match placing {
            Placing::Compacted(compaction) => compaction,
            // The key expired during the wait, and the write's condition no longer holds.
            _ => shard.store.compact(),
        }
    }

    #[inline]
    fn write(
        &mut self,
        shard: &mut Shard,
        key: Key<'_>,
        action: Action<'_>,
        now: Timestamp,
        placing: &mut Placing,
        outbox: &mut Outbox,
    ) -> Step {
        let (store, scratch) = (&mut shard.store, &mut self.scratch);
        let mut write = Write {
            store,
            key,
            now,
            max_value_size: shard.max_value_size,
            placing,
            scratch,
            left: None,
        };
        let outcome = write.run(action);
        let effect = write.effect();
        let reply = match outcome {
            Ok(reply) => reply,
            Err(Stop::Failed(error)) => Reply::Plain(error.into()),
            Err(Stop::NeedsCompaction) => {
                shard.report_removals(outbox);
                return Step::NeedsCompaction;
            }
        };
        send(shard, reply, effect, outbox);
        Step::Done
    }
}

#[inline]
fn send(shard: &mut Shard, reply: Reply, effect: Effect, outbox: &mut Outbox) {
    shard.report_removals(outbox);
    match reply {
        Reply::Plain(answer) => outbox.answer(&answer, effect),
        Reply::Stored(slot) => outbox.value(shard.store.value(slot), effect),
        Reply::Part(slot, range) => {
            let value = shard.store.value(slot);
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
fn read(shard: &mut Shard, key: Key<'_>, action: Action<'_>, now: Timestamp) -> Reply {
    let Some(slot) = shard.store.find(key, now) else {
        return match action {
            Action::Exists | Action::Touch | Action::Length => Reply::number(0),
            Action::Range(..) => Reply::Plain(owned(Vec::new())),
            Action::Deadline => Reply::number(-2),
            _ => Reply::MISSING,
        };
    };
    if matches!(
        action,
        Action::Get | Action::Touch | Action::Length | Action::Range(..)
    ) {
        shard.store.touch(slot);
    }
    let value = || shard.store.value(slot);
    match action {
        Action::Exists | Action::Touch => Reply::number(1),
        Action::Length => Reply::number(value().bytes.len() as i64),
        Action::Range(start, end) => Reply::Part(slot, byte_range(value().bytes.len(), start, end)),
        Action::Deadline => {
            Reply::number(value().deadline.map_or(-1, |deadline| deadline.0 as i64))
        }
        Action::Stamp => Reply::number(stamp(shard, key, slot)),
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

fn stamp(shard: &Shard, key: Key<'_>, slot: Slot) -> i64 {
    let on_disk = !shard.store.is_changed(slot) && !shard.dumper.is_in_flight(key.bytes());
    let written = on_disk
        .then(|| shard.dumper.disk().paths().modified(key.bytes()))
        .flatten();
    written.map_or(wire::UNDUMPED, |time| {
        let since = time.duration_since(SystemTime::UNIX_EPOCH);
        since.map_or(0, |time| time.as_micros() as i64)
    })
}

fn store(shard: &mut Shard, key: Key<'_>, now: Timestamp, outbox: &mut Outbox) -> Step {
    let slot = shard.store.find(key, now);
    shard.report_removals(outbox);
    if let Some(slot) = slot {
        shard.store.touch(slot);
    }
    if shard
        .dumper
        .store(&mut shard.store, key.bytes(), slot, outbox.next_ticket())
    {
        outbox.defer();
    } else {
        outbox.answer(&Answer::Number(0), Effect::default());
    }
    Step::Done
}
