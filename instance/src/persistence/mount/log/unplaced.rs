//! The values that a replay has no place for, since the store is smaller than the one that wrote
//! the log. They can be many times the instance's memory, so of most only the sizes are kept.

use std::collections::{BTreeMap, BTreeSet};

use redistinto_proto::{link::memory::MemoryBound, wire::Change};
use redistinto_store::{Database, Store, Timestamp, Value};

use crate::persistence::changes::{apply, flushed, patch, value_of};

struct Held {
    /// `None` if they were not kept.
    bytes: Option<Vec<u8>>,
    size: usize,
    deadline: Option<Timestamp>,
    pinned: bool,
}

impl Held {
    fn value<'a>(&self, bytes: &'a [u8]) -> Value<'a> {
        Value {
            bytes,
            deadline: self.deadline,
            pinned: self.pinned,
        }
    }
}

/// Whose bytes are kept.
enum Keeping {
    /// Those that come first, up to so many more.
    Room(usize),
    Keys(BTreeSet<Vec<u8>>),
}

impl Keeping {
    fn admits(&mut self, key: &[u8], bytes: usize) -> bool {
        match self {
            Self::Room(room) => room.checked_sub(bytes).map(|left| *room = left).is_some(),
            Self::Keys(keys) => keys.contains(key),
        }
    }

    fn hold(&mut self, key: &[u8], value: Value<'_>) -> Held {
        let size = value.bytes.len();
        Held {
            bytes: self.admits(key, size).then(|| value.bytes.into()),
            size,
            deadline: value.deadline,
            pinned: value.pinned,
        }
    }
}

pub(crate) struct Unplaced {
    values: BTreeMap<Vec<u8>, Held>,
    keeping: Keeping,
}

impl Unplaced {
    /// It keeps the bytes of values up to this much in all.
    pub(crate) fn within(room: usize) -> Self {
        Self {
            values: BTreeMap::new(),
            keeping: Keeping::Room(room),
        }
    }

    /// For a second replay, which keeps the bytes of just the values that are left from this one.
    pub(crate) fn again(self) -> Self {
        Self {
            values: BTreeMap::new(),
            keeping: Keeping::Keys(self.values.into_keys().collect()),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    pub(crate) fn has_all_bytes(&self) -> bool {
        self.values.values().all(|it| it.bytes.is_some())
    }

    /// Those whose bytes were kept.
    pub(crate) fn values(&self) -> impl Iterator<Item = (&[u8], Value<'_>)> {
        (self.values.iter()).filter_map(|(key, it)| Some((&key[..], it.value(it.bytes.as_ref()?))))
    }

    /// Makes a change while some values have no place. They may get one, or be deleted, later.
    #[cold]
    pub(super) fn apply(&mut self, store: &mut Store, change: Change<'_>) {
        let Some(key) = change.key() else {
            (self.values)
                .retain(|key, _| flushed(change).is_some_and(|it| it != Database::split(key).0));
            apply(store, change);
            return;
        };
        let mut held = self.values.remove(key);
        if (held.is_none() || matches!(change, Change::Put(_))) && apply(store, change) {
            return;
        }
        if let Some(slot) = store.locate(store.key(key)) {
            held = Some(self.keeping.hold(key, store.value(slot)));
            store.delete(slot);
        }
        match (change, &mut held) {
            (Change::Put(put), _) => held = Some(self.keeping.hold(key, value_of(put))),
            (Change::Patch(_, offset, bytes), Some(old)) => {
                let growth = (offset as usize + bytes.len()).saturating_sub(old.size);
                old.size += growth;
                match &mut old.bytes {
                    Some(old) if self.keeping.admits(key, growth) => {
                        patch(old, offset as usize, bytes)
                    }
                    old => *old = None,
                }
            }
            (Change::Deadline(_, deadline), Some(old)) => old.deadline = deadline.map(Timestamp),
            _ => held = None,
        }
        self.values.extend(held.map(|held| (key.into(), held)));
    }

    pub(crate) fn drop_expired(&mut self, now: Timestamp) {
        self.values.retain(|_, it| !it.value(&[]).is_expired(now));
    }

    /// Moves those to the store that it has room for by now.
    pub(crate) fn place(&mut self, store: &mut Store) {
        self.values.retain(|key, it| {
            (it.bytes.as_ref())
                .is_none_or(|bytes| store.restore(store.key(key), it.value(bytes)).is_none())
        });
    }

    /// The options under which these and the store's values would all fit. `None` if by their
    /// sizes they do already.
    pub(crate) fn needs(&self, store: &Store) -> Option<String> {
        let (blueprint, geometry, usage) = (store.blueprint(), store.geometry(), store.usage());
        let more =
            (self.values.iter()).map(|(key, it)| blueprint.entries_for(key.len(), it.size as u64));
        let entries = u64::from(geometry.entries - usage.free_entries) + more.sum::<u64>();
        let keys = u32::try_from(self.len()).map_or(u32::MAX, |it| it.saturating_add(usage.values));
        let too_long = self.values.keys().filter(|key| !geometry.admits_key(key));
        let lengths = too_long.map(|key| {
            let name = Database::split(key).1;
            str::from_utf8(name).map_or(name.len(), |name| name.chars().count())
        });
        let mut needs = Vec::from_iter(lengths.max().map(|it| format!("--max-key-length {it}")));
        let lacks_entries = entries > geometry.entries.into();
        let memory = blueprint.memory_for(keys, entries);
        let lacks_memory = blueprint.memory.is_some_and(|it| it < memory);
        if lacks_memory && (lacks_entries || keys > blueprint.most_keys()) {
            let mebibytes = MemoryBound::leaving(memory).div_ceil(1 << 20);
            needs.push(format!("--max-memory {mebibytes}MiB"));
        }
        if lacks_entries {
            needs.push(format!(
                "--entries {entries} at this --entry-size, where there are {}{}",
                geometry.entries,
                (blueprint.memory).map_or("", |_| " (unless it is given, it follows --max-memory)")
            ));
        }
        (!needs.is_empty()).then(|| needs.join(", and "))
    }
}
