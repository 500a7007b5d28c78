//! Commands on deadlines, and the ways in which any command gives a time.

use redistinto_proto::wire::{Action, ExpireIf, Expiry};

use super::request::{Reply, Request, SYNTAX, excerpt, integer, is};
use crate::front::resp::replies::{Refusal, Shape};

/// How a command gives a time: its unit in milliseconds, and whether it counts from now.
#[derive(Clone, Copy, PartialEq)]
pub struct Clock(i64, bool);

pub const EX: Clock = Clock(1000, true);
pub const PX: Clock = Clock(1, true);
pub const EXAT: Clock = Clock(1000, false);
pub const PXAT: Clock = Clock(1, false);

/// What the options of SET or GETEX say about the deadline.
#[derive(Clone, Copy)]
pub enum Lifetime<'a> {
    /// KEEPTTL for SET, PERSIST for GETEX.
    Flag,
    Until(Clock, &'a [u8]),
}

pub fn tell(request: Request, Clock(unit, relative): Clock) -> Reply {
    (request.batch).push_timed(request.arguments[0], Action::Deadline, relative);
    Ok(Shape::Time { unit })
}

pub fn expire(mut request: Request, clock: Clock) -> Reply {
    let mut only = ExpireIf::default();
    for word in &request.arguments[2..] {
        match word {
            _ if is(word, "nx") => only.unset = true,
            _ if is(word, "xx") => only.set = true,
            _ if is(word, "gt") => only.later = true,
            _ if is(word, "lt") => only.sooner = true,
            _ => return Err(format!("ERR Unsupported option {}", excerpt(word)).into()),
        }
    }
    if only.unset && (only.set || only.later || only.sooner) {
        return Err("ERR NX and XX, GT or LT options at the same time are not compatible".into());
    } else if only.later && only.sooner {
        return Err("ERR GT and LT options at the same time are not compatible".into());
    }
    let time = Some(integer(request.arguments[1])?);
    push(&mut request, clock, time, |at| Action::Expire(at, only)).map(|()| Shape::Plain)
}

/// Pushes an action with a time that must be positive.
pub fn push_expiring<'a>(
    request: &mut Request<'_, 'a>,
    clock: Clock,
    time: &[u8],
    action: impl FnOnce(Expiry) -> Action<'a>,
) -> Result<(), Refusal> {
    let time = Some(integer(time)?).filter(|time| *time > 0);
    push(request, clock, time, |at| action(Expiry::At(at)))
}

fn push<'a>(
    request: &mut Request<'_, 'a>,
    Clock(unit, relative): Clock,
    time: Option<i64>,
    action: impl FnOnce(u64) -> Action<'a>,
) -> Result<(), Refusal> {
    let (key, name) = (request.arguments[0], request.name);
    time.and_then(|time| time.checked_mul(unit))
        .and_then(|millis| {
            request
                .batch
                .push_with_deadline(key, millis, relative, action)
        })
        .ok_or_else(|| format!("ERR invalid expire time in '{name}' command").into())
}

/// Reads an option about the deadline. One may be repeated, but two different ones clash.
pub fn read_lifetime<'a>(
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
