//! Translates Redis's commands on values into the core's, checking arguments in Redis's order.

use redistinto_proto::wire::{Action, Condition, ExpireIf, Expiry, SetOptions};

use super::{
    names::{Name, Spec, excerpt, wrong_arity},
    parser,
    replies::{Refusal, Shape},
};
use crate::core::{Command, Fingerprinter};

pub const SYNTAX: Refusal = Refusal::Borrowed("ERR syntax error");

/// How a command gives a time.
#[derive(Clone, Copy, PartialEq)]
struct Clock {
    /// In milliseconds.
    unit: i64,
    relative: bool,
}

const EX: Clock = Clock {
    unit: 1000,
    relative: true,
};
const PX: Clock = Clock {
    unit: 1,
    relative: true,
};
const EXAT: Clock = Clock {
    unit: 1000,
    relative: false,
};
const PXAT: Clock = Clock {
    unit: 1,
    relative: false,
};

/// What the options of SET or GETEX say about the deadline.
#[derive(Clone, Copy)]
enum Lifetime<'a> {
    /// KEEPTTL for SET, PERSIST for GETEX.
    Flag,
    Until(Clock, &'a [u8]),
}

/// The commands of a run of requests.
pub struct Translation<'a> {
    pub commands: Vec<Command<'a>>,
    pub fingerprinter: Fingerprinter,
    pub now: u64,
    /// Whether reads are tracked.
    pub track: bool,
}

