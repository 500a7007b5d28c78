//! Looking at many values at once: pages of keys, and the entry map.

use bytes::Bytes;
use prost::Message;
use redistinto_operations::owned;
use redistinto_proto::{
    Code, Error,
    v1::{InstanceMap, MapRequest, PlacedValue},
    wire::{Answer, Page, Pick, Selection},
};
use redistinto_store::{Cursor, Database, Entry, Keyspace, Store, Timestamp, glob};

use crate::{engine::outbox::Outbox, persistence::Doubt};

const MAX_PAGE_BYTES: usize = 64 << 20;
const DEFAULT_MAP_VALUES: u32 = 1000;
const MAX_SLICES: u32 = 4096;
const MAX_PREVIEW: u32 = 4096;
const MAX_PREVIEW_BYTES: usize = 1 << 20;
/// No less than what a listed value takes beside its key and preview.
const PLACED_VALUE_BYTES: usize = 40;

/// Passing over so many keys of other databases counts as looking at one.
const PASSED: u64 = 16;

/// The cursor of the first key in doubt, which is beyond any of the store's.
const IN_DOUBT: u64 = 1 << 32;

fn databases(selection: Selection) -> impl Iterator<Item = Database> {
    Database::all().filter(move |it| selection.database.is_none_or(|only| only == it.number()))
}

/// After the last page of all keys come those whose delete may not be on disk. The directory must
/// have them until it is, or the coordinator would answer that they are missing.
pub(super) fn add_in_doubt(
    page: &mut Page,
    (cursor, count): (u64, u64),
    store: &Store,
    doubt: &Doubt,
    outbox: &mut Outbox,
) {
    if page.cursor != 0 {
        return;
    }
    let first = cursor.saturating_sub(IN_DOUBT);
    let keys = doubt
        .deleted
        .iter()
        .skip(first as usize)
        .take(count as usize);
    for key in keys.filter(|key| store.locate(store.key(key)).is_none()) {
        page.keys.push(key.clone());
        page.sizes.push(0);
        outbox.withhold(key);
    }
    if first.saturating_add(count) < doubt.deleted.len() as u64 {
        page.cursor = IN_DOUBT + first + count;
    }
}

/// No value may have expired.
pub(super) fn count(store: &Store, selection: Selection, now: Timestamp) -> i64 {
    let figures = databases(selection).map(|database| {
        let Keyspace {
            keys,
            expiring,
            deadlines,
            ..
        } = store.keyspace(database);
        match selection.pick {
            Pick::Expiring => expiring.into(),
            Pick::TimeLeft => deadlines.saturating_sub(u128::from(expiring) * u128::from(now.0)),
            Pick::All | Pick::Any => keys.into(),
        }
    });
    figures.sum::<u128>().try_into().unwrap_or(i64::MAX)
}

/// The first key of the selection from a place that `chance` chooses, if there is one.
fn any(store: &Store, chance: u64, selection: Selection, now: Timestamp) -> Page {
    let pass = |mut cursor| std::iter::from_fn(move || store.next_value(&mut cursor));
    let start = Cursor(1 + (chance % u64::from(store.usage().values.max(1))) as u32);
    let found = pass(start).chain(pass(Cursor::default())).find(|&slot| {
        selection.database == Some(store.database(slot).number())
            && !store.value(slot).is_expired(now)
    });
    let mut page = Page::default();
    page.keys.extend(found.map(|slot| {
        let mut key = Vec::new();
        store.append_key(slot, &mut key);
        Bytes::copy_from_slice(Database::split(&key).1)
    }));
    page
}

