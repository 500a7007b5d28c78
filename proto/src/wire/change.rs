//! The stream of changes: what requests did to an instance's values. The log, replicas and backups
//! all hold these, so the packing is part of the log's and the backup's formats.

use super::packing::{Unpacker, put_bytes, put_number};
use crate::Error;

// A change opens with a tag, whose low bits are its kind.
const PUT: u8 = 1;
const PATCH: u8 = 2;
const DEADLINE: u8 = 3;
const DELETE: u8 = 4;
const FLUSH: u8 = 5;
const FLUSH_DATABASE: u8 = 6;
const KIND: u8 = 0x0f;
const PINNED: u8 = 0x10;
const EXPIRES: u8 = 0x20;

/// A place in a shard's history: so many units, the last of them made in this term. Term 0 is no
/// place at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// Names one primary's time in office. Later ones are higher.
    pub term: u64,
    /// Counts the units.
    pub number: u64,
}

/// A whole value, with its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Put<'a> {
    /// The key.
    pub key: &'a [u8],
    /// The value.
    pub bytes: &'a [u8],
    /// In milliseconds since 1970.
    pub deadline: Option<u64>,
    /// Whether it is safe from replacement.
    pub pinned: bool,
}

/// One change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// The key has this value now.
    Put(Put<'a>),
    /// The key's value has these bytes at this offset, after zeros if that is past its end.
    Patch(&'a [u8], u64, &'a [u8]),
    /// The key's value has this deadline, or none.
    Deadline(&'a [u8], Option<u64>),
    /// The key's value was deleted, replaced or expired.
    Delete(&'a [u8]),
    /// All values were deleted.
    Flush,
    /// All values of the database with this number were deleted.
    FlushDatabase(u8),
}

impl<'a> Change<'a> {
    /// A flush has none.
    pub fn key(&self) -> Option<&'a [u8]> {
        match *self {
            Self::Put(Put { key, .. }) | Self::Patch(key, ..) => Some(key),
            Self::Deadline(key, _) | Self::Delete(key) => Some(key),
            Self::Flush | Self::FlushDatabase(_) => None,
        }
    }

    /// Appends its tag, its key, its deadline, offset or database, and its bytes.
    #[inline]
    pub fn pack(&self, out: &mut Vec<u8>) {
        let expires = |deadline: Option<u64>| deadline.map_or(0, |_| EXPIRES);
        let (tag, number, bytes) = match *self {
            Self::Put(put) => {
                let flags = expires(put.deadline) | if put.pinned { PINNED } else { 0 };
                (PUT | flags, put.deadline, Some(put.bytes))
            }
            Self::Patch(_, offset, bytes) => (PATCH, Some(offset), Some(bytes)),
            Self::Deadline(_, deadline) => (DEADLINE | expires(deadline), deadline, None),
            Self::Delete(_) => (DELETE, None, None),
            Self::Flush => (FLUSH, None, None),
            Self::FlushDatabase(number) => (FLUSH_DATABASE, Some(number.into()), None),
        };
        out.push(tag);
        self.key().into_iter().for_each(|key| put_bytes(out, key));
        number.into_iter().for_each(|it| put_number(out, it));
        bytes.into_iter().for_each(|bytes| put_bytes(out, bytes));
    }

    #[inline]
    fn unpack(input: &mut Unpacker<'a>) -> Option<Self> {
        let tag = input
            .byte()
            .filter(|tag| tag & !(KIND | PINNED | EXPIRES) == 0)?;
        let deadline = |input: &mut Unpacker| match tag & EXPIRES {
            0 => Some(None),
            _ => input.number().map(Some),
        };
        Some(match tag & KIND {
            PUT => Self::Put(Put {
                key: input.bytes()?,
                deadline: deadline(input)?,
                bytes: input.bytes()?,
                pinned: tag & PINNED != 0,
            }),
            PATCH => Self::Patch(input.bytes()?, input.number()?, input.bytes()?),
            DEADLINE => Self::Deadline(input.bytes()?, deadline(input)?),
            DELETE => Self::Delete(input.bytes()?),
            FLUSH => Self::Flush,
            FLUSH_DATABASE => Self::FlushDatabase(input.byte().filter(|it| *it < 16)?),
            _ => return None,
        })
    }
}

/// The changes in a run of packed ones.
#[derive(Clone, Debug)]
pub struct Changes<'a>(Unpacker<'a>);

impl<'a> Changes<'a> {
    /// Starts at the beginning of `packed`.
    pub fn new(packed: &'a [u8]) -> Self {
        Self(Unpacker(packed))
    }

    /// What has not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        self.0.0
    }
}

impl<'a> Iterator for Changes<'a> {
    type Item = Result<Change<'a>, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if !self.0.has_more() {
            return None;
        }
        Some(Change::unpack(&mut self.0).ok_or_else(|| self.0.malformed()))
    }
}
