//! The log's format. It is one run of frames, in which every byte has an offset. Segments are only
//! the files that the run is cut into.

use redistinto_proto::wire::Position;

/// A frame's first and last byte. They are not 0, so that a hole can be told from other damage.
const OPENING: u8 = 0xd1;
const CLOSING: u8 = 0xd2;
pub(crate) const HEADER_BYTES: usize = 45;

/// What a frame says beside its changes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stamp {
    /// All before this offset had been synced when the frame was made.
    pub(crate) synced: u64,
    /// The cluster's version at the last change.
    pub(crate) version: u64,
    pub(crate) position: Position,
}

pub(crate) struct Header {
    pub(crate) stamp: Stamp,
    length: u32,
    checksum: u32,
}

/// The frame's offset is part of it, so a frame counts only in its own place.
fn header_checksum(fields: &[u8], offset: u64) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&offset.to_le_bytes());
    hasher.update(fields);
    hasher.finalize().to_le_bytes()
}

/// Appends the frame that is to be at `offset`, and gives the offset after it.
pub(crate) fn pack(out: &mut Vec<u8>, offset: u64, stamp: Stamp, changes: &[u8]) -> u64 {
    let start = out.len();
    out.reserve(HEADER_BYTES + changes.len() + 1);
    out.push(OPENING);
    let Position { term, number } = stamp.position;
    for field in [stamp.synced, stamp.version, term, number] {
        out.extend(field.to_le_bytes());
    }
    let length = u32::try_from(changes.len()).expect("a request has 1 GiB at most");
    out.extend(length.to_le_bytes());
    out.extend(crc32fast::hash(changes).to_le_bytes());
    out.extend(header_checksum(&out[start..], offset));
    out.extend_from_slice(changes);
    out.push(CLOSING);
    offset + (out.len() - start) as u64
}

impl Header {
    /// The one at the start of `bytes`, which are at `offset`, if it is intact.
    pub(crate) fn read(bytes: &[u8], offset: u64) -> Option<Self> {
        let header: &[u8; HEADER_BYTES] = bytes.first_chunk()?;
        let (fields, checksum) = header.split_last_chunk::<4>()?;
        if fields[0] != OPENING || *checksum != header_checksum(fields, offset) {
            return None;
        }
        let (wide, narrow) = (fields[1..].as_chunks().0, fields[33..].as_chunks().0);
        let [synced, version, term, number] = [0, 1, 2, 3].map(|i| u64::from_le_bytes(wide[i]));
        Some(Self {
            stamp: Stamp {
                synced,
                version,
                position: Position { term, number },
            },
            length: u32::from_le_bytes(narrow[0]),
            checksum: u32::from_le_bytes(narrow[1]),
        })
    }

    /// Of the whole frame.
    pub(crate) fn frame_bytes(&self) -> usize {
        HEADER_BYTES + self.length as usize + 1
    }

    /// The changes of the frame at the start of `bytes`, if it is whole and intact.
    pub(crate) fn changes<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (closing, changes) = bytes.get(HEADER_BYTES..self.frame_bytes())?.split_last()?;
        (*closing == CLOSING && crc32fast::hash(changes) == self.checksum).then_some(changes)
    }
}
