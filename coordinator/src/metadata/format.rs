//! The format of the saved state, the same in a folder and in etcd. It is 2 while the roster has
//! replicas, which a release that reads only 1 would take for shards of their own.
//!
//! The roster is JSON with a `format` number and a `checksum`, the CRC-32 of the compact JSON of
//! `roster`. Missed writes are a run of frames: the body's length, that length inverted, and the body's
//! CRC-32, each in four little-endian bytes, and then the body. A body is `K` and 10 bytes for each
//! key's fingerprint, or `F` for a flush, or `U` for too much to record. A fingerprint has its
//! database in bits 10 to 13 of its last two bytes, and with all other bits set is a flush of that.

use redistinto_proto::{Code, Error};
use serde::{Deserialize, Serialize};

use crate::model::{Fingerprint, Missed, Roster};

const FORMAT: u64 = 2;

/// A frame holds at most this many keys, so that it is far below etcd's limit on a request.
const FRAME_KEYS: usize = 10_000;

#[derive(Deserialize)]
struct Versioned {
    format: u64,
}

#[derive(Serialize, Deserialize)]
struct Envelope {
    format: u64,
    checksum: u32,
    roster: Roster,
    /// It is outside the roster, whose checksum release 0.1.0 can then still verify.
    #[serde(default)]
    caught_up: u64,
}

fn checksum(roster: &Roster) -> u32 {
    crc32fast::hash(&serde_json::to_vec(roster).unwrap_or_default())
}

pub fn encode_roster(roster: &Roster) -> Vec<u8> {
    let envelope = Envelope {
        format: if roster.shards.is_empty() { 1 } else { FORMAT },
        checksum: checksum(roster),
        roster: roster.clone(),
        caught_up: roster.caught_up,
    };
    serde_json::to_vec_pretty(&envelope).unwrap_or_default()
}

/// `place` is where the bytes came from, for the message.
pub fn decode_roster(bytes: &[u8], place: &str) -> Result<Roster, Error> {
    let damaged = |cause: &dyn std::fmt::Display| {
        Code::DiskError.error(format!(
            "{place} is damaged ({cause}) and was left as it is; restore it, or move it away to \
             start a new cluster from the instances' files, where keys that were deleted during \
             an instance's absence can return"
        ))
    };
    let Versioned { format } = serde_json::from_slice(bytes).map_err(|error| damaged(&error))?;
    if format > FORMAT {
        return Err(Code::DiskError.error(format!(
            "{place} has format version {format}, and this release reads up to {FORMAT}; use the \
             newer release that wrote it"
        )));
    }
    let envelope: Envelope = serde_json::from_slice(bytes).map_err(|error| damaged(&error))?;
    if envelope.checksum != checksum(&envelope.roster) {
        return Err(damaged(&"its checksum is wrong"));
    }
    Ok(Roster {
        caught_up: envelope.caught_up,
        ..envelope.roster
    })
}

pub fn encode_frames(missed: &Missed) -> Vec<Vec<u8>> {
    let frame = |kind: u8, rest: &[u8]| {
        let body = [&[kind], rest].concat();
        let length = body.len() as u32;
        let header = [length, !length, crc32fast::hash(&body)].map(u32::to_le_bytes);
        [header.as_flattened(), &body].concat()
    };
    match missed {
        Missed::Keys(keys) => {
            let keys: Vec<_> = keys.iter().map(|key| key.to_bytes()).collect();
            keys.chunks(FRAME_KEYS)
                .map(|keys| frame(b'K', keys.as_flattened()))
                .collect()
        }
        Missed::Flush => vec![frame(b'F', &[])],
        Missed::Unknown => vec![frame(b'U', &[])],
    }
}

/// What the frames say, and how many bytes they take: a last one that a crash cut short was never
/// relied on, and is left out. `None` if they are damaged.
pub fn decode_frames(bytes: &[u8]) -> Option<(Missed, usize)> {
    let (mut missed, mut rest) = (Missed::default(), bytes);
    while let Some((header, after)) = rest.split_first_chunk::<12>() {
        // After a power cut, some file systems have the new length and zeros for the content.
        if rest.iter().all(|byte| *byte == 0) {
            break;
        }
        let [length, inverted, crc] =
            [0, 1, 2].map(|i| u32::from_le_bytes(header.as_chunks().0[i]));
        if length != !inverted {
            return None;
        }
        let Some((body, after)) = after.split_at_checked(length as usize) else {
            break;
        };
        missed.add(
            match body
                .split_first()
                .filter(|_| crc32fast::hash(body) == crc)?
            {
                (b'K', keys) => Missed::Keys(
                    keys.as_chunks()
                        .0
                        .iter()
                        .map(|key| Fingerprint::from_bytes(*key))
                        .collect(),
                ),
                (b'F', _) => Missed::Flush,
                (b'U', _) => Missed::Unknown,
                _ => return None,
            },
        );
        rest = after;
    }
    Some((missed, bytes.len() - rest.len()))
}
