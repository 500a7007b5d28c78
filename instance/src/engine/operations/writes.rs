//! The operations that can change a value, with Redis's semantics.

use bytes::Bytes;
use redistinto_proto::{
    Code, Error,
    key::quoted,
    wire::{self, Action, Answer, Condition, Effect, ExpireIf, Expiry, SetOptions},
};
use redistinto_store::{Compaction, Key, Refusal, Slot, Store, Timestamp, Value, Written};

use super::{numbers, reply::Reply};

/// A large value does not keep its scratch space.
const RETAINED_SCRATCH: usize = 64 << 10;

/// Whether a write may compact the store.
pub(super) enum Placing {
    WithoutCompaction,
    InRound,
    Compacted(Compaction),
}

/// How much of its key's value a write has changed.
#[derive(Clone, Copy)]
pub(super) enum Edit {
    Put,
    /// The bytes from here to there.
    Patch(usize, usize),
    /// A new value, which has zeros up to here.
    Padded(usize),
    Deadline,
}

/// Why a write has no reply of its own.
pub(super) enum Stop {
    NeedsCompaction,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

type Outcome = Result<Reply, Stop>;

/// One write to one key.
pub(super) struct Write<'a> {
    pub(super) store: &'a mut Store,
    pub(super) key: Key<'a>,
    pub(super) now: Timestamp,
    pub(super) max_value_size: u64,
    pub(super) sparing: bool,
    pub(super) placing: &'a mut Placing,
    pub(super) scratch: &'a mut Vec<u8>,
    /// Once the key has been changed, the value that it is left with.
    pub(super) left: Option<Option<Slot>>,
    pub(super) edit: Edit,
}

