//! The log of deadlines and pins, which a value's file has no room for.
//!
//! A note names a key and a fingerprint of the content that it applies to, and is synced before that
//! content takes the key's name. Whichever content a crash leaves, the last note with its fingerprint
//! has its attributes. A log with no notes stays empty for as long as no value has any.

use std::{
    collections::BTreeSet,
    io,
    path::{Path, PathBuf},
};

use rapidhash::v3::rapidhash_v3;
use redistinto_proto::Error;
use redistinto_store::{Timestamp, Value};

use super::{names::KeyId, paths::Paths};
use crate::disk::{Access, Disk, failed};

const HEADER: &[u8; 8] = b"RDATTRS\n";
const NOTE_BYTES: usize = 40;
const CHECKED_BYTES: usize = 36;
const EXPIRES: u32 = 1;
const PINNED: u32 = 2;
const GONE: u32 = 4;
/// The log is rewritten once it has this many notes more than twice those that last counted.
const SLACK: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Note {
    key: KeyId,
    fingerprint: u64,
    deadline: u64,
    flags: u32,
}

impl Note {
    /// Says that the file of `key` is about to hold `value`, or to be removed.
    pub(super) fn new(key: &[u8], value: Option<Value<'_>>) -> Self {
        let key = KeyId::of(key);
        let Some(value) = value else {
            return Self {
                key,
                fingerprint: 0,
                deadline: 0,
                flags: GONE,
            };
        };
        Self {
            key,
            fingerprint: rapidhash_v3(value.bytes),
            deadline: value.deadline.map_or(0, |deadline| deadline.0),
            flags: value.deadline.map_or(0, |_| EXPIRES) | if value.pinned { PINNED } else { 0 },
        }
    }

    pub(super) fn apply<'a>(&self, bytes: &'a [u8]) -> Value<'a> {
        let deadline = (self.flags & EXPIRES != 0).then_some(Timestamp(self.deadline));
        Value {
            bytes,
            deadline,
            pinned: self.flags & PINNED != 0,
        }
    }

    fn has_attributes(&self) -> bool {
        self.flags & (EXPIRES | PINNED) != 0
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(self.key.0);
        out.extend(self.fingerprint.to_le_bytes());
        out.extend(self.deadline.to_le_bytes());
        out.extend(self.flags.to_le_bytes());
        out.extend(checksum(&out[start..]));
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (key, rest) = bytes.split_first_chunk()?;
        let (fingerprint, rest) = rest.split_first_chunk()?;
        let (deadline, rest) = rest.split_first_chunk()?;
        let (flags, check) = rest.split_first_chunk()?;
        (check == checksum(&bytes[..CHECKED_BYTES])).then(|| Self {
            key: KeyId(*key),
            fingerprint: u64::from_le_bytes(*fingerprint),
            deadline: u64::from_le_bytes(*deadline),
            flags: u32::from_le_bytes(*flags),
        })
    }
}

fn encode(notes: &[Note]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(notes.len() * NOTE_BYTES);
    notes.iter().for_each(|note| note.encode(&mut bytes));
    bytes
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    (rapidhash_v3(bytes) as u32).to_le_bytes()
}

/// The intact notes of a log, by key and then in the order written.
pub(super) struct Notes {
    notes: Vec<Note>,
    /// Whether anything is wrong beyond a last note that a crash cut short.
    pub(super) damaged: bool,
}

impl Notes {
    /// Reads so many notes of each of these parts.
    fn read(
        disk: &Disk,
        folder: &Path,
        parts: impl Iterator<Item = (u64, usize)>,
    ) -> Result<Self, Error> {
        let (mut notes, mut damaged) = (Vec::new(), false);
        for (number, length) in parts {
            let path = part_path(folder, number);
            let bytes = disk.read(&path, u64::MAX).map_err(failed("read", &path))?;
            let chunks = bytes.get(HEADER.len()..).unwrap_or_default();
            let chunks = chunks.chunks_exact(NOTE_BYTES).take(length);
            let expected = notes.len() + chunks.len();
            notes.extend(chunks.filter_map(Note::decode));
            damaged |= !bytes.starts_with(HEADER) || notes.len() < expected;
        }
        notes.sort_by_key(|note| note.key);
        Ok(Self { notes, damaged })
    }

    /// Those of a log that was copied to `folder`, if one was.
    pub(super) fn of_copy(disk: &Disk, folder: &Path) -> Result<Self, Error> {
        let parts = disk.occupant(folder)?.map(|_| find_parts(disk, folder));
        let parts = parts.transpose()?.unwrap_or_default().into_iter();
        Self::read(disk, folder, parts.map(|number| (number, usize::MAX)))
    }

    fn by_key(&self) -> impl Iterator<Item = &[Note]> {
        self.notes.chunk_by(|a, b| a.key == b.key)
    }

