//! No change to a backup's bytes goes unnoticed.

use proptest::{prelude::*, test_runner::RngSeed};
use redistinto_client::{
    Error,
    backup::{Item, Reader, Writer},
};

fn item(key: &[u8]) -> Item<'_> {
    let mut item = Item::new(key, b"value");
    (item.deadline_ms, item.pinned) = (Some(1 << 41), true);
    item
}

/// The header, each block and the end.
fn parts(blocks: &[Vec<u8>], count: u64) -> Vec<Vec<u8>> {
    let (mut writer, mut parts) = (Writer::default(), vec![Vec::new(); blocks.len() + 2]);
    writer.header(7, &mut parts[0]);
    (blocks.iter().zip(&mut parts[1..])).for_each(|(puts, part)| writer.puts(puts, part));
    writer.end(count, &mut parts[blocks.len() + 1]);
    parts
}

fn sound() -> Vec<Vec<u8>> {
    let mut blocks = [vec![], vec![]];
    item(b"a").pack(&mut blocks[0]);
    item(b"b").pack(&mut blocks[1]);
    parts(&blocks, 2)
}

fn verify(bytes: &[u8]) -> Result<u64, Error> {
    Reader::new(bytes)?.verify()
}

#[test]
fn it_gives_back_what_was_written() {
    let bytes = sound().concat();
    let mut reader = Reader::new(&bytes[..]).unwrap();
    assert_eq!(reader.time_ms(), 7);
    for expected in [Some(vec![item(b"a")]), Some(vec![item(b"b")]), None, None] {
        assert_eq!(reader.next_items(), Ok(expected));
    }
}

#[test]
fn every_cut_and_every_flipped_bit_is_refused() {
    let bytes = sound().concat();
    for at in 1..bytes.len() {
        assert!(
            verify(&bytes[..at])
                .unwrap_err()
                .message
                .contains("cut short"),
            "{at}"
        );
    }
    for bit in 0..8 * bytes.len() {
        let mut flipped = bytes.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        assert!(
            verify(&flipped).unwrap_err().message.contains("damaged"),
            "{bit}"
        );
    }
}

#[test]
fn a_block_counts_only_in_its_own_place() {
    let parts = sound();
    for order in [
        &[0, 2, 1, 3][..],
        &[0, 1, 1, 3],
        &[0, 1, 3],
        &[0, 1, 2, 3, 3],
    ] {
        let bytes = Vec::from_iter(order.iter().flat_map(|index| parts[*index].clone()));
        assert!(verify(&bytes).is_err(), "{order:?}");
    }
    assert!(verify(&self::parts(&[], 1).concat()).is_err());
}

#[test]
fn what_a_later_release_may_write_is_named_as_such() {
    let mut header = [&b"RDBACKUP\x02"[..], &[0; 11]].concat();
    header.extend(crc32fast::hash(&header).to_le_bytes());
    let [other_kind, other_flag] = [6, 0x41].map(|tag| parts(&[vec![tag, 0, 0]], 1).concat());
    for bytes in [header, other_kind, other_flag] {
        assert!(
            verify(&bytes)
                .unwrap_err()
                .message
                .contains("newer release")
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_splice_is_refused(at: prop::sample::Index, removed in 0..20_usize, added: Vec<u8>) {
        let (whole, mut bytes) = (sound().concat(), sound().concat());
        let start = at.index(whole.len());
        bytes.splice(start..whole.len().min(start + removed), added);
        prop_assert_eq!(verify(&bytes).is_ok(), bytes == whole);
    }
}
