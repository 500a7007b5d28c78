//! A key's place in the store, and the ways in which a write there can stop.

use redistinto_operations::Place;
use redistinto_proto::{Code, Error, key::quoted};
use redistinto_store::{
    Compaction, Database, Key, Refusal, Slot, Store, Timestamp, Value, Written,
};

/// Whether a write may compact the store.
pub(super) enum Placing {
    WithoutCompaction,
    InRound,
    Compacted(Compaction),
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

pub(super) struct InStore<'a> {
    pub(super) store: &'a mut Store,
    pub(super) key: Key<'a>,
    pub(super) now: Timestamp,
    /// Whether a write may replace no value.
    pub(super) sparing: bool,
    pub(super) placing: &'a mut Placing,
}

/// A key as its client knows it, for a message.
pub(super) fn shown(key: Key<'_>) -> String {
    quoted(Database::split(key.bytes()).1)
}

impl Place for InStore<'_> {
    type Slot = Slot;
    type Stop = Stop;

    #[inline]
    fn find(&mut self) -> Option<Slot> {
        self.store.find(self.key, self.now)
    }

    #[inline]
    fn value(&self, slot: Slot) -> Value<'_> {
        self.store.value(slot)
    }

    #[inline]
    fn touch(&mut self, slot: Slot) {
        self.store.touch(slot);
    }

    fn set_deadline(&mut self, slot: Slot, deadline: Option<Timestamp>) {
        self.store.set_deadline(slot, deadline);
    }

    fn delete(&mut self, slot: Slot) {
        self.store.delete(slot);
    }

    fn patch(&mut self, slot: Slot, offset: usize, bytes: &[u8]) -> bool {
        self.store.patch(slot, offset, bytes)
    }

    fn has_room_for(&self, size: usize) -> bool {
        self.store.has_room_under(self.key, size)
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
            Ok(Written::Done(slot)) => Ok(slot),
            Ok(Written::NeedsCompaction) => Err(Stop::NeedsCompaction),
            Err(refusal) => Err(self.refused(refusal).into()),
        }
    }
}

impl InStore<'_> {
    fn check_room(&mut self, size: usize) -> Result<(), Error> {
        let own = self.find().map_or(0, |slot| self.store.span(slot).entries);
        let needed = (self.store.blueprint()).entries_for(self.key.bytes().len(), size as u64);
        if u64::from(own) >= needed || self.has_room_for(size) {
            return Ok(());
        }
        Err(Code::NoSpace.error(format!(
            "no room for {} unless other values are replaced; raise {}, or add an instance",
            shown(self.key),
            (self.store.blueprint().memory).map_or("--capacity", |_| "--max-memory")
        )))
    }

    #[cold]
    fn refused(&self, refusal: Refusal) -> Error {
        let (key, entries) = (shown(self.key), self.store.geometry().entries);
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
