//! What a batch on the link holds: operations, and the times at which they run.

use super::{
    change::Position,
    op::{Action, Op},
    packing::{Unpacker, put_bytes, put_number},
};
use crate::Error;

// These follow the tags of the operations, and leave room for more.
const TIME: u8 = 128;
const UNLINK: u8 = 129;
const PUBLISH: u8 = 130;
const SPARING: u8 = 131;
const CALL: u8 = 132;
const DISCARD: u8 = 133;
const OPEN: u8 = 134;
const CLOSE: u8 = 135;
const APPLY: u8 = 136;
const RENAMING: u8 = 137;
const EXPLAINED: u8 = 138;

/// A point in the cluster's order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    /// The leader's wall clock, in milliseconds since 1970. Values expire by it. It can step back.
    pub millis: u64,
    /// The same clock in microseconds, except that it never goes back. A file has the highest
    /// version that its instance had been sent when the value was copied. It is 0 for an instance
    /// that is not in service, whose values are not known to be current.
    pub version: u64,
}

/// How much is told of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    /// Its steps and its victims.
    Brief,
    /// Also the values that each victim was compared with, and drawings of a small store.
    Full,
}

/// One item of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// After a tag of one byte, the padding would be copied in pieces that stall the processor.
#[repr(u64)]
pub enum Instruction<'a> {
    /// An operation. It runs at the last `Time` before it.
    Op(Op<'a>),
    /// The time from here on. With no operation after it, it is a tick. It has no answer.
    Time(Time),
    /// Another instance stores this key. Removes the file of a value that is gone, and syncs:
    /// `Number` 0. It is deferred if it needs the disk, and fails as soon as that is stuck.
    Unlink(&'a [u8]),
    /// Every value in the store is current, so local readers may use them for as long as this
    /// attachment's lease lasts. It has no answer.
    Publish,
    /// An operation that fails with `no_space` if it would replace a value.
    Sparing(Op<'a>),
    /// A write that takes the room of this key's value, which goes. If the write is refused, that
    /// value stays, and the next operation fails.
    Renaming(&'a [u8], Op<'a>),
    /// A write whose answer comes with an [`Explained`](crate::link::v2::Explained) of this id.
    Explained(u64, Detail, Op<'a>),
    /// An encoded [`Call`](crate::link::v2::Call). It is deferred if it needs the disk.
    Call(&'a [u8]),
    /// Deletes a copy that is not its key's value. Unlike a client's delete, it is never refused.
    Discard(&'a [u8]),
    /// All up to the next `Close` is one request, which is in this batch. Neither has an answer.
    Open,
    /// See `Open`.
    Close,
    /// For a replica: a primary's packed changes, and the position that they lead to. `Number` 0.
    Apply(&'a [u8], Position),
}

impl<'a> Instruction<'a> {
    /// The operation that it runs, if any.
    #[inline]
    pub fn op(&self) -> Option<Op<'a>> {
        match *self {
            Self::Op(op) | Self::Sparing(op) | Self::Renaming(_, op) => Some(op),
            Self::Explained(_, _, op) => Some(op),
            Self::Discard(key) => Some(Op::new(key, Action::Delete)),
            _ => None,
        }
    }

    /// Whether the instance answers it, at once or later.
    pub fn has_answer(&self) -> bool {
        !matches!(
            self,
            Self::Time(_) | Self::Publish | Self::Open | Self::Close
        )
    }

    /// Whether its answer says that something is on disk.
    #[inline]
    pub fn syncs(&self) -> bool {
        match self {
            Self::Op(op) | Self::Sparing(op) => {
                matches!(op.action, Action::Store | Action::Dump | Action::Settle)
            }
            other => matches!(other, Self::Unlink(_)),
        }
    }

    /// Whether its answer can be deferred.
    #[inline]
    pub fn may_defer(&self) -> bool {
        let asks_version = |op: Op| matches!(op.action, Action::Stamp);
        self.syncs() || matches!(self, Self::Call(_)) || self.op().is_some_and(asks_version)
    }

    /// Appends it to a batch.
    #[inline]
    pub fn pack(&self, out: &mut Vec<u8>) {
        let mut open = |key, tag| {
            put_bytes(out, key);
            out.push(tag);
        };
        match *self {
            Self::Op(op) => op.pack(out),
            Self::Time(time) => {
                open(b"", TIME);
                put_number(out, time.millis);
                put_number(out, time.version);
            }
            Self::Unlink(key) => open(key, UNLINK),
            Self::Publish => open(b"", PUBLISH),
            Self::Sparing(op) => {
                open(b"", SPARING);
                op.pack(out);
            }
            Self::Renaming(from, op) => {
                open(from, RENAMING);
                op.pack(out);
            }
            Self::Explained(id, detail, op) => {
                open(b"", EXPLAINED);
                put_number(out, id);
                out.push(u8::from(detail == Detail::Full));
                op.pack(out);
            }
            Self::Call(call) => open(call, CALL),
            Self::Discard(key) => open(key, DISCARD),
            Self::Open => open(b"", OPEN),
            Self::Close => open(b"", CLOSE),
            Self::Apply(changes, position) => {
                open(changes, APPLY);
                put_number(out, position.term);
                put_number(out, position.number);
            }
        }
    }

    #[inline(always)]
    fn unpack(input: &mut Unpacker<'a>) -> Option<Self> {
        let key = input.bytes()?;
        Some(match input.byte()? {
            TIME => Self::Time(Time {
                millis: input.number()?,
                version: input.number()?,
            }),
            UNLINK => Self::Unlink(key),
            PUBLISH => Self::Publish,
            SPARING => Self::Sparing(Op::unpack_rest(input.bytes()?, input.byte()?, input)?),
            RENAMING => Self::Renaming(key, Op::unpack_rest(input.bytes()?, input.byte()?, input)?),
            EXPLAINED => Self::unpack_explained(input)?,
            CALL => Self::Call(key),
            DISCARD => Self::Discard(key),
            OPEN => Self::Open,
            CLOSE => Self::Close,
            APPLY => {
                let (term, number) = (input.number()?, input.number()?);
                Self::Apply(key, Position { term, number })
            }
            tag => Self::Op(Op::unpack_rest(key, tag, input)?),
        })
    }

    #[cold]
    fn unpack_explained(input: &mut Unpacker<'a>) -> Option<Self> {
        let id = input.number()?;
        let detail = *[Detail::Brief, Detail::Full].get(usize::from(input.byte()?))?;
        let op = Op::unpack_rest(input.bytes()?, input.byte()?, input)?;
        Some(Self::Explained(id, detail, op))
    }
}

/// The instructions of a batch.
#[derive(Clone, Debug)]
pub struct Instructions<'a>(Unpacker<'a>);

impl<'a> Instructions<'a> {
    /// Starts at the beginning of `batch`.
    pub fn new(batch: &'a [u8]) -> Self {
        Self(Unpacker(batch))
    }

    /// What has not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        self.0.0
    }
}

impl<'a> Iterator for Instructions<'a> {
    type Item = Result<Instruction<'a>, Error>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if !self.0.has_more() {
            return None;
        }
        Some(Instruction::unpack(&mut self.0).ok_or_else(|| self.0.malformed()))
    }
}
