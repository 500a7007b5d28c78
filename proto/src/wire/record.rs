//! What an instance tells the coordinator.

use bytes::Bytes;

use super::packing::{Unpacker, put_bytes, put_number, put_signed};
use crate::{Code, Error};

// A record opens with a tag, whose low bits are its kind.
const MISSING: u8 = 0;
const NUMBER: u8 = 1;
const VALUE: u8 = 2;
const KEYS: u8 = 3;
const FAILED: u8 = 4;
const DEFERRED: u8 = 5;
const LATE: u8 = 6;
const REPLACED: u8 = 7;
const EXPIRED: u8 = 8;
const KIND: u8 = 0x0f;
const CHANGED: u8 = 0x10;
const SIZED: u8 = 0x20;
const PINNED: u8 = 0x40;
const EXPIRES: u8 = 0x80;

/// One item of what an instance sends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// The answer to the oldest operation that has had no record yet.
    Answer(Answer, Effect),
    /// That operation will be answered by a `Late`, so that the next need not wait for the disk.
    Deferred,
    /// The answer to a deferred operation. They are numbered from 0 on each attachment, in the
    /// order of their `Deferred` records.
    Late(u64, Answer),
    /// This key's value was replaced to make room.
    Replaced(&'a [u8]),
    /// This key's value expired.
    Expired(&'a [u8]),
}

/// What an operation gave.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The key has no value.
    Missing,
    /// A count, a flag, a length or a sum.
    Number(i64),
    /// A value, or a part of one.
    Value(Value),
    /// A page of a scan.
    Keys(Box<Page>),
    /// It failed, and changed nothing.
    Failed(Box<Error>),
}

/// A value and its properties.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Value {
    /// The bytes.
    pub data: Bytes,
    /// When it expires, in milliseconds since 1970.
    pub deadline: Option<u64>,
    /// Whether it is safe from replacement.
    pub pinned: bool,
}

/// A page of a scan.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    /// The keys found.
    pub keys: Vec<Bytes>,
    /// The size of each one's value, in the same order. The directory is rebuilt from both.
    pub sizes: Vec<u64>,
    /// Where to go on; 0 at the end.
    pub cursor: u64,
}

/// What a write left, even one that failed: the directory follows it. Other operations leave the
/// default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Effect {
    /// Whether it wrote, deleted or changed the deadline, as Redis's WATCH would see it.
    pub changed: bool,
    /// The size of the key's value afterwards, if it has one.
    pub size: Option<u64>,
}

impl Effect {
    #[inline]
    fn pack(self, out: &mut Vec<u8>, tag: u8) {
        out.push(tag | flag(self.changed, CHANGED) | flag(self.size.is_some(), SIZED));
        if let Some(size) = self.size {
            put_number(out, size);
        }
    }
}

#[inline]
fn flag(set: bool, bit: u8) -> u8 {
    if set { bit } else { 0 }
}

impl From<Error> for Answer {
    fn from(error: Error) -> Self {
        Self::Failed(Box::new(error))
    }
}

/// Appends an [`Answer::Value`] record straight from borrowed bytes.
#[inline]
pub fn put_value(
    out: &mut Vec<u8>,
    data: &[u8],
    deadline: Option<u64>,
    pinned: bool,
    effect: Effect,
) {
    effect.pack(
        out,
        VALUE | flag(pinned, PINNED) | flag(deadline.is_some(), EXPIRES),
    );
    if let Some(deadline) = deadline {
        put_number(out, deadline);
    }
    put_bytes(out, data);
}

