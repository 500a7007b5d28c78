//! Commands that read or write the bytes of values.

use redistinto_proto::wire::{Action, Condition, Expiry, SetOptions};

use super::{
    expiry::{Clock, Lifetime, push_expiring, read_lifetime},
    request::{Reply, Request, integer, is, wrong_arity},
};
use crate::front::resp::replies::Shape;

pub fn set(mut request: Request) -> Reply {
    let (mut options, mut lifetime) = (SetOptions::default(), None);
    let (value, mut rest) = (request.arguments[1], request.arguments[2..].iter().copied());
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
    let shape = match options.return_old {
        true => Shape::Plain,
        false => Shape::Written,
    };
    let set = |expiry| Action::Set(value, SetOptions { expiry, ..options });
    match lifetime {
        None => request.on_key(set(Expiry::Never), shape),
        Some(Lifetime::Flag) => request.on_key(set(Expiry::Keep), shape),
        Some(Lifetime::Until(clock, time)) => {
            push_expiring(&mut request, clock, time, set).map(|()| shape)
        }
    }
}

pub fn set_if_missing(request: Request) -> Reply {
    let (value, mut options) = (request.arguments[1], SetOptions::default());
    options.condition = Condition::IfMissing;
    request.on_key(Action::Set(value, options), Shape::Plain)
}

pub fn set_expiring(mut request: Request, clock: Clock) -> Reply {
    let (time, value, plain) = (
        request.arguments[1],
        request.arguments[2],
        SetOptions::default(),
    );
    let set = |expiry| Action::Set(value, SetOptions { expiry, ..plain });
    push_expiring(&mut request, clock, time, set).map(|()| Shape::Written)
}

pub fn swap(request: Request) -> Reply {
    let (value, mut options) = (request.arguments[1], SetOptions::default());
    options.return_old = true;
    request.on_key(Action::Set(value, options), Shape::Plain)
}

pub fn get_and_expire(mut request: Request) -> Reply {
    let (mut lifetime, mut rest) = (None, request.arguments[1..].iter().copied());
    while let Some(word) = rest.next() {
        lifetime = Some(read_lifetime(word, "persist", lifetime, &mut rest)?);
    }
    match lifetime {
        None => request.on_key(Action::Get, Shape::Plain),
        Some(Lifetime::Flag) => request.on_key(Action::GetAndExpire(Expiry::Never), Shape::Plain),
        Some(Lifetime::Until(clock, time)) => {
            let Err(refusal) = push_expiring(&mut request, clock, time, Action::GetAndExpire)
            else {
                return Ok(Shape::Plain);
            };
            request.on_key(Action::Exists, Shape::RefusedIfPresent(refusal.into()))
        }
    }
}

pub fn set_many(request: Request) -> Reply {
    let (pairs, []) = request.arguments.as_chunks() else {
        return Err(wrong_arity(request.name));
    };
    for [key, value] in pairs {
        (request.batch).push(key, Action::Set(value, SetOptions::default()));
    }
    Ok(Shape::Ok(pairs.len()))
}

/// An action that takes the word after the key as it is.
pub fn with_operand<'a>(request: Request<'_, 'a>, action: fn(&'a [u8]) -> Action<'a>) -> Reply {
    let action = action(request.arguments[1]);
    request.on_key(action, Shape::Plain)
}

pub fn get_range(request: Request) -> Reply {
    let start = integer(request.arguments[1])?;
    let end = integer(request.arguments[2])?;
    request.on_key(Action::Range(start, end), Shape::Plain)
}

pub fn set_range(request: Request) -> Reply {
    let (offset, bytes) = (integer(request.arguments[1])?, request.arguments[2]);
    let offset = u64::try_from(offset).or(Err("ERR offset is out of range"))?;
    request.on_key(Action::SetRange(offset, bytes), Shape::Plain)
}

pub fn increment(request: Request, sign: i64) -> Reply {
    let by = integer(request.arguments[1])?.checked_mul(sign);
    let by = by.ok_or("ERR decrement would overflow")?;
    request.on_key(Action::Increment(by), Shape::Plain)
}
