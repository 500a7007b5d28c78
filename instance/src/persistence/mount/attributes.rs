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
const SLACK: usize = 4096;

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
    fn read(disk: &Disk, path: &Path) -> Result<Self, Error> {
        let bytes = match disk.read(path, u64::MAX) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Self {
                    notes: vec![],
                    damaged: false,
                });
            }
            outcome => outcome.map_err(failed("read", path))?,
        };
        let chunks = bytes
            .get(HEADER.len()..)
            .unwrap_or_default()
            .chunks_exact(NOTE_BYTES);
        let mut notes: Vec<Note> = chunks.clone().filter_map(Note::decode).collect();
        notes.sort_by_key(|note| note.key);
        Ok(Self {
            damaged: !bytes.starts_with(HEADER) || notes.len() < chunks.len(),
            notes,
        })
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

pub(super) struct AttributeLog {
    disk: Disk,
    folder: PathBuf,
    path: PathBuf,
    staged: PathBuf,
    /// The notes in the file, and those of them that it was last rewritten with.
    length: usize,
    counted: usize,
    /// Keys whose last note may describe a change that failed, so their earlier notes still matter.
    doubtful: BTreeSet<KeyId>,
    /// Whether the notes from before this process have been checked against the files.
    verified: bool,
    /// Whether a power cut could bring back the file that the last rewrite replaced.
    unsynced_name: bool,
}

impl AttributeLog {
    pub(super) fn open(paths: &Paths) -> Result<Self, Error> {
        let (disk, path) = (paths.disk.clone(), paths.private.join("attributes"));
        let bytes = disk.status(&path)?.map_or(0, |file| file.size as usize);
        if bytes > 0 {
            // A process that was killed may have left notes that can be read and are not durable.
            disk.sync_file(&path)?;
        }
        let length = bytes.saturating_sub(HEADER.len()) / NOTE_BYTES;
        Ok(Self {
            disk,
            folder: paths.private.clone(),
            path,
            staged: paths.staging.join("attributes"),
            length,
            counted: length,
            doubtful: BTreeSet::new(),
            verified: length == 0,
            unsynced_name: false,
        })
    }

    /// The log's file, if it has any notes.
    pub(super) fn file(&self) -> Option<&Path> {
        (!self.is_empty()).then_some(&self.path)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// Whether a value without attributes needs a note too, lest an earlier one apply to it.
    pub(super) fn may_have_notes(&self) -> bool {
        !self.is_empty() || !self.doubtful.is_empty() || self.unsynced_name
    }

    pub(super) fn read(&self) -> Result<Notes, Error> {
        Notes::read(&self.disk, &self.path)
    }

    /// Appends and syncs `notes`. Their keys are doubtful until each is confirmed.
    pub(super) fn append(&mut self, notes: &[Note]) -> Result<(), Error> {
        self.doubtful.extend(notes.iter().map(|note| note.key));
        if self.is_empty() {
            self.rewrite(&[])?;
        }
        self.sync_name()?;
        let mut bytes = Vec::with_capacity(notes.len() * NOTE_BYTES);
        notes.iter().for_each(|note| note.encode(&mut bytes));
        let end = (HEADER.len() + self.length * NOTE_BYTES) as u64;
        let file = self.disk.open(&self.path, Access::Write);
        let file = file.map_err(failed("open", &self.path))?;
        // Cutting first drops what a failed append left, which would otherwise follow later notes.
        (file.set_size(end).and_then(|()| file.write_at(&bytes, end)))
            .map_err(failed("append to", &self.path))?;
        self.disk.sync(&*file, &self.path)?;
        self.length += notes.len();
        Ok(())
    }

    /// The change that the last note of `key` describes is on disk.
    pub(super) fn confirm(&mut self, key: KeyId) {
        self.doubtful.remove(&key);
    }

    /// Drops the notes that later ones have overtaken, once there are enough of them.
    pub(super) fn tidy(&mut self) -> Result<(), Error> {
        if !self.verified || self.length < 2 * self.counted + SLACK {
            return Ok(());
        }
        // Whatever comes of this, the next attempt waits until the log has doubled again.
        self.counted = self.length;
        let Notes {
            notes,
            damaged: false,
        } = self.read()?
        else {
            return Err(failed("shorten", &self.path)(io::Error::other(
                "it is damaged",
            )));
        };
        let mut kept = Vec::new();
        for history in notes.chunk_by(|a, b| a.key == b.key) {
            if self.doubtful.contains(&history[0].key) {
                kept.extend(history);
            } else {
                kept.extend(history.last().filter(|note| note.has_attributes()));
            }
        }
        self.rewrite(&kept)
    }

    /// Starts over from `notes`, which are those of the files as they are.
    pub(super) fn reset(&mut self, notes: &[Note]) -> Result<(), Error> {
        self.rewrite(notes)?;
        self.doubtful.clear();
        self.verified = true;
        Ok(())
    }

    fn rewrite(&mut self, notes: &[Note]) -> Result<(), Error> {
        let mut bytes = HEADER.to_vec();
        notes.iter().for_each(|note| note.encode(&mut bytes));
        let file = self.disk.write(&self.staged, &bytes)?;
        self.disk.sync(&*file, &self.staged)?;
        self.disk.rename(&self.staged, &self.path)?;
        (self.length, self.counted) = (notes.len(), notes.len());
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
