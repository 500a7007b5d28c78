//! `redistinto_store`.

use std::{
    fmt::{Debug, Display},
    hash::Hash,
    str::FromStr,
    time::Duration,
};

use bytes::Bytes;
use memmap2::{MmapMut, MmapRaw};
use redistinto_store::{
    AttachError, Attributes, CacheCounters, CacheLimits, Cached, Cause, Compaction, Cursor, Entry,
    FillTicket, Geometry, InvalidRegionName, Key, KeyHash, LARGE_STORE_ENTRIES, MAPPING_MAGIC,
    Policy, Reader, Refusal, Removal, Replace, Replacement, RollOverCache, SetupError, Slot, Span,
    Store, Timestamp, UnknownChoice, Unsettled, Usage, Value, Written, region_name,
};

use crate::signatures::{is, some};

fn cache_counters() {
    implements!(CacheCounters: Send + Sync + Copy + Debug + Default + Eq);
    let _ = CacheCounters {
        hits: some::<u64>(),
        misses: some::<u64>(),
        roll_overs: some::<u64>(),
        items: some::<usize>(),
        bytes: some::<usize>(),
    };
}

fn cache_limits() {
    implements!(CacheLimits: Send + Sync + Copy + Debug + Eq);
    let _ = CacheLimits {
        items: some::<usize>(),
        bytes: some::<usize>(),
        age: some::<Duration>(),
    };
}

fn cached() {
    implements!(Cached: Send + Sync + Clone + Debug + Eq);
    let _ = Cached {
        bytes: some::<Bytes>(),
        deadline: some::<Option<Timestamp>>(),
        pinned: some::<bool>(),
    };
}

fn fill_ticket() {
    implements!(FillTicket: Send + Sync + Copy + Debug + Eq);
}

fn roll_over_cache() {
    implements!(RollOverCache: Send + Sync);
    let _: usize = RollOverCache::ITEM_OVERHEAD;
    let _: fn(CacheLimits) -> RollOverCache = RollOverCache::new;
    let _: fn(&RollOverCache) -> CacheCounters = RollOverCache::counters;
    let _: fn(&mut RollOverCache, &[u8], Value<'_>, Timestamp) = RollOverCache::insert;
    let _: fn(&RollOverCache, &[u8]) -> FillTicket = RollOverCache::ticket;
    let _: fn(&mut RollOverCache, FillTicket, &[u8], Value<'_>, Timestamp) = RollOverCache::fill;
    let _: fn(&mut RollOverCache, &[u8]) = RollOverCache::remove;
    let _: fn(&mut RollOverCache) = RollOverCache::clear;
}

fn roll_over_cache_get<'s>(
    this: &'s mut RollOverCache,
    key: &[u8],
    now: Timestamp,
) -> Option<&'s Cached> {
    RollOverCache::get(this, key, now)
}

fn roll_over_cache_warm(this: &RollOverCache, keys: impl IntoIterator<Item: AsRef<[u8]>>) {
    RollOverCache::warm(this, keys)
}

fn entry() {
    implements!(Entry: Send + Sync + Copy + Debug + Default + Eq + PartialOrd + Ord + Hash + Display);
    let _: fn(u32) -> Entry = Entry;
}

fn geometry() {
    implements!(Geometry: Send + Sync + Copy + Debug + Eq);
    let _ = Geometry {
        entries: some::<u32>(),
        entry_size: some::<u32>(),
        max_key_length: some::<u32>(),
    };
    let _: u32 = Geometry::MAX_ENTRIES;
    let _: u32 = Geometry::MAX_KEY_LENGTH;
    let _: fn(&Geometry) -> Result<(), SetupError> = Geometry::validate;
    let _: fn(&Geometry) -> u64 = Geometry::bytes;
    let _: fn(&Geometry, u32) -> u32 = Geometry::entries_for;
    let _: fn(&Geometry, &[u8]) -> bool = Geometry::admits_key;
}

fn setup_error() {
    implements!(SetupError: Send + Sync + Debug + std::error::Error + Display + From<std::io::Error>);
    match some::<SetupError>() {
        SetupError::Invalid(a) => is::<String>(a),
        SetupError::Memory(a) => is::<std::io::Error>(a),
    }
}

fn span() {
    implements!(Span: Send + Sync + Copy + Debug + Eq);
    let _ = Span {
        first: some::<Entry>(),
        entries: some::<u32>(),
    };
    let _: fn(&Span) -> Entry = Span::end;
}

const _: u32 = LARGE_STORE_ENTRIES;

fn policy() {
    implements!(Policy: Send + Sync + Copy + Debug + Default + PartialEq);
    let _ = Policy {
        replacement: some::<Replacement>(),
        replace: some::<Replace>(),
        headroom: some::<Option<f64>>(),
    };
    let _: fn(&Policy) -> Result<(), SetupError> = Policy::validate;
    let _: fn(&Policy, u32) -> u32 = Policy::headroom_entries;
}

