//! The six steps of a write.
//!
//! 1. If the key's present entries suffice, it keeps its first entry and frees the tail.
//! 2. Otherwise its present entries count as free. Expired values are reclaimed.
//! 3. If free entries plus all replaceable values would not suffice, the write is refused.
//! 4. Victims are replaced until the total of free entries suffices.
//! 5. If no single free run is long enough, the store is compacted.
//! 6. The value takes the start of the smallest free run that fits.
//!
//! Under a bound on memory, steps 3 and 4 count only the free entries that the bound pays for.

use super::{Compaction, Store};
use crate::{
    Cause, Entry, Key, Replace, Slot, Span, Timestamp, Value,
    replacement::{Candidate, Victim},
    table::Record,
    trace::{Need, SlideKind},
};

/// The expired values that a write to a store with headroom reclaims even if it needs no room.
const RECLAIMED_IN_PASSING: usize = 16;

/// How far a write got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Written {
    /// The value is in the store.
    Done(Slot),
    /// The write stopped at step 5. Its victims are gone and the key's old value is still there.
    /// [`Store::compact_and_write`] finishes it.
    NeedsCompaction,
}

/// Why a write was refused. A refusal changes no live value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// The key is longer than the geometry allows.
    #[error("the key is longer than {limit} characters")]
    KeyTooLong {
        /// The longest key allowed.
        limit: u32,
    },
    /// Free entries plus all replaceable values would not suffice.
    #[error("the value needs {needed} of the entries, and only {available} are free or replaceable{}", advice(*.replace))]
    NoSpace {
        /// The entries that the value would take.
        needed: u64,
        /// The entries that could be had.
        available: u32,
        /// Which values were counted as replaceable.
        replace: Replace,
    },
}

fn advice(replace: Replace) -> &'static str {
    match replace {
        Replace::Atomic => {
            "; only values of one entry are replaced, unless the instance runs with --replace any"
        }
        Replace::None => {
            "; the instance runs with --replace none, and --replace any would let it make room"
        }
        Replace::Any => {
            "; the instance already runs with --replace any, so it needs more entries or fewer pins"
        }
    }
}

impl Store {
    /// Writes a value, which counts as a reference, unless that takes a compaction.
    #[inline]
    pub fn write(
        &mut self,
        key: Key<'_>,
        value: Value<'_>,
        now: Timestamp,
    ) -> Result<Written, Refusal> {
        let old = self.find(key, now).map(|slot| self.candidate(slot));
        old.inspect(|old| self.preserve(old.slot));
        let entries = self.entries_for(key, value)?;
        if let Some(old) = old.filter(|old| entries <= old.span.entries) {
            return Ok(Written::Done(self.write_in_place(&old, value, entries)));
        }
        self.make_room(key, old.as_ref(), entries, now)?;

        // From here the key's old bytes can be overwritten, so its readers have to wait.
        let change = self.table.open(key.hash.stripe());
        let written = match self.find_run(entries) {
            Some(run) => Written::Done(self.place(key, old.as_ref(), value, run)),
            None => {
                if let Some(old) = old {
                    self.free.take_back(old.span);
                    self.owners.insert(old.span.first, old.slot);
                    self.victims.insert(&old);
                }
                Written::NeedsCompaction
            }
        };
        self.table.close(change);
        Ok(written)
    }

    /// Finishes a write that stopped at step 5: compacts without the key's old entries, and places
    /// the value. The store is compacted exactly once, even if it has changed so much in between
    /// that the write is now refused or fits in place.
    pub fn compact_and_write(
        &mut self,
        key: Key<'_>,
        value: Value<'_>,
        now: Timestamp,
    ) -> (Compaction, Result<Slot, Refusal>) {
        let old = self.find(key, now).map(|slot| self.candidate(slot));
        old.inspect(|old| self.preserve(old.slot));
        let entries = match self.entries_for(key, value) {
            Ok(entries) => entries,
            Err(refusal) => return (self.compact(), Err(refusal)),
        };
        if let Some(old) = old.filter(|old| entries <= old.span.entries) {
            let slot = self.write_in_place(&old, value, entries);
            return (self.compact(), Ok(slot));
        }
        if let Err(refusal) = self.make_room(key, old.as_ref(), entries, now) {
            return (self.compact(), Err(refusal));
        }
        let change = self.table.open(key.hash.stripe());
        let compaction = self.noting_slide(SlideKind::Round, |store| Some(store.compact()));
        let run = self
            .free
            .best_fit(entries)
            .expect("enough entries are free, in one run");
        let slot = self.place(key, old.as_ref(), value, run);
        self.table.close(change);
        (compaction.unwrap_or_default(), Ok(slot))
    }

