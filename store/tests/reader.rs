//! Readers of a store through a second, read-only mapping of the same file.
#![allow(unsafe_code)]

use std::{
    fs::File,
    os::unix::fs::FileExt,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use fastrand::Rng;
use memmap2::{MmapMut, MmapOptions};
use redistinto_store::{
    AttachError, Attributes, Blueprint, Cursor, Geometry, Policy, Reader, Replace, Store,
    Timestamp, Value, Written,
};

const NOW: Timestamp = Timestamp(100);

fn shared_store(entries: u32, memory: Option<u64>) -> (Store, File) {
    let geometry = Geometry {
        entries,
        entry_size: 16,
        max_key_length: entries.clamp(40, 1024),
    };
    let policy = Policy {
        replace: Replace::Any,
        headroom: Some(1.0),
        ..Policy::default()
    };
    let mut blueprint = Blueprint::new(geometry, policy);
    blueprint.memory = memory;
    let file = tempfile::tempfile().unwrap();
    file.set_len(blueprint.mapping_size().unwrap() as u64)
        .unwrap();
    // SAFETY: the file has no name, and the test writes to it only once the store is dropped.
    let mapping = unsafe { MmapMut::map_mut(&file) }.unwrap();
    (Store::build_in(mapping, blueprint, 9).unwrap(), file)
}

fn attach(file: &File) -> Result<Reader, AttachError> {
    Reader::new(MmapOptions::new().map_raw_read_only(file).unwrap())
}

fn key(number: u16) -> Vec<u8> {
    format!("{number:0width$}", width = usize::from(number % 40)).into_bytes()
}

/// A value that its key and its first byte determine, so that a torn or misplaced one shows.
fn value(key: &[u8], version: u8) -> Vec<u8> {
    [&[version][..], key]
        .concat()
        .repeat(usize::from(version % 4) + 1)
}

fn write(store: &mut Store, key: &[u8], value: Value<'_>) {
    if store.write(store.key(key), value, NOW).unwrap() == Written::NeedsCompaction {
        store
            .compact_and_write(store.key(key), value, NOW)
            .1
            .unwrap();
    }
    store.drain_removals(|_| {});
}

#[test]
fn a_reader_sees_values_deadlines_pins_and_the_liveness_word() {
    let (mut store, file) = shared_store(8, None);
    let reader = attach(&file).unwrap();
    let deadline = Some(Timestamp(200));
    write(
        &mut store,
        b"",
        Value {
            bytes: b"brief",
            deadline,
            pinned: true,
        },
    );
    store.vouch_until(Timestamp(500));

    let mut bytes = vec![];
    assert_eq!(
        reader.get(b"", NOW, &mut bytes),
        Ok(Some(Attributes {
            deadline,
            pinned: true
        }))
    );
    assert_eq!(bytes, b"brief");
    assert_eq!(reader.get(b"", Timestamp(200), &mut bytes), Ok(None));
    assert_eq!(reader.get(b"other", NOW, &mut bytes), Ok(None));
    assert_eq!(reader.valid_until(), Timestamp(500));
}

#[test]
fn readers_see_only_whole_values_while_the_writer_replaces_grows_and_compacts() {
    read_beside_a_writer(None);
}

#[test]
fn readers_see_only_whole_values_while_keys_spill_and_the_writer_sweeps() {
    read_beside_a_writer(Some(320_000));
}

#[test]
fn a_reader_finds_and_lists_the_longest_keys() {
    for memory in [None, Some(1 << 20)] {
        let (mut store, file) = shared_store(1024, memory);
        let (reader, mut cursor) = (attach(&file).unwrap(), Cursor::default());
        let (mut name, mut bytes) = (vec![], vec![]);
        for length in [20, 21, 1023, 1024] {
            let mut key = vec![b'k'; length];
            write(&mut store, &key, Value::plain(b"value"));
            assert!(reader.get(&key, NOW, &mut bytes).unwrap().is_some());
            assert!(
                reader
                    .next(&mut cursor, NOW, &mut name, &mut bytes)
                    .unwrap()
                    .is_some()
            );
            assert_eq!((&name, &bytes[..]), (&key, &b"value"[..]));
            key[length - 1] = b'!';
            assert_eq!(reader.get(&key, NOW, &mut bytes), Ok(None));
        }
    }
}

fn read_beside_a_writer(memory: Option<u64>) {
    const PINNED: u16 = 100;
    let (mut store, file) = shared_store(20_000, memory);
    let put = |store: &mut Store, number, version| {
        let bytes = value(&key(number), version);
        write(
            store,
            &key(number),
            Value {
                bytes: &bytes,
                deadline: None,
                pinned: number < PINNED,
            },
        );
    };
    (0..PINNED).for_each(|number| put(&mut store, number, 0));
    let (reader, steps) = (attach(&file).unwrap(), AtomicU64::new(0));

    std::thread::scope(|scope| {
        let reading = scope.spawn(|| {
            let (mut random, mut cursor) = (Rng::with_seed(2), Cursor::default());
            let (mut name, mut bytes, mut whole) = (vec![], vec![], 0);
            while whole < 50_000 || steps.load(Relaxed) < 30_000 {
                let number = random.u16(..2 * PINNED);
                match reader.get(&key(number), NOW, &mut bytes) {
                    Ok(Some(_)) => assert_eq!(bytes, value(&key(number), bytes[0])),
                    Ok(None) => assert!(number >= PINNED, "a pinned key went missing"),
                    Err(_) => continue,
                }
                match reader.next(&mut cursor, NOW, &mut name, &mut bytes) {
                    Ok(Some(_)) => assert_eq!(bytes, value(&name, bytes[0])),
                    Ok(None) => cursor = Cursor::default(),
                    Err(_) => continue,
                }
                whole += 1;
            }
        });
        let mut random = Rng::with_seed(1);
        while !reading.is_finished() {
            let range = if random.bool() { 2 * PINNED } else { 20_000 };
            put(&mut store, random.u16(..range), random.u8(..));
            if steps.fetch_add(1, Relaxed) % 3000 == 0 {
                store.compact();
            }
        }
    });
    assert!(store.usage().replacements > 0);
}

#[test]
fn garbage_other_versions_and_short_mappings_are_refused() {
    let (_, file) = shared_store(8, None);
    file.set_len(4096).unwrap();
    assert_eq!(attach(&file).err(), Some(AttachError::Damaged));
    file.write_all_at(&7u32.to_ne_bytes(), 8).unwrap();
    assert_eq!(attach(&file).err(), Some(AttachError::Version(7)));
    file.write_all_at(b"garbage!", 0).unwrap();
    assert_eq!(attach(&file).err(), Some(AttachError::NotAStore));
}

#[test]
fn a_scribbled_mapping_never_crashes_or_traps_a_reader() {
    [None, Some(4000)].into_iter().for_each(scribble_and_read);
}

fn scribble_and_read(memory: Option<u64>) {
    let (mut store, file) = shared_store(64, memory);
    (0..20).for_each(|number| write(&mut store, &key(number * 3), Value::plain(b"value")));
    drop(store);
    let (reader, size) = (attach(&file).unwrap(), file.metadata().unwrap().len());
    let (mut random, mut name, mut bytes) = (Rng::with_seed(3), vec![], vec![]);
    for _ in 0..300 {
        for _ in 0..100 {
            let scribble = if random.bool() {
                random.u32(..)
            } else {
                random.u32(..64)
            };
            file.write_all_at(&scribble.to_ne_bytes(), random.u64(..size / 4) * 4)
                .unwrap();
        }
        for number in 0..20 {
            reader.prefetch([&*key(number * 3)]);
            let _ = reader.get(&key(number * 3), NOW, &mut bytes);
            let _ = reader.next(&mut Cursor(number.into()), NOW, &mut name, &mut bytes);
            assert!(bytes.len() as u64 <= reader.geometry().bytes());
        }
    }
}
