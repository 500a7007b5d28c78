//! A store as changes, and changes made to a store.

use redistinto_proto::wire::{Change, Put};
use redistinto_store::{Cursor, Database, Removal, Store, Timestamp, Value};

#[inline]
pub(crate) fn put_of<'a>(key: &'a [u8], value: Value<'a>) -> Change<'a> {
    Change::Put(Put {
        key,
        bytes: value.bytes,
        deadline: value.deadline.map(|deadline| deadline.0),
        pinned: value.pinned,
    })
}

pub(super) fn value_of(put: Put<'_>) -> Value<'_> {
    Value {
        bytes: put.bytes,
        deadline: put.deadline.map(Timestamp),
        pinned: put.pinned,
    }
}

/// Packs about `bytes` of the next live values as puts. Gives how many, which is 0 at the end.
///
/// Values may change between calls. Applied in order with those changes, the puts give the store.
pub(crate) fn scan(store: &Store, cursor: &mut Cursor, bytes: usize, out: &mut Vec<u8>) -> u64 {
    let (end, mut key, mut count) = (out.len() + bytes, Vec::new(), 0);
    while out.len() < end
        && let Some(slot) = store.next_value(cursor)
    {
        key.clear();
        store.append_key(slot, &mut key);
        put_of(&key, store.value(slot)).pack(out);
        count += 1;
    }
    count
}

/// Deletes every value, and reports none.
pub(crate) fn clear(store: &mut Store) {
    if store.clear().is_err() {
        store.end_snapshot();
        delete_each(store, None, |_| {});
    }
}

/// Deletes every value, or those of `only` one database, one at a time.
pub(crate) fn delete_each(
    store: &mut Store,
    only: Option<Database>,
    mut report: impl FnMut(Removal<'_>),
) {
    let mut cursor = Cursor::default();
    while only.is_none_or(|it| store.keyspace(it).keys > 0)
        && let Some(slot) = store.next_value(&mut cursor)
    {
        if only.is_none_or(|it| it == store.database(slot)) {
            store.delete(slot);
            store.drain_removals(&mut report);
        }
    }
}

/// The database that a flush is kept to, if it is.
pub(crate) fn flushed(change: Change<'_>) -> Option<Database> {
    match change {
        Change::FlushDatabase(number) => Database::new(number),
        _ => None,
    }
}

pub(super) fn patch(value: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    value.resize(value.len().max(offset + bytes.len()), 0);
    value[offset..][..bytes.len()].copy_from_slice(bytes);
}

/// Makes a change with no expiry or replacement, passing over one to a key that is absent. False,
/// with nothing changed, if the value does not fit.
#[inline]
pub(crate) fn apply(store: &mut Store, change: Change<'_>) -> bool {
    let Some(key) = change.key().map(|key| store.key(key)) else {
        match flushed(change) {
            None => clear(store),
            only => delete_each(store, only, |_| {}),
        }
        return true;
    };
    if let Change::Put(put) = change {
        return store.restore(key, value_of(put)).is_some();
    }
    let Some(slot) = store.locate(key) else {
        return true;
    };
    match change {
        Change::Patch(_, offset, bytes) => {
            if offset.saturating_add(bytes.len() as u64) > store.geometry().bytes() {
                return false;
            } else if !store.patch(slot, offset as usize, bytes) {
                let old = store.value(slot);
                let (mut whole, attributes) = (old.bytes.to_vec(), Value { bytes: &[], ..old });
                patch(&mut whole, offset as usize, bytes);
                let bytes = &whole;
                return store
                    .restore(
                        key,
                        Value {
                            bytes,
                            ..attributes
                        },
                    )
                    .is_some();
            }
        }
        Change::Deadline(_, deadline) => store.set_deadline(slot, deadline.map(Timestamp)),
        _ => store.delete(slot),
    }
    true
}
