//! Any bytes are refused or read to their end, as a whole backup and as a block with right checksums.
#![no_main]

use libfuzzer_sys::fuzz_target;
use redistinto_client::backup::{Reader, Writer};

fn backup(puts: &[u8], values: usize) -> Vec<u8> {
    let (mut writer, mut bytes) = (Writer::default(), Vec::new());
    writer.header(0, &mut bytes);
    writer.puts(puts, &mut bytes);
    writer.end(values as u64, &mut bytes);
    bytes
}

fuzz_target!(|data: &[u8]| {
    let _ = Reader::new(data).and_then(Reader::verify);
    let first = backup(data, 0);
    let mut reader = Reader::new(&first[..]).unwrap();
    let Ok(Some(items)) = reader.next_items() else {
        return;
    };
    let mut puts = Vec::new();
    items.iter().for_each(|item| item.pack(&mut puts));
    let again = backup(&puts, items.len());
    let mut reader = Reader::new(&again[..]).unwrap();
    assert_eq!(reader.next_items(), Ok(Some(items)));
    assert_eq!(reader.next_items(), Ok(None));
});
