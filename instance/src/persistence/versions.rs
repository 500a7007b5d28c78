//! When values were last known to be current, where no key file tells. There is no version for each
//! key: the store's two marks sort the values into three ages.

use redistinto_proto::wire::UNDUMPED;
use redistinto_store::{Cursor, Slot, Store};

/// A value's version, by when it was last written.
pub(super) enum Age {
    /// In this attachment, so it is current.
    Current,
    /// In an earlier one. The key may have been written elsewhere since that ended.
    Earlier(i64),
    /// Before this process began.
    Loaded(i64),
}

#[derive(Default)]
pub(super) struct Versions {
    /// The highest that the instance has loaded or been sent.
    pub(super) latest: u64,
    /// What that was when this attachment began, and after the load.
    attached: u64,
    loaded: u64,
}

impl Versions {
    pub(super) fn loaded(version: u64) -> Self {
        Self {
            latest: version,
            attached: version,
            loaded: version,
        }
    }

    pub(super) fn note(&mut self, version: u64) {
        self.latest = self.latest.max(version);
    }

    pub(super) fn attach(&mut self, store: &mut Store) {
        let mut cursor = Cursor::default();
        while let Some(slot) = store.next_changed(&mut cursor) {
            store.mark_dumped(slot);
        }
        self.attached = self.latest;
    }

    pub(super) fn age(&self, store: &Store, slot: Slot) -> Age {
        let number = |version: u64| version.min(UNDUMPED as u64 - 1) as i64;
        match (store.is_changed(slot), store.was_dumped(slot)) {
            (true, _) => Age::Current,
            (false, true) => Age::Earlier(number(self.attached)),
            (false, false) => Age::Loaded(number(self.loaded)),
        }
    }
}