fn replace() {
    implements!(Replace: Send + Sync + Copy + Debug + Default + Eq + Display + FromStr<Err = UnknownChoice>);
    match some::<Replace>() {
        Replace::Atomic => {}
        Replace::Any => {}
        Replace::None => {}
    }
}

fn replacement() {
    implements!(Replacement: Send + Sync + Copy + Debug + Default + Eq + Display + FromStr<Err = UnknownChoice>);
    match some::<Replacement>() {
        Replacement::Circular => {}
        Replacement::Lru => {}
        Replacement::Bsu => {}
        Replacement::Ttl => {}
    }
}

fn unknown_choice() {
    implements!(UnknownChoice: Send + Sync + Debug + Eq + std::error::Error + Display);
}

fn unknown_choice_parse<T: Copy + Display>(word: &str, choices: &[T]) -> Result<T, UnknownChoice> {
    UnknownChoice::parse(word, choices)
}

fn attach_error() {
    implements!(AttachError: Send + Sync + Copy + Debug + Eq + std::error::Error + Display);
    match some::<AttachError>() {
        AttachError::NotAStore => {}
        AttachError::Version(a) => is::<u32>(a),
        AttachError::Damaged => {}
    }
}

fn attributes() {
    implements!(Attributes: Send + Sync + Copy + Debug + Eq);
    let _ = Attributes {
        deadline: some::<Option<Timestamp>>(),
        pinned: some::<bool>(),
    };
}

fn reader() {
    implements!(Reader: Send + Sync);
    let _: usize = Reader::PREFETCHED;
    let _: fn(MmapRaw) -> Result<Reader, AttachError> = Reader::new;
    let _: fn(&Reader) -> Geometry = Reader::geometry;
    let _: fn(&Reader) -> Timestamp = Reader::valid_until;
    let _: fn(&Reader, &[u8], Timestamp, &mut Vec<u8>) -> Result<Option<Attributes>, Unsettled> =
        Reader::get;
    let _: fn(
        &Reader,
        &mut Cursor,
        Timestamp,
        &mut Vec<u8>,
        &mut Vec<u8>,
    ) -> Result<Option<Attributes>, Unsettled> = Reader::next;
}

fn reader_prefetch<'k>(this: &Reader, keys: impl IntoIterator<Item = &'k [u8]>) {
    Reader::prefetch(this, keys)
}

fn unsettled() {
    implements!(Unsettled: Send + Sync + Copy + Debug + Eq + std::error::Error + Display);
}

const _: Unsettled = Unsettled;

fn invalid_region_name() {
    implements!(InvalidRegionName: Send + Sync + Debug + Eq + std::error::Error + Display);
}

const _: fn(&str) -> Result<String, InvalidRegionName> = region_name;

fn cause() {
    implements!(Cause: Send + Sync + Copy + Debug + Eq);
    match some::<Cause>() {
        Cause::Replaced => {}
        Cause::Expired => {}
        Cause::Deleted => {}
        Cause::Shrunk => {}
    }
}