    /// Whether the last that happened to the file of `key` was its removal.
    pub(super) fn was_removed(&self, key: &[u8]) -> bool {
        let key = KeyId::of(key);
        let earlier = &self.notes[..self.notes.partition_point(|note| note.key <= key)];
        earlier
            .last()
            .is_some_and(|note| note.key == key && note.flags & GONE != 0)
    }

    /// The note that gives attributes to the file of `key` with this content, if any does.
    pub(super) fn find(&self, key: &[u8], content: &[u8]) -> Option<Note> {
        if self.notes.is_empty() {
            return None;
        }
        let wanted = Note::new(key, Some(Value::plain(content)));
        let end = self.notes.partition_point(|note| note.key <= wanted.key);
        (self.notes[..end].iter().rev())
            .take_while(|note| note.key == wanted.key)
            .find(|note| note.flags & GONE == 0 && note.fingerprint == wanted.fingerprint)
            .filter(|note| note.has_attributes())
            .copied()
    }
}

/// The name of the log's first part. Further ones have a dot and their number after it.
const NAME: &str = "attributes";

fn part_path(folder: &Path, number: u64) -> PathBuf {
    match number {
        0 => folder.join(NAME),
        _ => folder.join(format!("{NAME}.{number}")),
    }
}

/// The numbers of the parts in `folder`, in order.
fn find_parts(disk: &Disk, folder: &Path) -> Result<Vec<u64>, Error> {
    let number = |name: &[u8]| match name.strip_prefix(NAME.as_bytes())? {
        [] => Some(0),
        rest => str::from_utf8(rest.strip_prefix(b".")?).ok()?.parse().ok(),
    };
    let mut numbers = Vec::from_iter(disk.list(folder)?.names().filter_map(number));
    numbers.sort();
    Ok(numbers)
}

/// Only a limit on the size of a file makes for more than one.
struct Part {
    number: u64,
    /// Its notes, less any that a failed append left.
    length: usize,
}

pub(super) struct AttributeLog {
    disk: Disk,
    folder: PathBuf,
    staged: PathBuf,
    parts: Vec<Part>,
    /// The notes that it was last rewritten with.
    counted: usize,
    /// Keys whose last note may describe a change that failed, so their earlier notes still matter.
    doubtful: BTreeSet<KeyId>,
    /// Whether a crash could show notes that are not counted.
    torn: bool,
    /// Whether a power cut could bring back the file that a rewrite replaced.
    unsynced_name: bool,
}

impl AttributeLog {
    pub(super) fn open(paths: &Paths) -> Result<Self, Error> {
        let (disk, folder, mut parts) = (paths.disk.clone(), paths.private.clone(), Vec::new());
        for number in find_parts(&disk, &folder)? {
            let path = part_path(&folder, number);
            let bytes = disk.status(&path)?.map_or(0, |file| file.size as usize);
            // A process that was killed may have left notes that can be read and are not durable.
            disk.sync_file(&path)?;
            let length = bytes.saturating_sub(HEADER.len()) / NOTE_BYTES;
            parts.push(Part { number, length });
        }
        Ok(Self {
            disk,
            folder,
            staged: paths.staging.join(NAME),
            counted: parts.iter().map(|part| part.length).sum(),
            parts,
            doubtful: BTreeSet::new(),
            torn: false,
            unsynced_name: false,
        })
    }

    pub(super) fn files(&self) -> Vec<PathBuf> {
        Vec::from_iter((self.parts.iter()).map(|part| part_path(&self.folder, part.number)))
    }

    fn len(&self) -> usize {
        self.parts.iter().map(|part| part.length).sum()
    }

    /// Whether a value without attributes needs a note too, lest an earlier one apply to it.
    pub(super) fn may_have_notes(&self) -> bool {
        self.len() > 0 || self.torn || self.unsynced_name
    }

    pub(super) fn read(&self) -> Result<Notes, Error> {
        let parts = self.parts.iter().map(|part| (part.number, part.length));
        Notes::read(&self.disk, &self.folder, parts)
    }

    fn part_capacity(&self) -> usize {
        let bytes = usize::try_from(self.disk.size_limit()).unwrap_or(usize::MAX);
        (bytes.saturating_sub(HEADER.len()) / NOTE_BYTES).max(1)
    }