impl Write<'_> {
    #[inline]
    pub(super) fn run(&mut self, action: Action<'_>) -> Outcome {
        if let Action::Set(bytes, options) = action {
            return self.set(bytes, options);
        }
        match (action, self.find()) {
            (Action::Append(tail), slot) => self.splice(slot, self.length(slot) as u64, tail),
            (Action::SetRange(_, []), slot) => Ok(Reply::number(self.length(slot) as i64)),
            (Action::SetRange(offset, bytes), slot) => self.splice(slot, offset, bytes),
            (Action::Increment(by), slot) => {
                let sum = numbers::add_integer(slot.map(|slot| self.store.value(slot).bytes), by)?;
                self.put_keeping_attributes(slot, itoa::Buffer::new().format(sum).as_bytes())?;
                Ok(Reply::number(sum))
            }
            (Action::IncrementFloat(by), slot) => {
                let sum = numbers::add_float(slot.map(|slot| self.store.value(slot).bytes), by)?;
                self.put_keeping_attributes(slot, sum.as_bytes())
                    .map(Reply::Stored)
            }
            (Action::Take | Action::GetAndExpire(_), None) => Ok(Reply::MISSING),
            (Action::Take, Some(slot)) => Ok(self.take(slot)),
            (Action::GetAndExpire(expiry), Some(slot)) => Ok(self.get_and_expire(slot, expiry)),
            (Action::Expire(deadline, only), Some(slot)) => {
                Ok(Reply::number(self.expire(slot, Timestamp(deadline), only)))
            }
            (Action::Persist, Some(slot)) => Ok(Reply::number(self.persist(slot))),
            (Action::Delete, Some(slot)) => {
                self.delete(slot);
                Ok(Reply::number(1))
            }
            _ => Ok(Reply::number(0)),
        }
    }

    #[inline]
    pub(super) fn effect(&mut self) -> Effect {
        let slot = self.left.unwrap_or_else(|| self.find());
        Effect {
            changed: self.left.is_some(),
            size: slot.map(|_| self.length(slot) as u64),
        }
    }

    #[inline]
    fn set(&mut self, bytes: &[u8], options: SetOptions) -> Outcome {
        if options == SetOptions::default() {
            return self.put(Value::plain(bytes)).map(|_| Reply::number(1));
        }
        let old = self.find();
        let applies = match options.condition {
            Condition::Always => true,
            Condition::IfMissing => old.is_none(),
            Condition::IfPresent => old.is_some(),
            Condition::IfRoom => self.store.has_room_under(self.key, bytes.len()),
        };
        let reply = match old {
            _ if !options.return_old => Reply::number(applies),
            Some(slot) => self.copy(slot),
            None => Reply::MISSING,
        };
        let deadline = match options.expiry {
            Expiry::Never => None,
            Expiry::Keep => old.and_then(|slot| self.store.value(slot).deadline),
            Expiry::At(deadline) => Some(Timestamp(deadline)),
        };
        let value = Value {
            bytes,
            deadline,
            pinned: options.pin,
        };
        match old {
            Some(slot) if !applies && options.return_old => self.store.touch(slot),
            _ if !applies => {}
            Some(slot) if value.is_expired(self.now) => self.delete(slot),
            None if value.is_expired(self.now) => self.left = Some(None),
            _ => drop(self.put(value)?),
        }
        Ok(reply)
    }

    /// Writes `bytes` at `offset`, padding with zeros, and replies with the new length.
    fn splice(&mut self, slot: Option<Slot>, offset: u64, bytes: &[u8]) -> Outcome {
        let end = offset.saturating_add(bytes.len() as u64);
        if end > self.max_value_size {
            let limit = self.max_value_size;
            let message =
                format!("string exceeds maximum allowed size of {limit} bytes (--max-value-size)");
            return Err(Code::ValueTooLarge.error(message).into());
        }
        let (offset, end) = (offset as usize, end as usize);
        let length = self.length(slot).max(end);
        self.edit = match (slot, offset) {
            (Some(_), _) => Edit::Patch(offset, end),
            (None, 0) => Edit::Put,
            (None, _) => Edit::Padded(offset),
        };
        if slot.is_some_and(|slot| self.store.patch(slot, offset, bytes)) {
            self.left = Some(slot);
            return Ok(Reply::number(length as i64));
        }
        let mut whole = std::mem::take(self.scratch);
        whole.clear();
        whole.extend_from_slice(slot.map_or(&[], |slot| self.store.value(slot).bytes));
        whole.resize(length, 0);
        whole[offset..end].copy_from_slice(bytes);
        let outcome = self.put_keeping_attributes(slot, &whole);
        if whole.capacity() <= RETAINED_SCRATCH {
            *self.scratch = whole;
        }
        outcome.map(|_| Reply::number(length as i64))
    }

    fn take(&mut self, slot: Slot) -> Reply {
        let reply = self.copy(slot);
        self.delete(slot);
        reply
    }

    fn get_and_expire(&mut self, slot: Slot, expiry: Expiry) -> Reply {
        match expiry {
            Expiry::At(deadline) if deadline <= self.now.0 => return self.take(slot),
            Expiry::At(deadline) => self.set_deadline(slot, Some(Timestamp(deadline))),
            Expiry::Never if self.persist(slot) => {}
            Expiry::Never | Expiry::Keep => self.store.touch(slot),
        }
        Reply::Stored(slot)
    }

    fn expire(&mut self, slot: Slot, deadline: Timestamp, only: ExpireIf) -> bool {
        let applies = match self.store.value(slot).deadline {
            None => !only.set && !only.later,
            Some(old) => {
                !only.unset && (!only.later || deadline > old) && (!only.sooner || deadline < old)
            }
        };
        if applies && deadline <= self.now {
            self.delete(slot);
        } else if applies {
            self.set_deadline(slot, Some(deadline));
        }
        applies
    }

    fn persist(&mut self, slot: Slot) -> bool {
        let had_deadline = self.store.value(slot).deadline.is_some();
        if had_deadline {
            self.set_deadline(slot, None);
        }
        had_deadline
    }

    #[inline]
    fn find(&mut self) -> Option<Slot> {
        self.store.find(self.key, self.now)
    }

    #[inline]
    fn length(&self, slot: Option<Slot>) -> usize {
        slot.map_or(0, |slot| self.store.value(slot).bytes.len())
    }

    /// A reply with a value that is about to be overwritten.
    fn copy(&self, slot: Slot) -> Reply {
        let Value {
            bytes,
            deadline,
            pinned,
        } = self.store.value(slot);
        let (data, deadline) = (
            Bytes::copy_from_slice(bytes),
            deadline.map(|deadline| deadline.0),
        );
        Reply::Plain(Answer::Value(wire::Value {
            data,
            deadline,
            pinned,
        }))
    }

    fn delete(&mut self, slot: Slot) {
        self.store.delete(slot);
        self.left = Some(None);
    }

    fn set_deadline(&mut self, slot: Slot, deadline: Option<Timestamp>) {
        self.store.set_deadline(slot, deadline);
        self.store.touch(slot);
        (self.left, self.edit) = (Some(Some(slot)), Edit::Deadline);
    }

    fn put_keeping_attributes(&mut self, slot: Option<Slot>, bytes: &[u8]) -> Result<Slot, Stop> {
        let value = slot.map_or(Value::plain(bytes), |slot| {
            let Value {
                deadline, pinned, ..
            } = self.store.value(slot);
            Value {
                bytes,
                deadline,
                pinned,
            }
        });
        self.put(value)
    }

    #[inline]
    fn put(&mut self, value: Value<'_>) -> Result<Slot, Stop> {
        if self.sparing {
            self.check_room(value.bytes.len())?;
        }
        let written = if matches!(self.placing, Placing::InRound) {
            let (compaction, slot) = self.store.compact_and_write(self.key, value, self.now);
            *self.placing = Placing::Compacted(compaction);
            slot.map(Written::Done)
        } else {
            self.store.write(self.key, value, self.now)
        };
        match written {
            Ok(Written::Done(slot)) => {
                self.left = Some(Some(slot));
                Ok(slot)
            }
            Ok(Written::NeedsCompaction) => Err(Stop::NeedsCompaction),
            Err(refusal) => Err(self.refused(refusal).into()),
        }
    }

    fn check_room(&mut self, size: usize) -> Result<(), Error> {
        let own = self.find().map_or(0, |slot| self.store.span(slot).entries);
        let needed = (self.store.blueprint()).entries_for(self.key.bytes().len(), size as u64);
        if u64::from(own) >= needed || self.store.has_room_under(self.key, size) {
            return Ok(());
        }
        Err(Code::NoSpace.error(format!(
            "no room for {} unless other values are replaced; raise {}, or add an instance",
            quoted(self.key.bytes()),
            (self.store.blueprint().memory).map_or("--capacity", |_| "--max-memory")
        )))
    }

    #[cold]
    fn refused(&self, refusal: Refusal) -> Error {
        let (key, entries) = (quoted(self.key.bytes()), self.store.geometry().entries);
        match refusal {
            Refusal::KeyTooLong { .. } => {
                Code::KeyTooLong.error(format!("{key}: {refusal} (--max-key-length)"))
            }
            Refusal::NoSpace { needed, .. } if self.store.lacks_memory_for(needed) => Code::NoSpace
                .error(format!(
                    "no room for {key} within --max-memory; raise that, or add an instance: \
                     {refusal}"
                )),
            Refusal::NoSpace { needed, .. } if needed > entries.into() => {
                Code::NoSpace.error(format!(
                    "no room for {key}: the value needs {needed} entries, and a whole instance has \
                 {entries}, so even --replace any cannot make room; raise --entries or --entry-size"
                ))
            }
            Refusal::NoSpace { .. } => Code::NoSpace.error(format!("no room for {key}: {refusal}")),
        }
    }
}