impl<'a> Translation<'a> {
    /// Adds the commands of a request with the right number of words. A refused one adds none.
    #[inline]
    pub fn add(&mut self, spec: &Spec, words: &[&'a [u8]]) -> Shape {
        self.translate(spec, words)
            .unwrap_or_else(|refusal| Shape::error(&refusal))
    }

    #[inline]
    pub fn push(&mut self, key: &'a [u8], action: Action<'a>) {
        let mut command = self.fingerprinter.command(key, action);
        command.track = self.track;
        self.commands.push(command);
    }

    #[inline]
    fn translate(&mut self, spec: &Spec, words: &[&'a [u8]]) -> Result<Shape, Refusal> {
        let set = |value, options| Action::Set(value, options);
        let plain = SetOptions::default();
        let time = |remaining, unit| (Action::Deadline, Shape::Time { remaining, unit });
        let (action, shape) = match spec.name {
            Name::Get => (Action::Get, Shape::Plain),
            Name::Set if words.len() == 3 => (set(words[2], plain), Shape::Written),
            Name::Set => self.set(words)?,
            Name::SetNx => (
                set(
                    words[2],
                    SetOptions {
                        condition: Condition::IfMissing,
                        ..plain
                    },
                ),
                Shape::Plain,
            ),
            Name::SetEx | Name::PSetEx => {
                let clock = if spec.name == Name::SetEx { EX } else { PX };
                let expiry = self.future_deadline(clock, words[2], spec.text)?;
                (
                    set(words[3], SetOptions { expiry, ..plain }),
                    Shape::Written,
                )
            }
            Name::GetSet => (
                set(
                    words[2],
                    SetOptions {
                        return_old: true,
                        ..plain
                    },
                ),
                Shape::Plain,
            ),
            Name::GetDel => (Action::Take, Shape::Plain),
            Name::GetEx => self.get_and_expire(words)?,
            Name::Append => (Action::Append(words[2]), Shape::Plain),
            Name::StrLen => (Action::Length, Shape::Plain),
            Name::GetRange => (
                Action::Range(integer(words[2])?, integer(words[3])?),
                Shape::Plain,
            ),
            Name::SetRange => {
                let offset = integer(words[2])?
                    .try_into()
                    .map_err(|_| "ERR offset is out of range")?;
                (Action::SetRange(offset, words[3]), Shape::Plain)
            }
            Name::Incr => (Action::Increment(1), Shape::Plain),
            Name::Decr => (Action::Increment(-1), Shape::Plain),
            Name::IncrBy => (Action::Increment(integer(words[2])?), Shape::Plain),
            Name::DecrBy => {
                let by = integer(words[2])?
                    .checked_neg()
                    .ok_or("ERR decrement would overflow")?;
                (Action::Increment(by), Shape::Plain)
            }
            Name::IncrByFloat => (Action::IncrementFloat(words[2]), Shape::Plain),
            Name::Type => (Action::Exists, Shape::Type),
            Name::Expire => (self.expire(EX, spec, words)?, Shape::Plain),
            Name::PExpire => (self.expire(PX, spec, words)?, Shape::Plain),
            Name::ExpireAt => (self.expire(EXAT, spec, words)?, Shape::Plain),
            Name::PExpireAt => (self.expire(PXAT, spec, words)?, Shape::Plain),
            Name::Ttl => time(true, 1000),
            Name::PTtl => time(true, 1),
            Name::ExpireTime => time(false, 1000),
            Name::PExpireTime => time(false, 1),
            Name::Persist => (Action::Persist, Shape::Plain),
            _ => return self.translate_many(spec, &words[1..]),
        };
        self.push(words[1], action);
        Ok(shape)
    }

    /// The commands on several keys, or on all.
    fn translate_many(&mut self, spec: &Spec, words: &[&'a [u8]]) -> Result<Shape, Refusal> {
        let mut each = |action, shape: fn(usize) -> Shape| {
            words.iter().for_each(|key| self.push(key, action));
            Ok(shape(words.len()))
        };
        let (action, shape) = match spec.name {
            Name::MGet => return each(Action::Get, Shape::Array),
            Name::Del | Name::Unlink => return each(Action::Delete, Shape::Sum),
            Name::Exists => return each(Action::Exists, Shape::Sum),
            Name::Touch => return each(Action::Touch, Shape::Sum),
            Name::MSet => {
                let (pairs, []) = words.as_chunks() else {
                    return Err(wrong_arity(spec.text));
                };
                pairs.iter().for_each(|[key, value]| {
                    self.push(key, Action::Set(value, SetOptions::default()))
                });
                return Ok(Shape::Ok(pairs.len()));
            }
            Name::Scan => scan(words)?,
            Name::Keys => (
                Action::Scan {
                    cursor: 0,
                    count: u64::MAX,
                    pattern: pattern(words[0]),
                },
                Shape::Plain,
            ),
            Name::DbSize => (Action::Count, Shape::Plain),
            Name::Save => (Action::Dump, Shape::Ok(1)),
            Name::FlushDb | Name::FlushAll => match words {
                [] => (Action::Flush, Shape::Ok(1)),
                [mode] if is(mode, "sync") || is(mode, "async") => (Action::Flush, Shape::Ok(1)),
                _ => return Err(SYNTAX),
            },
            _ => return Err(SYNTAX),
        };
        self.push(b"", action);
        Ok(shape)
    }

    fn set(&self, words: &[&'a [u8]]) -> Result<(Action<'a>, Shape), Refusal> {
        let (mut options, mut lifetime) = (SetOptions::default(), None);
        let mut rest = words[3..].iter().copied();
        while let Some(word) = rest.next() {
            if is(word, "nx") && options.condition != Condition::IfPresent {
                options.condition = Condition::IfMissing;
            } else if is(word, "xx") && options.condition != Condition::IfMissing {
                options.condition = Condition::IfPresent;
            } else if is(word, "get") {
                options.return_old = true;
            } else {
                lifetime = Some(read_lifetime(word, "keepttl", lifetime, &mut rest)?);
            }
        }
        options.expiry = match lifetime {
            None => Expiry::Never,
            Some(Lifetime::Flag) => Expiry::Keep,
            Some(Lifetime::Until(clock, time)) => self.future_deadline(clock, time, "set")?,
        };
        let shape = if options.return_old {
            Shape::Plain
        } else {
            Shape::Written
        };
        Ok((Action::Set(words[2], options), shape))
    }

    fn get_and_expire(&self, words: &[&'a [u8]]) -> Result<(Action<'a>, Shape), Refusal> {
        let (mut lifetime, mut rest) = (None, words[2..].iter().copied());
        while let Some(word) = rest.next() {
            lifetime = Some(read_lifetime(word, "persist", lifetime, &mut rest)?);
        }
        Ok(match lifetime {
            None => (Action::Get, Shape::Plain),
            Some(Lifetime::Flag) => (Action::GetAndExpire(Expiry::Never), Shape::Plain),
            Some(Lifetime::Until(clock, time)) => {
                match self.future_deadline(clock, time, "getex") {
                    Ok(expiry) => (Action::GetAndExpire(expiry), Shape::Plain),
                    Err(refusal) => (Action::Exists, Shape::RefusedIfPresent(refusal.into())),
                }
            }
        })
    }

    fn expire(&self, clock: Clock, spec: &Spec, words: &[&[u8]]) -> Result<Action<'a>, Refusal> {
        let mut only = ExpireIf::default();
        for word in &words[3..] {
            let mut flags = [
                ("nx", &mut only.unset),
                ("xx", &mut only.set),
                ("gt", &mut only.later),
                ("lt", &mut only.sooner),
            ]
            .into_iter();
            let flag = flags.find(|(name, _)| is(word, name));
            *flag
                .ok_or_else(|| format!("ERR Unsupported option {}", excerpt(word)))?
                .1 = true;
        }
        if only.unset && (only.set || only.later || only.sooner) {
            return Err(
                "ERR NX and XX, GT or LT options at the same time are not compatible".into(),
            );
        }
        if only.later && only.sooner {
            return Err("ERR GT and LT options at the same time are not compatible".into());
        }
        let deadline = self
            .deadline(clock, integer(words[2])?)
            .ok_or_else(|| invalid_time(spec.text))?;
        Ok(Action::Expire(deadline.max(1) as u64, only))
    }

    fn future_deadline(&self, clock: Clock, time: &[u8], command: &str) -> Result<Expiry, Refusal> {
        let deadline = Some(integer(time)?)
            .filter(|time| *time > 0)
            .and_then(|time| self.deadline(clock, time));
        deadline
            .map(|deadline| Expiry::At(deadline as u64))
            .ok_or_else(|| invalid_time(command))
    }

    fn deadline(&self, clock: Clock, time: i64) -> Option<i64> {
        time.checked_mul(clock.unit)?
            .checked_add(if clock.relative { self.now as i64 } else { 0 })
    }
}

/// Reads an option about the deadline. One may be repeated, but two different ones clash.
fn read_lifetime<'a>(
    word: &[u8],
    flag: &str,
    earlier: Option<Lifetime>,
    rest: &mut impl Iterator<Item = &'a [u8]>,
) -> Result<Lifetime<'a>, Refusal> {
    let mut clocks = [("ex", EX), ("px", PX), ("exat", EXAT), ("pxat", PXAT)].into_iter();
    let clock = clocks
        .find(|(name, _)| is(word, name))
        .map(|(_, clock)| clock);
    match (clock, earlier) {
        (None, None | Some(Lifetime::Flag)) if is(word, flag) => Ok(Lifetime::Flag),
        (Some(clock), Some(Lifetime::Until(other, _))) if clock != other => Err(SYNTAX),
        (Some(clock), None | Some(Lifetime::Until(..))) => {
            Ok(Lifetime::Until(clock, rest.next().ok_or(SYNTAX)?))
        }
        _ => Err(SYNTAX),
    }
}

fn scan<'a>(words: &[&'a [u8]]) -> Result<(Action<'a>, Shape), Refusal> {
    let cursor = str::from_utf8(words[0])
        .ok()
        .and_then(|cursor| cursor.parse().ok());
    let cursor = cursor.ok_or("ERR invalid cursor")?;
    let (mut count, mut glob, mut strings) = (10, None, true);
    for option in words[1..].chunks(2) {
        match option {
            [name, value] if is(name, "match") => glob = pattern(value),
            [name, value] if is(name, "type") => strings = is(value, "string"),
            [name, value] if is(name, "count") => {
                count = Some(integer(value)?).filter(|n| *n > 0).ok_or(SYNTAX)?
            }
            _ => return Err(SYNTAX),
        }
    }
    Ok((
        Action::Scan {
            cursor,
            count: count as u64,
            pattern: glob,
        },
        Shape::Scan { strings },
    ))
}

fn pattern(glob: &[u8]) -> Option<&[u8]> {
    Some(glob).filter(|glob| *glob != b"*")
}

pub fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

pub fn integer(word: &[u8]) -> Result<i64, Refusal> {
    parser::integer(word).ok_or("ERR value is not an integer or out of range".into())
}

fn invalid_time(command: &str) -> Refusal {
    format!("ERR invalid expire time in '{command}' command").into()
}
