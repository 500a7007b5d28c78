//! The operations that can change a value, with Redis's semantics.

use redistinto_proto::{
    Code,
    wire::{Action, Answer, Condition, Effect, ExpireIf, Expiry, SetOptions},
};
use redistinto_store::{Timestamp, Value};

use crate::{
    numbers,
    place::Place,
    reply::{Reply, copy_of},
};

/// A large value does not keep its scratch space.
const RETAINED_SCRATCH: usize = 64 << 10;

/// How much of its key's value a write has changed.
#[derive(Clone, Copy)]
pub enum Edit {
    Put,
    /// The bytes from here to there.
    Patch(usize, usize),
    /// A new value, which has zeros up to here.
    Padded(usize),
    Deadline,
}

type Outcome<P> = Result<Reply<<P as Place>::Slot>, <P as Place>::Stop>;

/// One write to one key.
pub struct Write<'a, P: Place> {
    place: P,
    now: Timestamp,
    max_value_size: u64,
    scratch: &'a mut Vec<u8>,
    /// Once the key has been changed, the value that it is left with.
    pub left: Option<Option<P::Slot>>,
    pub edit: Edit,
}

impl<'a, P: Place> Write<'a, P> {
    /// A value that grows is put together in `scratch`.
    #[inline]
    pub fn new(place: P, now: Timestamp, max_value_size: u64, scratch: &'a mut Vec<u8>) -> Self {
        Self {
            place,
            now,
            max_value_size,
            scratch,
            left: None,
            edit: Edit::Put,
        }
    }

    #[inline]
    pub fn run(&mut self, action: Action<'_>) -> Outcome<P> {
        if let Action::Set(bytes, options) = action {
            return self.set(bytes, options);
        }
        match (action, self.find()) {
            (Action::Append(tail), slot) => self.splice(slot, self.length(slot) as u64, tail),
            (Action::SetRange(_, []), slot) => Ok(Reply::number(self.length(slot) as i64)),
            (Action::SetRange(offset, bytes), slot) => self.splice(slot, offset, bytes),
            (Action::Increment(by), slot) => {
                let sum = numbers::add_integer(slot.map(|slot| self.place.value(slot).bytes), by)?;
                self.put_keeping_attributes(slot, itoa::Buffer::new().format(sum).as_bytes())?;
                Ok(Reply::number(sum))
            }
            (Action::IncrementFloat(by), slot) => {
                let sum = numbers::add_float(slot.map(|slot| self.place.value(slot).bytes), by)?;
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
    pub fn effect(&mut self) -> Effect {
        let slot = self.left.unwrap_or_else(|| self.find());
        Effect {
            changed: self.left.is_some(),
            size: slot.map(|_| self.length(slot) as u64),
        }
    }

    #[inline]
    fn set(&mut self, bytes: &[u8], options: SetOptions) -> Outcome<P> {
        if options == SetOptions::default() {
            return self.put(Value::plain(bytes)).map(|_| Reply::number(1));
        }
        let old = self.find();
        let applies = match options.condition {
            Condition::Always => true,
            Condition::IfMissing => old.is_none(),
            Condition::IfPresent => old.is_some(),
            Condition::IfRoom => self.place.has_room_for(bytes.len()),
        };
        let reply = match old {
            _ if !options.return_old => Reply::number(applies),
            Some(slot) => self.copy(slot),
            None => Reply::MISSING,
        };
        let deadline = match options.expiry {
            Expiry::Never => None,
            Expiry::Keep => old.and_then(|slot| self.place.value(slot).deadline),
            Expiry::At(deadline) => Some(Timestamp(deadline)),
        };
        let value = Value {
            bytes,
            deadline,
            pinned: options.pin,
        };
        match old {
            Some(slot) if !applies && options.return_old => self.place.touch(slot),
            _ if !applies => {}
            Some(slot) if value.is_expired(self.now) => self.delete(slot),
            None if value.is_expired(self.now) => self.left = Some(None),
            _ => drop(self.put(value)?),
        }
        Ok(reply)
    }

    /// Writes `bytes` at `offset`, padding with zeros, and replies with the new length.
    fn splice(&mut self, slot: Option<P::Slot>, offset: u64, bytes: &[u8]) -> Outcome<P> {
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
        if slot.is_some_and(|slot| self.place.patch(slot, offset, bytes)) {
            self.left = Some(slot);
            return Ok(Reply::number(length as i64));
        }
        let mut whole = std::mem::take(self.scratch);
        whole.clear();
        whole.extend_from_slice(slot.map_or(&[], |slot| self.place.value(slot).bytes));
        whole.resize(length, 0);
        whole[offset..end].copy_from_slice(bytes);
        let outcome = self.put_keeping_attributes(slot, &whole);
        if whole.capacity() <= RETAINED_SCRATCH {
            *self.scratch = whole;
        }
        outcome.map(|_| Reply::number(length as i64))
    }

    fn take(&mut self, slot: P::Slot) -> Reply<P::Slot> {
        let reply = self.copy(slot);
        self.delete(slot);
        reply
    }

    fn get_and_expire(&mut self, slot: P::Slot, expiry: Expiry) -> Reply<P::Slot> {
        match expiry {
            Expiry::At(deadline) if deadline <= self.now.0 => return self.take(slot),
            Expiry::At(deadline) => self.set_deadline(slot, Some(Timestamp(deadline))),
            Expiry::Never if self.persist(slot) => {}
            Expiry::Never | Expiry::Keep => self.place.touch(slot),
        }
        Reply::Stored(slot)
    }

    fn expire(&mut self, slot: P::Slot, deadline: Timestamp, only: ExpireIf) -> bool {
        let applies = match self.place.value(slot).deadline {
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

    fn persist(&mut self, slot: P::Slot) -> bool {
        let had_deadline = self.place.value(slot).deadline.is_some();
        if had_deadline {
            self.set_deadline(slot, None);
        }
        had_deadline
    }

    #[inline]
    fn find(&mut self) -> Option<P::Slot> {
        self.place.find()
    }

    #[inline]
    fn length(&self, slot: Option<P::Slot>) -> usize {
        slot.map_or(0, |slot| self.place.value(slot).bytes.len())
    }

    /// A reply with a value that is about to be overwritten.
    fn copy(&self, slot: P::Slot) -> Reply<P::Slot> {
        Reply::Plain(Answer::Value(copy_of(self.place.value(slot))))
    }

    fn delete(&mut self, slot: P::Slot) {
        self.place.delete(slot);
        self.left = Some(None);
    }

    fn set_deadline(&mut self, slot: P::Slot, deadline: Option<Timestamp>) {
        self.place.set_deadline(slot, deadline);
        self.place.touch(slot);
        (self.left, self.edit) = (Some(Some(slot)), Edit::Deadline);
    }

    fn put_keeping_attributes(
        &mut self,
        slot: Option<P::Slot>,
        bytes: &[u8],
    ) -> Result<P::Slot, P::Stop> {
        let value = slot.map_or(Value::plain(bytes), |slot| {
            let Value {
                deadline, pinned, ..
            } = self.place.value(slot);
            Value {
                bytes,
                deadline,
                pinned,
            }
        });
        self.put(value)
    }

    #[inline]
    fn put(&mut self, value: Value<'_>) -> Result<P::Slot, P::Stop> {
        let slot = self.place.put(value)?;
        self.left = Some(Some(slot));
        Ok(slot)
    }
}
