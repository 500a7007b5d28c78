//! Replaying the log into an empty store. It changes nothing on disk.

use std::time::Duration;

use redistinto_proto::{
    Error,
    wire::{Change, Changes},
};
use redistinto_store::{KeyHash, Store};
use tracing::{info, warn};

use super::{folder::LogFolder, reader::Reader, unplaced::Unplaced};
use crate::{
    disk::show,
    persistence::{
        changes::apply,
        log_format::{frame::Stamp, layout::Start},
        mount::host::Host,
    },
};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);
const PREFETCHED: usize = 32;
/// No value is larger than this, so no patch reaches further.
const LARGEST_VALUE: u64 = 512 << 20;

pub(crate) struct Replayed {
    pub(crate) start: Start,
    /// The offset after the last intact frame, and what that said.
    pub(crate) end: u64,
    pub(crate) stamp: Stamp,
    pub(crate) unplaced: Unplaced,
    /// Why it stopped early, if not for a tail that was cut short.
    pub(crate) damage: Option<Error>,
}

/// `None` if the `host` began to stop before the end.
pub(crate) fn replay(
    folder: &LogFolder,
    store: &mut Store,
    unplaced: Unplaced,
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
        unplaced,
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
                    self.unplaced.apply(store, change);
                }
            }
            store.drain_removals(|_| {});
        }
        true
    }
}
