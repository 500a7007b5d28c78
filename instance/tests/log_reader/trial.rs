//! Makes a log out of any bytes, damages it, and checks what a start makes of it. The fuzz target
//! shares this file. It packs frames by the manual, with none of the instance's code.

use std::{collections::BTreeMap, fs, path::Path, time::Duration};

use redistinto_instance::{
    Config,
    internals::{Disk, Engine, Local, Mount},
};
use redistinto_proto::{
    dial::Target,
    link::v2::{ToInstance, Welcome, to_instance::Kind},
    v1::Identity,
    wire::{Change, Changes},
};
use redistinto_store::Cursor;

/// Each key's bytes, deadline and pin.
type Values = BTreeMap<Vec<u8>, (Vec<u8>, Option<u64>, bool)>;

const FIRST: usize = 1000;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Whole,
    TailDropped,
    Refused,
    /// Its values could be too large for the trial's store.
    Skipped,
}

/// Four bytes say how the log is cut into segments and damaged. Units follow, each after its length.
pub fn trial(data: &[u8]) -> Verdict {
    let [size, damage, low, high, ref units @ ..] = data[..data.len().min(2000)] else {
        return Verdict::Skipped;
    };
    // The offset after each frame that can be replayed, and the values there.
    let (mut log, mut states, mut units) = (Vec::new(), vec![(0, Values::new())], units);
    let (mut last_frame, mut is_understood) = (0, true);
    while let [length, rest @ ..] = units {
        let unit;
        (unit, units) = rest.split_at(rest.len().min((*length).into()));
        last_frame = log.len();
        log.extend(frame(FIRST + log.len(), unit));
        let mut values = states[states.len() - 1].1.clone();
        for change in Changes::new(unit) {
            match change {
                Ok(Change::Patch(_, 1000..=0x2000_0000, _)) => return Verdict::Skipped,
                Ok(Change::Patch(_, 1000.., _)) | Err(_) => is_understood = false,
                Ok(Change::Put(put)) if put.key.len() > 250 => return Verdict::Skipped,
                Ok(change) => apply(&mut values, change),
            }
        }
        states.extend(is_understood.then_some((log.len(), values)));
    }

    let (sound, at) = (
        log.clone(),
        usize::from(u16::from_le_bytes([low, high])) % (log.len() + 1),
    );
    let is_cut = damage % 4 == 1;
    match damage % 4 {
        0 => {}
        1 => log.truncate(at),
        2 => log[at..]
            .iter_mut()
            .take(1)
            .for_each(|byte| *byte ^= damage),
        _ => log[at..]
            .iter_mut()
            .take(usize::from(damage) * 4)
            .for_each(|byte| *byte = 0),
    }
    let changed = Vec::from_iter((0..sound.len()).filter(|at| log.get(*at) != sound.get(*at)));
    let intact = changed.first().copied().unwrap_or(log.len());

    let Some(values) = start_from(&log, 64 + 8 * usize::from(size)) else {
        assert!(
            !is_understood || !is_cut && log != sound,
            "a sound or cut log was refused"
        );
        return Verdict::Refused;
    };
    let (end, expected) = states.iter().rfind(|(end, _)| *end <= intact).unwrap();
    assert_eq!(values, *expected);
    // Every frame says that those before it were synced.
    assert!(
        changed.last().is_none_or(|last| *last >= last_frame),
        "damage was taken for a cut"
    );
    assert!(
        is_understood || log != sound,
        "a malformed change was passed over"
    );
    if *end == log.len() {
        Verdict::Whole
    } else {
        Verdict::TailDropped
    }
}

fn frame(offset: usize, changes: &[u8]) -> Vec<u8> {
    let mut bytes = vec![0xd1];
    bytes.extend(
        [offset as u64, 1, 0, 0]
            .map(u64::to_le_bytes)
            .as_flattened(),
    );
    bytes.extend((changes.len() as u32).to_le_bytes());
    bytes.extend(crc32fast::hash(changes).to_le_bytes());
    let placed = [&(offset as u64).to_le_bytes(), &bytes[..]].concat();
    bytes.extend(crc32fast::hash(&placed).to_le_bytes());
    [&bytes[..], changes, &[0xd2]].concat()
}

fn apply(values: &mut Values, change: Change<'_>) {
    match (change, change.key().and_then(|key| values.get_mut(key))) {
        (Change::Put(put), _) => {
            values.insert(put.key.into(), (put.bytes.into(), put.deadline, put.pinned));
        }
        (Change::Patch(_, offset, bytes), Some((value, ..))) => {
            let range = offset as usize..offset as usize + bytes.len();
            value.resize(value.len().max(range.end), 0);
            value[range].copy_from_slice(bytes);
        }
        (Change::Deadline(_, deadline), Some(value)) => value.1 = deadline,
        (Change::Delete(key), _) => _ = values.remove(key),
        (Change::Flush, _) => values.clear(),
        _ => {}
    }
}

/// `None` if the start is refused, which must change nothing.
fn start_from(log: &[u8], segment_bytes: usize) -> Option<Values> {
    // Syncs cost nothing there.
    let root = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let root = root.unwrap();
    let folder = root.path().join(".redistinto/log");
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.with_file_name("format"), "2\n").unwrap();
    let start = format!("{FIRST:016x} {FIRST:016x} {FIRST:016x}");
    let start = format!("{start} {:08x}\n", crc32fast::hash(start.as_bytes()));
    let segments = log
        .chunks(segment_bytes)
        .zip((FIRST..).step_by(segment_bytes));
    let segments = segments.map(|(bytes, at)| (format!("{FIRST:016x}-{at:016x}.log"), bytes));
    let files = Vec::from_iter(segments.chain([("start".into(), start.as_bytes())]));
    for (name, bytes) in &files {
        fs::write(folder.join(name), bytes).unwrap();
    }
    let values = load(root.path());
    for (name, bytes) in files.iter().filter(|_| values.is_none()) {
        assert_eq!(fs::read(folder.join(name)).unwrap(), *bytes);
    }
    values
}

fn load(root: &Path) -> Option<Values> {
    let config = Config {
        name: "a".into(),
        mount: root.into(),
        coordinator: Target::new(""),
        replacement: Default::default(),
        replace: Default::default(),
        headroom: None,
        dump_interval: None,
        dump_mode: None,
        shared_memory: None,
        shared_memory_group: None,
    };
    let identity = Identity {
        max_key_length: 250,
        max_value_size: 1 << 20,
        ..Identity::default()
    };
    let kind = Some(Kind::Welcome(Welcome {
        identity: Some(identity),
        entries: 4096,
        entry_size: 64,
        ..Welcome::default()
    }));
    let (mut engine, now) = (Engine::new(config.into(), 1, 1, 1), Duration::ZERO);
    engine.receive(ToInstance { kind }, now).unwrap();
    engine.advance(now).unwrap();
    let (mut mount, job) = (
        Mount::open(&Disk::new(Local), root, 1).unwrap(),
        engine.poll_job(),
    );
    mount.work(job.as_slice(), &mut (), |done| engine.disk_done(done, now));

    let (store, mut cursor, mut values) = (engine.store()?, Cursor::default(), Values::new());
    while let Some(slot) = store.next_value(&mut cursor) {
        let (mut key, value) = (Vec::new(), store.value(slot));
        store.append_key(slot, &mut key);
        values.insert(
            key,
            (
                value.bytes.into(),
                value.deadline.map(|it| it.0),
                value.pinned,
            ),
        );
    }
    Some(values)
}
