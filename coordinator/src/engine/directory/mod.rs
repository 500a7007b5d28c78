//! Which instance has which key. Each database that is in use has a space of its own, so that it
//! can be flushed alone.

mod space;
mod table;

use redistinto_proto::wire::Size;
use redistinto_store::Database;

use self::space::Space;
pub use self::table::Slot;
use crate::model::{Fingerprint, MemberId};

#[derive(Default)]
pub struct Directory([Option<Space>; Database::COUNT]);

impl Directory {
    #[inline]
    fn space(&self, key: Fingerprint) -> Option<&Space> {
        self.0[key.database().index()].as_ref()
    }

    #[inline]
    fn space_mut(&mut self, key: Fingerprint) -> &mut Space {
        self.0[key.database().index()].get_or_insert_default()
    }

    /// All that are in use, or `only` one.
    fn spaces(&self, only: Option<Database>) -> impl Iterator<Item = &Space> {
        self.0[range(only)].iter().flatten()
    }

    fn spaces_mut(&mut self, only: Option<Database>) -> impl Iterator<Item = &mut Space> {
        self.0[range(only)].iter_mut().flatten()
    }

    /// How many keys are on `member`, or on their way to it.
    pub fn keys_on(&self, member: MemberId) -> u64 {
        self.keys_in(None, member)
    }

    /// The same for `only` one database, if one is given.
    pub fn keys_in(&self, only: Option<Database>, member: MemberId) -> u64 {
        self.spaces(only).map(|space| space.keys_on(member)).sum()
    }

    /// Whether the database has had a key since the coordinator started.
    pub fn has_used(&self, only: Option<Database>) -> bool {
        self.spaces(only).next().is_some()
    }

    #[inline]
    pub fn warm(&self, key: Fingerprint) {
        self.space(key).inspect(|space| space.warm(key));
    }

    #[inline]
    pub fn get(&self, key: Fingerprint) -> Option<Slot> {
        self.space(key)?.get(key)
    }

    /// Notes that the key's value is on `member`, and whether it was `written` there just now.
    pub fn insert(&mut self, key: Fingerprint, member: MemberId, size: u64, written: bool) {
        self.space_mut(key).insert(key, member, size, written);
    }

    /// Notes that the key has no value. Its slot stays while it has unanswered writes.
    pub fn remove(&mut self, key: Fingerprint) {
        self.space_mut(key).remove(key);
    }

    /// Counts a write on its way to `member`. Gives a bound on the value's size afterwards, which
    /// bounds the reads that follow it.
    #[inline]
    pub fn begin_write(&mut self, key: Fingerprint, to: MemberId, size: Size, limit: u64) -> u64 {
        self.space_mut(key).begin_write(key, to, size, limit)
    }

    /// Takes a write's answer: the value's size afterwards.
    #[inline]
    pub fn end_write(&mut self, key: Fingerprint, size: Option<u64>, changed: bool) {
        self.space_mut(key).end_write(key, size, changed);
    }

    /// Starts a generation. The member's keys so far stay until [`Self::retire_older`].
    pub fn begin_generation(&mut self, member: MemberId) {
        (self.spaces_mut(None)).for_each(|space| space.begin_generation(member));
    }

    /// Drops the member's keys that were not inserted or written in its current generation.
    pub fn retire_older(&mut self, member: MemberId) {
        (self.spaces_mut(None)).for_each(|space| space.retire_older(member));
    }

    /// Notes that `member` has none of its values any more, or none in `only` one database.
    pub fn clear(&mut self, only: Option<Database>, member: MemberId) {
        self.spaces_mut(only).for_each(|space| space.clear(member));
    }

    pub fn is_sweeping(&self) -> bool {
        self.spaces(None).any(Space::is_sweeping)
    }

    /// Whether `member` can be cleared so many more `times` before that has to sweep all at once.
    pub fn can_clear(&self, member: MemberId, times: usize) -> bool {
        self.spaces(None)
            .all(|space| space.can_clear(member, times))
    }

    /// Frees some of the slots of retired generations.
    pub fn sweep(&mut self) {
        let space = self.spaces_mut(None).find(|space| space.is_sweeping());
        space.map(Space::sweep);
    }
}

fn range(only: Option<Database>) -> std::ops::Range<usize> {
    only.map_or(0..Database::COUNT, |it| it.index()..it.index() + 1)
}
