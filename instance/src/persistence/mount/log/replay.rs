//! Replaying the log into an empty store. It changes nothing on disk.

use std::{collections::BTreeMap, time::Duration};

use redistinto_proto::{
    Error,
    wire::{Change, Changes},
};
use redistinto_store::{Database, KeyHash, Store, Timestamp, Value};
use tracing::{info, warn};

use super::{folder::LogFolder, reader::Reader};
use crate::{
    disk::show,
    persistence::{
        changes::{apply, flushed, patch, value_of},
        log_format::{frame::Stamp, layout::Start},
        mount::host::Host,
    },
};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);
const PREFETCHED: usize = 32;
/// No value is larger than this, so no patch reaches further.
const LARGEST_VALUE: u64 = 512 << 20;

/// A value that the store has no place for, since it is smaller than the one that wrote the log.
pub(crate) struct Unplaced {
    bytes: Vec<u8>,
    deadline: Option<Timestamp>,
    pinned: bool,
}

impl Unplaced {
    fn of(value: Value<'_>) -> Self {
        Self {
            bytes: value.bytes.into(),
            deadline: value.deadline,
            pinned: value.pinned,
        }
    }

    pub(crate) fn value(&self) -> Value<'_> {
        Value {
            bytes: &self.bytes,
            deadline: self.deadline,
            pinned: self.pinned,
        }
    }
}

pub(crate) struct Replayed {
    pub(crate) start: Start,
    /// The offset after the last intact frame, and what that said.
    pub(crate) end: u64,
    pub(crate) stamp: Stamp,
    pub(crate) unplaced: BTreeMap<Vec<u8>, Unplaced>,
    /// Why it stopped early, if not for a tail that was cut short.
    pub(crate) damage: Option<Error>,
}

/// `None` if the `host` began to stop before the end.
pub(crate) fn replay(
    folder: &LogFolder,
    store: &mut Store,
    host: &impl Host,
) -> Result<Option<Replayed>, Error> {
    let (named, mut segments) = (folder.start()?, folder.segments()?);
    let start = named.unwrap_or_else(|| {
        let (generation, first) = segments.first().copied().unwrap_or_default();
        Start {
            generation,
            first,
            scanned: first,
        }
    });
    segments.retain(|(generation, _)| *generation == start.generation);
    let mut reader = Reader::new(folder, segments, start.first);
    let mut replayed = Replayed {
        start,
        end: start.first,
        stamp: Stamp::default(),
        unplaced: BTreeMap::new(),
        damage: None,
    };
    if named.is_none() {
        replayed.damage = Some(folder.damaged(&folder.path.join("start"), "is missing or altered"));
        reader.pass_to_header()?;
    }
    let (mut reported, mut is_understood) = (host.now(), true);
    while let Some(header) = reader.header()?
        && let Some(changes) = header.changes(reader.peek(header.frame_bytes())?)
    {
        is_understood = replayed.apply_all(store, changes);
        if !is_understood {
            break;
        }
        reader.skip(header.frame_bytes());
        (replayed.end, replayed.stamp) = (reader.offset, header.stamp);
        if host.is_stopping() {
            return Ok(None);
        } else if host.now() >= reported + PROGRESS_INTERVAL {
            reported = host.now();
            info!(
                "replaying the log: {} MiB",
                (reader.offset - start.first) >> 20
            );
        }
    }
    let (segment, at) = reader.place();
    match reader.cut_tail()? {
        Some(length) if is_understood && replayed.end >= start.scanned => {
            if length > 0 {
                warn!(
                    "the log's tail was cut short, as by a crash: {length} bytes are dropped, from \
                     byte {at} of {}",
                    show(&segment)
                );
            }
        }
        _ => {
            let how = format!("cannot be read from byte {at} on, or a segment is missing");
            (replayed.damage).get_or_insert_with(|| folder.damaged(&segment, &how));
        }
    }
    Ok(Some(replayed))
}

impl Replayed {
    /// False if the changes are malformed.
    fn apply_all(&mut self, store: &mut Store, packed: &[u8]) -> bool {
        let (mut changes, mut group) = (Changes::new(packed), Vec::with_capacity(PREFETCHED));
        let mut hashes = [KeyHash::default(); PREFETCHED];
        while !changes.rest().is_empty() {
            for (hash, change) in hashes.iter_mut().zip(&mut changes) {
                match change {
                    Ok(Change::Patch(_, offset, _)) if offset > LARGEST_VALUE => return false,
                    Ok(change) => {
                        *hash = store.key(change.key().unwrap_or_default()).hash();
                        group.push(change);
                    }
                    Err(_) => return false,
                }
            }
            store.prefetch(&hashes[..group.len()]);
            for change in group.drain(..) {
                if !(self.unplaced.is_empty() && apply(store, change)) {
                    self.apply_beside(store, change);
                }
            }
            store.drain_removals(|_| {});
        }
        true
    }

    /// Makes a change while some values have no place. They may get one, or be deleted, later.
    #[cold]
    fn apply_beside(&mut self, store: &mut Store, change: Change<'_>) {
        let Some(key) = change.key() else {
            (self.unplaced)
                .retain(|key, _| flushed(change).is_some_and(|it| it != Database::split(key).0));
            apply(store, change);
            return;
        };
        let mut value = self.unplaced.remove(key);
        if (value.is_none() || matches!(change, Change::Put(_))) && apply(store, change) {
            return;
        }
        if let Some(slot) = store.locate(store.key(key)) {
            value = Some(Unplaced::of(store.value(slot)));
            store.delete(slot);
        }
        match (change, &mut value) {
            (Change::Put(put), _) => value = Some(Unplaced::of(value_of(put))),
            (Change::Patch(_, offset, bytes), Some(old)) => {
                patch(&mut old.bytes, offset as usize, bytes)
            }
            (Change::Deadline(_, deadline), Some(old)) => old.deadline = deadline.map(Timestamp),
            _ => value = None,
        }
        self.unplaced.extend(value.map(|value| (key.into(), value)));
    }
}
