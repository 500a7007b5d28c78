//! What each operation on the link does to the data.

mod explanation;
mod listing;
mod place;

use redistinto_operations::{Edit, Write, copy_of, read};
use redistinto_proto::{
    Code,
    key::printable,
    wire::{Action, Answer, Change, Detail, Effect, Op, Selection},
};
use redistinto_store::{Compaction, Database, Key, Slot, Timestamp, Value};

use self::{
    explanation::Following,
    place::{InStore, Placing, Stop, shown},
};
use super::{dataset::Dataset, outbox::Outbox};
use crate::persistence::put_of;

type Reply = redistinto_operations::Reply<Slot>;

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
    /// Whether the last operation required a value that is not there, or was a rename that failed.
    lacks_value: bool,
    /// Whether the present operation may replace no value.
    pub(super) sparing: bool,
    /// Of the write that waits for a round, if that is to be explained.
    following: Option<Box<Following>>,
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
            self.refuse(data, key, outbox);
            return Step::Done;
        }
        if action.writes() {
            let written = self.write(data, key, action, &mut Placing::WithoutCompaction, outbox);
            return written.unwrap_or(Step::Done);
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
                let Selection { database, .. } = Selection::from_key(key.bytes());
                data.flush(database.and_then(Database::new), outbox);
                Reply::number(0)
            }
            Action::Scan {
                cursor,
                count,
                pattern,
            } => {
                let selection = Selection::from_key(key.bytes());
                let mut page = listing::scan(&data.store, cursor, count, pattern, selection, now);
                if let (Ok(Answer::Keys(page)), Some(doubt)) = (&mut page, data.persister.doubt())
                    && key.bytes().is_empty()
                {
                    listing::add_in_doubt(page, (cursor, count), &data.store, doubt, outbox);
                }
                Reply::Plain(page.unwrap_or_else(Answer::from))
            }
            Action::Count => {
                data.expire_all(outbox);
                Reply::number(listing::count(
                    &data.store,
                    Selection::from_key(key.bytes()),
                    now,
                ))
            }
            Action::Map(request) => {
                data.expire_all(outbox);
                Reply::Plain(listing::map(&data.store, request).unwrap_or_else(Answer::from))
            }
            _ => read(
                self.place(data, key, &mut Placing::WithoutCompaction),
                action,
            ),
        };
        send(data, reply, Effect::default(), outbox);
        Step::Done
    }

    /// Runs a write, and tells what it did in the message that has its answer.
    #[cold]
    pub(super) fn explain(
        &mut self,
        data: &mut Dataset,
        (id, detail): (u64, Detail),
        (key, action): (Key<'_>, Action<'_>),
        outbox: &mut Outbox,
    ) -> Step {
        let mut following = Following::begin(id, detail, &data.store);
        let step = following.during(data, |data| self.run(data, key, action, outbox));
        match step {
            Step::NeedsCompaction => self.following = Some(following.into()),
            _ => outbox.explain(following.finish(data)),
        }
        step
    }

    /// Runs a write that takes the room of the value of `from`. If it is refused, that value stays,
    /// and the next operation is refused too.
    pub(super) fn rename(
        &mut self,
        data: &mut Dataset,
        (from, to): (&[u8], Key<'_>),
        action: Action<'_>,
        outbox: &mut Outbox,
    ) -> Step {
        let from = data.store.key(from);
        let old = data.find(from, outbox).map(|slot| {
            let value = copy_of(data.store.value(slot));
            data.store.delete(slot);
            value
        });
        if let Some(step) = self.write(data, to, action, &mut Placing::WithoutCompaction, outbox) {
            return step;
        } else if let Some(old) = old {
            let value = Value {
                bytes: &old.data,
                deadline: old.deadline.map(Timestamp),
                pinned: old.pinned,
            };
            data.store.restore(from, value);
            data.stream.push(put_of(from.bytes(), value));
        }
        self.lacks_value = true;
        Step::Done
    }

    /// The next operation has been refused in another way. If it `renames`, so is the one after it.
    pub(super) fn skip(&mut self, renames: bool) {
        (self.lacks_value, self.following) = (renames, None);
    }

    #[cold]
    fn refuse(&mut self, data: &Dataset, key: Key<'_>, outbox: &mut Outbox) {
        self.lacks_value = false;
        let error = Code::KeyInaccessible.error(format!(
            "the instance that has {} is down, and the write before this one left it no value \
             elsewhere",
            shown(key)
        ));
        let slot = data.store.locate(key);
        let size = slot.map(|slot| data.store.value(slot).bytes.len() as u64);
        outbox.answer(
            &error.into(),
            Effect {
                changed: false,
                size,
            },
        );
    }

    /// Runs a write that stopped at step 5 once more, compacting the store exactly once.
    pub(super) fn run_in_round(
        &mut self,
        data: &mut Dataset,
        op: Op<'_>,
        outbox: &mut Outbox,
    ) -> Compaction {
        if let Some(mut following) = self.following.take() {
            let compaction = following.during(data, |data| self.run_in_round(data, op, outbox));
            outbox.explain(following.finish(data));
            return compaction;
        }
        let (key, mut placing) = (data.store.key(op.key), Placing::InRound);
        self.write(data, key, op.action, &mut placing, outbox);
        match placing {
            Placing::Compacted(compaction) => compaction,
            // Values that expired during the wait have changed what its condition finds.
            _ => data.store.compact(),
        }
    }

    #[inline]
    fn place<'a>(
        &self,
        data: &'a mut Dataset,
        key: Key<'a>,
        placing: &'a mut Placing,
    ) -> InStore<'a> {
        InStore {
            now: data.time(),
            store: &mut data.store,
            key,
            sparing: self.sparing,
            placing,
        }
    }

    /// `None` if it is answered with an error.
    #[inline]
    fn write(
        &mut self,
        data: &mut Dataset,
        key: Key<'_>,
        action: Action<'_>,
        placing: &mut Placing,
        outbox: &mut Outbox,
    ) -> Option<Step> {
        let (now, max_value_size) = (data.time(), data.max_value_size);
        let place = self.place(data, key, placing);
        let mut write = Write::new(place, now, max_value_size, &mut self.scratch);
        let outcome = write.run(action);
        let (effect, left, edit) = (write.effect(), write.left.flatten(), write.edit);
        if let Some(slot) = left.filter(|_| data.stream.is_read()) {
            describe(data, key, slot, edit, outbox);
        }
        let (reply, step) = match outcome {
            Ok(reply) => (reply, Some(Step::Done)),
            Err(Stop::Failed(error)) => (Reply::Plain(error.into()), None),
            Err(Stop::NeedsCompaction) => {
                data.report_removals(outbox);
                return Some(Step::NeedsCompaction);
            }
        };
        send(data, reply, effect, outbox);
        step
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