    /// Adds a key that the store lacks if a free run fits it, replacing and moving nothing.
    pub fn load(&mut self, key: Key<'_>, value: Value<'_>) -> Option<Slot> {
        let run = self.free.best_fit(self.entries_for(key, value).ok()?)?;
        if self.table.find(key).is_some() || !self.table.has_room_for(key) {
            return None;
        }
        let change = self.table.open(key.hash.stripe());
        let slot = self.place(key, None, value, run);
        self.table.close(change);
        Some(slot)
    }

    /// Writes `bytes` at `offset` of the value in `slot`, after zeros if that is past its end.
    /// This is step 1 without copying the rest. False, with nothing changed, if it needs more entries.
    pub fn patch(&mut self, slot: Slot, offset: usize, bytes: &[u8]) -> bool {
        let old = self.candidate(slot);
        let room = u64::from(old.span.entries) * u64::from(self.geometry().entry_size);
        let spill = self.table.spill(self.table.record(slot).key_len());
        if offset.saturating_add(spill + bytes.len()) as u64 > room.min(u32::MAX.into()) {
            return false;
        }
        self.preserve(slot);
        self.table.patch(slot, offset, bytes);
        let new = self.candidate(slot);
        self.victims.rewrite(&old, &new);
        self.account(Some(&old), &new);
        true
    }

    #[inline]
    pub(super) fn entries_for(&self, key: Key<'_>, value: Value<'_>) -> Result<u32, Refusal> {
        let geometry = &self.blueprint.geometry;
        if !geometry.admits_key(key.bytes) {
            return Err(Refusal::KeyTooLong {
                limit: geometry.max_key_length,
            });
        }
        let bytes = self.table.spill(key.bytes.len()) + value.bytes.len();
        match u32::try_from(bytes) {
            Ok(bytes) => Ok(geometry.entries_for(bytes)),
            Err(_) => Err(self.no_space((bytes as u64).div_ceil(geometry.entry_size.into()), 0)),
        }
    }

    fn no_space(&self, needed: u64, available: u32) -> Refusal {
        Refusal::NoSpace {
            needed,
            available,
            replace: self.policy().replace,
        }
    }

    /// Step 1.
    #[inline]
    pub(super) fn write_in_place(
        &mut self,
        old: &Candidate,
        value: Value<'_>,
        entries: u32,
    ) -> Slot {
        let first = old.span.first;
        if entries < old.span.entries {
            self.free
                .release(Span::between(first.plus(entries), old.span.end()));
            if self.table.record(old.slot).has(Record::DUMPED) {
                let key = |out: &mut Vec<u8>| self.table.append_key(old.slot, out);
                self.removals.push(Cause::Shrunk, true, key);
            }
        }
        self.table.put(old.slot, value);
        let new = self.candidate(old.slot);
        self.victims.rewrite(old, &new);
        self.account(Some(old), &new);
        let spans = (Some(old.span), Some(new.span));
        self.note(move |trace, _| (trace.held, trace.taken) = spans);
        old.slot
    }