fn removal() {
    implements!(Removal<'static>: Send + Sync + Copy + Debug + Eq);
    let _ = Removal {
        key: some::<&'static [u8]>(),
        cause: some::<Cause>(),
        dumped: some::<bool>(),
    };
}

fn compaction() {
    implements!(Compaction: Send + Sync + Copy + Debug + Default + Eq);
    let _ = Compaction {
        values_moved: some::<u32>(),
        entries_moved: some::<u32>(),
        bytes_moved: some::<u64>(),
        free_runs_before: some::<u32>(),
    };
}

fn cursor() {
    implements!(Cursor: Send + Sync + Copy + Debug + Default + Eq);
    let _: fn(u32) -> Cursor = Cursor;
}

fn refusal() {
    implements!(Refusal: Send + Sync + Copy + Debug + Eq + std::error::Error + Display);
    match some::<Refusal>() {
        Refusal::KeyTooLong { limit } => is::<u32>(limit),
        Refusal::NoSpace {
            needed,
            available,
            replace,
        } => is::<(u64, u32, Replace)>((needed, available, replace)),
    }
}

fn store() {
    implements!(Store: Send + Sync);
    let _: fn(&mut Store) -> Compaction = Store::compact;
    let _: fn(&mut Store, Slot, Option<Timestamp>) = Store::set_deadline;
    let _: fn(&Store, Timestamp) -> bool = Store::has_expired;
    let _: fn(&mut Store, Timestamp, usize) -> usize = Store::reclaim_expired;
    let _: fn(&Store, &mut Cursor) -> Option<Slot> = Store::next_value;
    let _: fn(&Store, &mut Cursor) -> Option<Slot> = Store::next_changed;
    let _: fn(&Store, Slot) -> bool = Store::is_changed;
    let _: fn(&mut Store, Slot) = Store::mark_dumped;
    let _: fn(&mut Store, Slot) = Store::mark_changed;
    let _: fn(&mut Store, Key<'_>, Value<'_>, Timestamp) -> Result<Written, Refusal> = Store::write;
    let _: fn(&mut Store, Key<'_>, Value<'_>, Timestamp) -> (Compaction, Result<Slot, Refusal>) =
        Store::compact_and_write;
    let _: fn(&Store, usize) -> bool = Store::has_room_for;
    let _: fn(&mut Store, Key<'_>, Value<'_>) -> Option<Slot> = Store::load;
    let _: fn(&mut Store, Slot, usize, &[u8]) -> bool = Store::patch;
    let _: fn(Geometry, Policy, u64) -> Result<Store, SetupError> = Store::new;
    let _: fn(Geometry) -> Result<usize, SetupError> = Store::mapping_size;
    let _: fn(MmapMut, Geometry, Policy, u64) -> Result<Store, SetupError> = Store::in_mapping;
    let _: fn(&Store) -> Geometry = Store::geometry;
    let _: fn(&Store) -> Policy = Store::policy;
    let _: fn(&Store) -> Usage = Store::usage;
    let _: fn(&Store, Timestamp) = Store::vouch_until;
    let _: fn(&Store, &[KeyHash]) = Store::prefetch;
    let _: fn(&mut Store, Key<'_>, Timestamp) -> Option<Slot> = Store::find;
    let _: fn(&Store, Key<'_>) -> Option<Slot> = Store::locate;
    let _: fn(&Store, Slot) -> Value<'_> = Store::value;
    let _: fn(&Store, Slot) -> Span = Store::span;
    let _: fn(&Store, Slot, &mut Vec<u8>) = Store::append_key;
    let _: fn(&mut Store, Slot) = Store::touch;
    let _: fn(&mut Store, Slot) = Store::delete;
    let _: fn(&Store) -> bool = Store::has_removals;
}

fn store_values_from(this: &Store, entry: Entry) -> impl Iterator<Item = Slot> + '_ {
    Store::values_from(this, entry)
}

fn store_free_runs(this: &Store) -> impl Iterator<Item = Span> + '_ {
    Store::free_runs(this)
}

fn store_key<'a>(this: &Store, bytes: &'a [u8]) -> Key<'a> {
    Store::key(this, bytes)
}

fn store_drain_removals(this: &mut Store, report: impl FnMut(Removal<'_>)) {
    Store::drain_removals(this, report)
}

fn usage() {
    implements!(Usage: Send + Sync + Copy + Debug + Default + Eq);
    let _ = Usage {
        values: some::<u32>(),
        pinned: some::<u32>(),
        expiring: some::<u32>(),
        changed: some::<u32>(),
        value_bytes: some::<u64>(),
        free_entries: some::<u32>(),
        free_runs: some::<u32>(),
        largest_free_run: some::<u32>(),
        pointer: some::<Entry>(),
        replacements: some::<u64>(),
        expirations: some::<u64>(),
        compactions: some::<u64>(),
        entries_moved: some::<u64>(),
    };
}

fn written() {
    implements!(Written: Send + Sync + Copy + Debug + Eq);
    match some::<Written>() {
        Written::Done(a) => is::<Slot>(a),
        Written::NeedsCompaction => {}
    }
}

fn key() {
    implements!(Key<'static>: Send + Sync + Copy + Debug);
}

fn key_bytes<'a>(this: &Key<'a>) -> &'a [u8] {
    Key::bytes(this)
}

fn key_hash<'a>(this: &Key<'a>) -> KeyHash {
    Key::hash(this)
}

fn key_hash_type() {
    implements!(KeyHash: Send + Sync + Copy + Debug + Default + Eq);
}

fn slot() {
    implements!(Slot: Send + Sync + Copy + Debug + Eq + PartialOrd + Ord);
}

const _: [u8; 8] = MAPPING_MAGIC;

fn timestamp() {
    implements!(Timestamp: Send + Sync + Copy + Debug + Default + Eq + PartialOrd + Ord + Hash);
    let _: fn(u64) -> Timestamp = Timestamp;
}

fn value() {
    implements!(Value<'static>: Send + Sync + Copy + Debug + Eq);
    let _ = Value {
        bytes: some::<&'static [u8]>(),
        deadline: some::<Option<Timestamp>>(),
        pinned: some::<bool>(),
    };
}

fn value_plain<'a>(bytes: &'a [u8]) -> Value<'a> {
    Value::plain(bytes)
}

fn value_is_expired<'a>(this: &Value<'a>, now: Timestamp) -> bool {
    Value::is_expired(this, now)
}