impl Answer {
    /// Appends it as a [`Record::Answer`].
    #[inline]
    pub fn pack(&self, out: &mut Vec<u8>, effect: Effect) {
        match self {
            Self::Missing => effect.pack(out, MISSING),
            Self::Number(number) => {
                effect.pack(out, NUMBER);
                put_signed(out, *number);
            }
            Self::Value(value) => put_value(out, &value.data, value.deadline, value.pinned, effect),
            Self::Keys(page) => {
                effect.pack(out, KEYS);
                put_number(out, page.cursor);
                put_number(out, page.keys.len() as u64);
                page.keys.iter().for_each(|key| put_bytes(out, key));
                put_number(out, page.sizes.len() as u64);
                page.sizes.iter().for_each(|size| put_number(out, *size));
            }
            Self::Failed(error) => {
                effect.pack(out, FAILED);
                put_bytes(out, error.code.name().as_bytes());
                put_bytes(out, error.message.as_bytes());
            }
        }
    }

    /// The answer, or the error if it is one.
    pub fn into_result(self) -> Result<Self, Error> {
        match self {
            Self::Failed(error) => Err(*error),
            answer => Ok(answer),
        }
    }

    #[inline(always)]
    fn unpack(tag: u8, input: &mut Unpacker, batch: &Bytes) -> Option<(Self, Effect)> {
        let optional = |input: &mut Unpacker, bit| match tag & bit {
            0 => Some(None),
            _ => input.number().map(Some),
        };
        let effect = Effect {
            changed: tag & CHANGED != 0,
            size: optional(input, SIZED)?,
        };
        let answer = match tag & KIND {
            MISSING => Self::Missing,
            NUMBER => Self::Number(input.signed()?),
            VALUE => Self::Value(Value {
                deadline: optional(input, EXPIRES)?,
                data: batch.slice_ref(input.bytes()?),
                pinned: tag & PINNED != 0,
            }),
            KEYS => {
                let cursor = input.number()?;
                let keys = (0..input.number()?).map(|_| Some(batch.slice_ref(input.bytes()?)));
                let keys = keys.collect::<Option<_>>()?;
                let sizes = (0..input.number()?)
                    .map(|_| input.number())
                    .collect::<Option<_>>()?;
                Self::Keys(Box::new(Page {
                    keys,
                    sizes,
                    cursor,
                }))
            }
            FAILED => {
                let code = Code::from_name(str::from_utf8(input.bytes()?).ok()?);
                code.error(String::from_utf8_lossy(input.bytes()?)).into()
            }
            _ => return None,
        };
        Some((answer, effect))
    }
}

impl<'a> Record<'a> {
    /// Appends it to a batch.
    #[inline]
    pub fn pack(&self, out: &mut Vec<u8>) {
        match self {
            Self::Answer(answer, effect) => answer.pack(out, *effect),
            Self::Deferred => out.push(DEFERRED),
            Self::Late(number, answer) => {
                out.push(LATE);
                put_number(out, *number);
                answer.pack(out, Effect::default());
            }
            Self::Replaced(key) => {
                out.push(REPLACED);
                put_bytes(out, key);
            }
            Self::Expired(key) => {
                out.push(EXPIRED);
                put_bytes(out, key);
            }
        }
    }

    #[inline(always)]
    fn unpack(input: &mut Unpacker<'a>, batch: &Bytes) -> Option<Self> {
        Some(match input.byte()? {
            DEFERRED => Self::Deferred,
            LATE => Self::Late(
                input.number()?,
                Answer::unpack(input.byte()?, input, batch)?.0,
            ),
            REPLACED => Self::Replaced(input.bytes()?),
            EXPIRED => Self::Expired(input.bytes()?),
            tag => {
                let (answer, effect) = Answer::unpack(tag, input, batch)?;
                Self::Answer(answer, effect)
            }
        })
    }
}

/// The records of a batch. Values share the batch's memory.
#[derive(Clone, Debug)]
pub struct Records<'a> {
    batch: &'a Bytes,
    input: Unpacker<'a>,
}

impl<'a> Records<'a> {
    /// Starts at the beginning of `batch`.
    pub fn new(batch: &'a Bytes) -> Self {
        Self {
            batch,
            input: Unpacker(batch),
        }
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Result<Record<'a>, Error>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if !self.input.has_more() {
            return None;
        }
        Some(Record::unpack(&mut self.input, self.batch).ok_or_else(|| self.input.malformed()))
    }
}