    /// Steps 2 to 4. On success the entries of `old` are free, though its bytes are still there.
    fn make_room(
        &mut self,
        key: Key<'_>,
        old: Option<&Candidate>,
        entries: u32,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let (wanted, keys) = (entries.saturating_add(self.headroom), old.is_none().into());
        if self.has_expired(now) {
            // A large store can hold too many expired values for one write to wait for them all.
            self.reclaim_expired(
                now,
                if self.headroom == 0 {
                    usize::MAX
                } else {
                    RECLAIMED_IN_PASSING
                },
            );
            let more = entries - old.map_or(0, |old| old.span.entries);
            while (self.free.total() < wanted || !self.can_afford(keys, more))
                && self.reclaim_one(now)
            {}
        }

        let available = self.obtainable(old);
        if available < entries {
            return Err(self.no_space(entries.into(), available));
        }
        if old.is_none() && !self.table.has_chunks_for(key) {
            return Err(self.no_space(entries.into(), 0));
        }

        if let Some(old) = old {
            self.victims.remove(old);
            self.vacate(old.span);
        }
        let held = old.map(|old| old.span);
        self.note(move |trace, store| {
            trace.held = held;
            trace.need.get_or_insert(Need {
                free_entries: store.free.total(),
                headroom: store.headroom,
                is_short_of_memory: !store.can_afford(keys, entries),
            });
        });
        while (self.free.total() < wanted || !self.can_afford(keys, entries)) && self.replace_one()
        {
        }
        Ok(())
    }

    fn replace_one(&mut self) -> bool {
        let victim = match self.trace {
            None => self.choose_victim(|_| {}),
            Some(_) => self.choose_traced_victim(),
        };
        let Some(slot) = victim else { return false };
        self.point_at(self.span(slot).end());
        self.remove(slot, Cause::Replaced);
        if let Some(next) = self.victims.upcoming() {
            self.table.prefetch_record(next);
        }
        true
    }

    /// `spare` is told of each value that the policy passes over.
    #[inline]
    pub(super) fn choose_victim(&mut self, spare: impl FnMut(Slot)) -> Option<Slot> {
        let entries_of = |slot| self.table.span(slot).entries;
        Some(match self.victims.next(self.pointer, entries_of, spare)? {
            Victim::StartingAt(first) => self.owners.get(first),
            Victim::In(slot) => slot,
        })
    }

    /// Step 5 as far as it involves no other instance, and the run for step 6.
    #[inline]
    pub(super) fn find_run(&mut self, entries: u32) -> Option<Span> {
        let run = (self.free.best_fit(entries)).or_else(|| {
            self.noting_slide(SlideKind::Local, |store| store.slide_locally(entries))
        })?;
        if run.first == self.free.extent() && self.would_overflow(entries) {
            return self.noting_slide(SlideKind::Memory, |store| Some(store.slide_all().1));
        }
        Some(run)
    }

    pub(super) fn point_at(&mut self, entry: Entry) {
        self.pointer = self.wrapped(entry);
    }

    #[inline]
    pub(super) fn wrapped(&self, entry: Entry) -> Entry {
        if entry.0 == self.geometry().entries {
            Entry(0)
        } else {
            entry
        }
    }

    /// Step 6, with the key's stripe open.
    pub(super) fn place(
        &mut self,
        key: Key<'_>,
        old: Option<&Candidate>,
        value: Value<'_>,
        run: Span,
    ) -> Slot {
        let slot = match old {
            Some(old) => {
                self.table.relocate(old.slot, key, run.first);
                old.slot
            }
            None => {
                let slot = self.table.insert(key, run.first);
                self.victims.begin(slot, key.hash);
                slot
            }
        };
        self.keyspaces[self.database(slot).index()].keys += u32::from(old.is_none());
        self.pass(slot);
        self.table.put(slot, value);
        let new = self.candidate(slot);
        self.free.take(new.span, run);
        self.owners.insert(run.first, slot);
        self.live.insert(slot.number());
        self.victims.insert(&new);
        if old.is_some() {
            self.victims.refer(slot, || new);
        }
        self.account(old, &new);
        self.sweep_after(new.span);
        let spans = (Some(run), Some(new.span));
        self.note(move |trace, _| (trace.run, trace.taken) = spans);
        slot
    }

    #[inline]
    fn account(&mut self, old: Option<&Candidate>, new: &Candidate) {
        if let Some(old) = old {
            self.discount(old);
        }
        self.count(new);
        self.schedule(new.slot, old.and_then(|old| old.deadline), new.deadline);
        self.mark_changed(new.slot);
    }
}