/// The keys of one database are listed by their names.
pub(super) fn scan(
    store: &Store,
    cursor: u64,
    count: u64,
    pattern: Option<&[u8]>,
    selection: Selection,
    now: Timestamp,
) -> Result<Answer, Error> {
    if databases(selection).all(|it| store.keyspace(it).keys == 0) {
        return Ok(Answer::Keys(Box::default()));
    } else if selection.pick == Pick::Any {
        return Ok(Answer::Keys(any(store, cursor, selection, now).into()));
    }
    let mut cursor = Cursor(cursor.try_into().unwrap_or(u32::MAX));
    let (bound, mut effort) = (selection.bound, count.max(1).saturating_mul(PASSED));
    let (mut bytes, mut lengths, mut sizes) = (Vec::new(), Vec::new(), Vec::new());
    while effort > 0
        && let Some(slot) = store.next_value(&mut cursor)
    {
        if (selection.database).is_some_and(|only| only != store.database(slot).number()) {
            effort -= 1;
            continue;
        }
        effort = effort.saturating_sub(PASSED);
        let start = bytes.len();
        store.append_key(slot, &mut bytes);
        if selection.database.is_some() {
            let end = bytes.len() - Database::split(&bytes[start..]).1.len();
            bytes.drain(start..end);
        }
        if store.value(slot).is_expired(now)
            || pattern.is_some_and(|pattern| !glob::matches(pattern, &bytes[start..]))
        {
            bytes.truncate(start);
            continue;
        }
        lengths.push(bytes.len() - start);
        sizes.push(store.value(slot).bytes.len() as u64);
        if bytes.len() + 8 * lengths.len() > MAX_PAGE_BYTES {
            return Err(
                Code::Busy.error("the keys take more than 64 MiB; use SCAN with a smaller COUNT")
            );
        } else if bytes.len() as u64 + Selection::PER_KEY * lengths.len() as u64 > bound {
            return Err(Code::Busy.error(
                "the keys take too much memory; use SCAN with a smaller COUNT, or see \
                 --max-queued-bytes",
            ));
        }
    }
    let more = store.next_value(&mut cursor.clone()).is_some();
    let mut bytes = Bytes::from(bytes);
    let keys = lengths
        .into_iter()
        .map(|length| bytes.split_to(length))
        .collect();
    Ok(Answer::Keys(Box::new(Page {
        keys,
        sizes,
        cursor: if more { cursor.0.into() } else { 0 },
    })))
}

pub(super) fn map(store: &Store, request: &[u8]) -> Result<Answer, Error> {
    let request = MapRequest::decode(request)
        .map_err(|cause| Code::Internal.error(format!("a map request is malformed: {cause}")))?;
    let entries = u64::from(store.geometry().entries);
    let to = request.to_entry.unwrap_or(entries).min(entries);
    let (from, to) = (Entry(request.from_entry.min(to) as u32), Entry(to as u32));
    let mut map = InstanceMap::default();
    if from < to {
        list_values(store, from, to, &request, &mut map);
        summarise(store, from, to, request.slices.min(MAX_SLICES), &mut map);
    }
    Ok(owned(map.encode_to_vec()))
}

/// A stored key as the operator sees it.
pub(super) fn labelled(key: &[u8]) -> Bytes {
    Database::label(key).into_owned().into()
}

pub(super) fn list_values(
    store: &Store,
    from: Entry,
    to: Entry,
    request: &MapRequest,
    map: &mut InstanceMap,
) {
    let limit = request.limit.unwrap_or(DEFAULT_MAP_VALUES) as usize;
    let (mut previewed, mut bytes) = (0, 0);
    for slot in store
        .values_from(from)
        .take_while(|&slot| store.span(slot).first < to)
    {
        if map.values.len() == limit || bytes + previewed > MAX_PAGE_BYTES - MAX_PREVIEW_BYTES {
            map.truncated = true;
            return;
        }
        let (span, value, mut key) = (store.span(slot), store.value(slot), Vec::new());
        store.append_key(slot, &mut key);
        let preview = (request.preview.min(MAX_PREVIEW) as usize)
            .min(value.bytes.len())
            .min(MAX_PREVIEW_BYTES - previewed);
        previewed += preview;
        bytes += key.len() + PLACED_VALUE_BYTES;
        map.values.push(PlacedValue {
            key: labelled(&key),
            first_entry: span.first.0.into(),
            entries: span.entries.into(),
            size: value.bytes.len() as u64,
            pinned: value.pinned,
            deadline_ms: value.deadline.map(|deadline| deadline.0),
            preview: Bytes::copy_from_slice(&value.bytes[..preview]),
        });
    }
}

/// Counts down from full slices, since there are usually far fewer free runs than values.
fn summarise(store: &Store, from: Entry, to: Entry, slices: u32, map: &mut InstanceMap) {
    if slices == 0 {
        return;
    }
    let range = to.0 - from.0;
    let width = range.div_ceil(slices);
    map.slice_entries = width.into();
    map.slices = (0..range)
        .step_by(width as usize)
        .map(|start| width.min(range - start).into())
        .collect();
    for run in store.free_runs().take_while(|run| run.first < to) {
        let (mut start, end) = (
            run.first.0.saturating_sub(from.0),
            run.end().min(to).0.saturating_sub(from.0),
        );
        while start < end {
            let within = (width - start % width).min(end - start);
            map.slices[(start / width) as usize] -= u64::from(within);
            start += within;
        }
    }
}