    /// Appends and syncs `notes`. Their keys are doubtful until each is confirmed.
    pub(super) fn append(&mut self, notes: &[Note]) -> Result<(), Error> {
        let capacity = self.part_capacity();
        for notes in notes.chunks(capacity) {
            match self.parts.last() {
                Some(last) if last.length == 0 => self.write_part(last.number, &[])?,
                Some(last) if last.length + notes.len() <= capacity => self.sync_name()?,
                last => self.write_part(last.map_or(0, |last| last.number + 1), &[])?,
            }
            let last = self.parts.last_mut().expect("there is one now");
            let path = part_path(&self.folder, last.number);
            let (bytes, end) = (encode(notes), HEADER.len() + last.length * NOTE_BYTES);
            let file = (self.disk.open(&path, Access::Write)).map_err(failed("open", &path))?;
            let was_torn = std::mem::replace(&mut self.torn, true);
            // Cutting first drops what a failed append left, which would follow later notes.
            (file.set_size(end as u64))
                .and_then(|()| file.write_at(&bytes, end as u64))
                .map_err(failed("append to", &path))?;
            self.disk.sync(&*file, &path)?;
            (last.length, self.torn) = (last.length + notes.len(), was_torn);
            self.doubtful.extend(notes.iter().map(|note| note.key));
        }
        Ok(())
    }

    /// The change that the last note of `key` describes is on disk.
    pub(super) fn confirm(&mut self, key: KeyId) {
        self.doubtful.remove(&key);
    }

    /// Drops the notes that later ones have overtaken, if there are many or room `is_short`.
    pub(super) fn tidy(&mut self, is_short: bool) -> Result<(), Error> {
        let slack = if is_short { 0 } else { self.counted + SLACK };
        if self.len() <= self.counted + slack {
            return Ok(());
        }
        // Whatever comes of this, the next attempt waits until the log has grown again.
        self.counted = self.len();
        let notes = self.read()?;
        if notes.damaged {
            let cause = io::Error::other("it is damaged");
            return Err(failed("shorten", &part_path(&self.folder, 0))(cause));
        }
        let mut kept = Vec::new();
        for history in notes.by_key() {
            if self.doubtful.contains(&history[0].key) {
                kept.extend(history);
            } else {
                kept.extend(history.last().filter(|note| note.has_attributes()));
            }
        }
        self.rewrite(&kept)
    }

    /// Starts over from `current`, the notes of the files as they are.
    pub(super) fn reset(&mut self, current: &[Note]) -> Result<(), Error> {
        self.rewrite(current).map(|()| self.doubtful.clear())
    }

    /// For a mount point that has no key files any more.
    pub(super) fn remove(&mut self) -> Result<(), Error> {
        self.files()
            .iter()
            .try_for_each(|part| self.disk.remove(part))?;
        self.parts.clear();
        self.doubtful.clear();
        (self.counted, self.torn) = (0, false);
        self.disk.sync_folder(&self.folder)
    }

    /// For a log that could not be reset: a crash may have left a last note whose change never was.
    pub(super) fn doubt(&mut self, all: &Notes, current: &mut [Note]) {
        current.sort_by_key(|note| note.key);
        for history in all.by_key() {
            let found = current.binary_search_by_key(&history[0].key, |note| note.key);
            let last = history.last().filter(|note| note.has_attributes());
            if found.ok().map(|index| &current[index]) != last {
                self.doubtful.insert(history[0].key);
            }
        }
    }

    /// The end of a log, before or after the notes that it comes to, says what the whole did. So
    /// new parts are written last first, and old ones are removed first first.
    fn rewrite(&mut self, notes: &[Note]) -> Result<(), Error> {
        let mut old = Vec::from_iter(self.parts.iter().map(|part| part.number));
        if notes.len() <= self.part_capacity() {
            old.retain(|number| *number != 0);
            self.write_part(0, notes)?;
        } else {
            let first = old.last().map_or(0, |last| last + 1);
            for (index, notes) in notes.chunks(self.part_capacity()).enumerate().rev() {
                self.write_part(first + index as u64, notes)?;
            }
        }
        for number in old {
            self.disk.remove(&part_path(&self.folder, number))?;
            self.parts.retain(|part| part.number != number);
            self.unsynced_name = true;
            self.sync_name()?;
        }
        (self.counted, self.torn) = (notes.len(), false);
        Ok(())
    }

    fn write_part(&mut self, number: u64, notes: &[Note]) -> Result<(), Error> {
        let bytes = [HEADER, &encode(notes)[..]].concat();
        let file = self.disk.write(&self.staged, &bytes)?;
        self.disk.sync(&*file, &self.staged)?;
        (self.disk).rename(&self.staged, &part_path(&self.folder, number))?;
        let length = notes.len();
        self.parts.retain(|part| part.number != number);
        self.parts.push(Part { number, length });
        self.parts.sort_by_key(|part| part.number);
        self.unsynced_name = true;
        self.sync_name()
    }

    fn sync_name(&mut self) -> Result<(), Error> {
        if self.unsynced_name {
            self.disk.sync_folder(&self.folder)?;
            self.unsynced_name = false;
        }
        Ok(())
    }
}
