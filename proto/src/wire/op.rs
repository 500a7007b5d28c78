//! What the coordinator asks of an instance.

use super::packing::{Unpacker, put_bytes, put_number, put_signed};
use crate::Error;

/// The version of a value that has changed since its last dump. It is later than any other.
pub const UNDUMPED: i64 = i64::MAX;

/// One operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Op<'a> {
    /// The key, already checked for length. Empty for an action on the whole store.
    pub key: &'a [u8],
    /// What to do.
    pub action: Action<'a>,
}

/// What an operation does. Those named after a Redis command behave as it does, and fail with its
/// words under `invalid_value`. Deadlines are milliseconds since 1970; setting one that has passed
/// deletes the value. Only `Set` changes a pin. A write that leaves a value is a reference for LRU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action<'a> {
    /// `Value` or `Missing`. A reference.
    Get,
    /// `Value` or `Missing`. No reference.
    Peek,
    /// `Number` 1 or 0. No reference.
    Exists,
    /// `Number` 1 or 0. A reference.
    Touch,
    /// STRLEN: `Number`. A reference.
    Length,
    /// GETRANGE: `Value`, empty for a missing key. A reference.
    Range(i64, i64),
    /// PEXPIRETIME: `Number`, -2 if missing and -1 with no deadline. No reference.
    Deadline,
    /// `Number` 1 if it wrote, else 0; with `return_old`, the old `Value` or `Missing`.
    Set(&'a [u8], SetOptions),
    /// DEL: `Number` 1 or 0.
    Delete,
    /// GETDEL: `Value` or `Missing`.
    Take,
    /// GETEX: `Value` or `Missing`.
    GetAndExpire(Expiry),
    /// APPEND: `Number`. `value_too_large` if the result is over the limit.
    Append(&'a [u8]),
    /// SETRANGE: `Number`. `value_too_large` if the result is over the limit.
    SetRange(u64, &'a [u8]),
    /// INCRBY: `Number`.
    Increment(i64),
    /// INCRBYFLOAT, with the increment as the client wrote it: `Value`.
    IncrementFloat(&'a [u8]),
    /// PEXPIREAT: `Number` 1 or 0.
    Expire(u64, ExpireIf),
    /// PERSIST: `Number` 1 or 0.
    Persist,
    /// Makes the disk agree with memory for this key, and syncs: writes its file, or removes the
    /// file of a value that is gone. `Number` 1 if it had a value, else 0. A reference. It is
    /// deferred if it needs the disk.
    Store,
    /// The version of the value's file: `Number` of microseconds since 1970 by the cluster's clock,
    /// [`UNDUMPED`] if the value is newer than any file, or `Missing`. Deferred if it needs the disk.
    Stamp,
    /// A page of the keys that match a glob as Redis has them, all if absent: `Keys`. It looks at
    /// about `count` keys; cursors are below 2^44, and 0 is both start and end. `busy` if the page
    /// would pass 64 MiB, or a bound that is given in place of the operation's key.
    Scan {
        /// Where to go on.
        cursor: u64,
        /// About how many keys to look at.
        count: u64,
        /// The glob.
        pattern: Option<&'a [u8]>,
    },
    /// DBSIZE: `Number`.
    Count,
    /// Deletes every value, pinned ones too, without reporting each: `Number` 0.
    Flush,
    /// Dumps all earlier writes: a `Value` that is an encoded [`crate::v1::Dumped`]. Deferred.
    Dump,
    /// Given an encoded [`crate::v1::MapRequest`], a `Value` that is an encoded
    /// [`crate::v1::InstanceMap`] with `instance` left out. Previews stop after 1 MiB in all.
    Map(&'a [u8]),
    /// Removes the files of all values that are gone by now, and syncs: `Number` 0. Deferred if it
    /// needs the disk, and it does not wait for a running dump to end. It keeps what an instance
    /// was told to drop from coming back.
    Settle,
    /// Dumps, moves every value's file aside under `.redistinto/` with a warning that gives this
    /// reason, and empties the store, without reporting each key: `Number` 0. Later operations wait.
    SetAside(&'a [u8]),
    /// `Number` 1 or 0. If this key has no value, the next operation is not run and fails with
    /// `key_inaccessible`. It follows a write that takes a key from a down instance, which may
    /// have been refused.
    Require,
}

/// How a value is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetOptions {
    /// When the write applies.
    pub condition: Condition,
    /// The new deadline.
    pub expiry: Expiry,
    /// Whether the new value is pinned.
    pub pin: bool,
    /// Whether to answer with the old value.
    pub return_old: bool,
}

/// When a write applies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    /// Whether or not the key has a value.
    #[default]
    Always,
    /// NX.
    IfMissing,
    /// XX.
    IfPresent,
    /// Only if no other value is replaced for it.
    IfRoom,
}

/// What becomes of a deadline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expiry {
    /// There is none afterwards.
    #[default]
    Never,
    /// It stays as it is.
    Keep,
    /// It becomes this.
    At(u64),
}

/// The conditions of EXPIRE. All that are set must hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ExpireIf {
    /// NX: there is no deadline.
    pub unset: bool,
    /// XX: there is one.
    pub set: bool,
    /// GT: the new one is later. No deadline is later than any.
    pub later: bool,
    /// LT: the new one is sooner.
    pub sooner: bool,
}

impl<'a> Op<'a> {
    /// An operation on one key.
    #[inline]
    pub fn new(key: &'a [u8], action: Action<'a>) -> Self {
        Self { key, action }
    }

    /// Appends it to a batch: the key, the action's tag, and its arguments.
    #[inline]
    pub fn pack(&self, out: &mut Vec<u8>) {
        put_bytes(out, self.key);
        let tagged_bytes = |out: &mut Vec<u8>, tag, bytes| {
            out.push(tag);
            put_bytes(out, bytes);
        };
        match self.action {
            Action::Get => out.push(0),
            Action::Peek => out.push(1),
            Action::Exists => out.push(2),
            Action::Touch => out.push(3),
            Action::Length => out.push(4),
            Action::Range(start, end) => {
                out.push(5);
                put_signed(out, start);
                put_signed(out, end);
            }
            Action::Deadline => out.push(6),
            Action::Set(value, options) => {
                tagged_bytes(out, 7, value);
                options.pack(out);
            }
            Action::Delete => out.push(8),
            Action::Take => out.push(9),
            Action::GetAndExpire(expiry) => {
                out.push(10);
                expiry.pack(out);
            }
            Action::Append(tail) => tagged_bytes(out, 11, tail),
            Action::SetRange(offset, bytes) => {
                tagged_bytes(out, 12, bytes);
                put_number(out, offset);
            }
            Action::Increment(by) => {
                out.push(13);
                put_signed(out, by);
            }
            Action::IncrementFloat(by) => tagged_bytes(out, 14, by),
            Action::Expire(deadline, only) => {
                out.push(15);
                put_number(out, deadline);
                out.push(flags([only.unset, only.set, only.later, only.sooner]));
            }
            Action::Persist => out.push(16),
            Action::Store => out.push(17),
            Action::Stamp => out.push(18),
            Action::Scan {
                cursor,
                count,
                pattern,
            } => {
                tagged_bytes(out, 19, pattern.unwrap_or_default());
                out.push(pattern.is_some().into());
                put_number(out, cursor);
                put_number(out, count);
            }
            Action::Count => out.push(20),
            Action::Flush => out.push(21),
            Action::Dump => out.push(22),
            Action::Map(request) => tagged_bytes(out, 23, request),
            Action::Settle => out.push(24),
            Action::SetAside(reason) => tagged_bytes(out, 25, reason),
            Action::Require => out.push(26),
        }
    }

    #[inline]
    fn unpack(input: &mut Unpacker<'a>) -> Option<Self> {
        Self::unpack_rest(input.bytes()?, input.byte()?, input)
    }

    #[inline(always)]
    pub(super) fn unpack_rest(key: &'a [u8], tag: u8, input: &mut Unpacker<'a>) -> Option<Self> {
        let action = match tag {
            0 => Action::Get,
            1 => Action::Peek,
            2 => Action::Exists,
            3 => Action::Touch,
            4 => Action::Length,
            5 => Action::Range(input.signed()?, input.signed()?),
            6 => Action::Deadline,
            7 => Action::Set(input.bytes()?, SetOptions::unpack(input)?),
            8 => Action::Delete,
            9 => Action::Take,
            10 => Action::GetAndExpire(Expiry::unpack(input)?),
            11 => Action::Append(input.bytes()?),
            12 => {
                let bytes = input.bytes()?;
                Action::SetRange(input.number()?, bytes)
            }
            13 => Action::Increment(input.signed()?),
            14 => Action::IncrementFloat(input.bytes()?),
            15 => {
                let deadline = input.number()?;
                let [unset, set, later, sooner] = unflag(input.byte()?);
                Action::Expire(
                    deadline,
                    ExpireIf {
                        unset,
                        set,
                        later,
                        sooner,
                    },
                )
            }
            16 => Action::Persist,
            17 => Action::Store,
            18 => Action::Stamp,
            19 => Action::Scan {
                pattern: Some(input.bytes()?).filter(|_| input.byte() == Some(1)),
                cursor: input.number()?,
                count: input.number()?,
            },
            20 => Action::Count,
            21 => Action::Flush,
            22 => Action::Dump,
            23 => Action::Map(input.bytes()?),
            24 => Action::Settle,
            25 => Action::SetAside(input.bytes()?),
            26 => Action::Require,
            _ => return None,
        };
        Some(Self { key, action })
    }
}

impl SetOptions {
    #[inline]
    fn pack(self, out: &mut Vec<u8>) {
        let (low, high) = (self.condition as u8 & 1 != 0, self.condition as u8 & 2 != 0);
        out.push(flags([low, high, self.pin, self.return_old]));
        self.expiry.pack(out);
    }

    #[inline(always)]
    fn unpack(input: &mut Unpacker) -> Option<Self> {
        let [low, high, pin, return_old] = unflag(input.byte()?);
        let condition = match (high, low) {
            (false, false) => Condition::Always,
            (false, true) => Condition::IfMissing,
            (true, false) => Condition::IfPresent,
            (true, true) => Condition::IfRoom,
        };
        let expiry = Expiry::unpack(input)?;
        Some(Self {
            condition,
            expiry,
            pin,
            return_old,
        })
    }
}

impl Expiry {
    #[inline]
    fn pack(self, out: &mut Vec<u8>) {
        match self {
            Self::Never => out.push(0),
            Self::Keep => out.push(1),
            Self::At(deadline) => {
                out.push(2);
                put_number(out, deadline);
            }
        }
    }

    #[inline(always)]
    fn unpack(input: &mut Unpacker) -> Option<Self> {
        match input.byte()? {
            0 => Some(Self::Never),
            1 => Some(Self::Keep),
            2 => input.number().map(Self::At),
            _ => None,
        }
    }
}

#[inline]
fn flags(bits: [bool; 4]) -> u8 {
    (bits.iter().rev()).fold(0, |byte, &bit| byte << 1 | u8::from(bit))
}

#[inline]
fn unflag(byte: u8) -> [bool; 4] {
    [1, 2, 4, 8].map(|bit| byte & bit != 0)
}

/// The operations of a batch.
#[derive(Clone, Debug)]
pub struct Ops<'a>(Unpacker<'a>);

impl<'a> Ops<'a> {
    /// Starts at the beginning of `batch`.
    pub fn new(batch: &'a [u8]) -> Self {
        Self(Unpacker(batch))
    }

    /// What has not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        self.0.0
    }
}

impl<'a> Iterator for Ops<'a> {
    type Item = Result<Op<'a>, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if !self.0.has_more() {
            return None;
        }
        Some(Op::unpack(&mut self.0).ok_or_else(|| self.0.malformed()))
    }
}
