//! Commands on all keys.

use redistinto_proto::wire::{Action, Pick};

use super::request::{Reply, Request, SYNTAX, integer, is};
use crate::front::resp::{backend::Backend, profile::Profile, replies::Shape};

pub fn scan(request: Request) -> Reply {
    let cursor = str::from_utf8(request.arguments[0]).map(str::parse);
    let Ok(Ok(cursor)) = cursor else {
        return Err("ERR invalid cursor".into());
    };
    let (mut count, mut glob, mut strings) = (10, &b"*"[..], true);
    for option in request.arguments[1..].chunks(2) {
        match option {
            [name, value] if is(name, "match") => glob = value,
            [name, value] if is(name, "type") => strings = is(value, "string"),
            [name, value] if is(name, "count") => {
                count = Some(integer(value)?).filter(|n| *n > 0).ok_or(SYNTAX)?
            }
            _ => return Err(SYNTAX),
        }
    }
    request.on_all(page(cursor, count as u64, glob), Shape::Scan { strings })
}

pub fn list(request: Request) -> Reply {
    let all = page(0, u64::MAX, request.arguments[0]);
    request.on_all(all, Shape::Plain)
}

fn page(cursor: u64, count: u64, glob: &[u8]) -> Action<'_> {
    Action::Scan {
        cursor,
        count,
        pattern: (glob != b"*").then_some(glob),
    }
}

pub fn any(request: Request, _: &mut Profile, backend: &Backend) -> Reply {
    let chance = backend.chance();
    request.batch.push_on_all(page(chance >> 32, 1, b"*")).pick = Pick::Any;
    Ok(Shape::AnyKey(chance as u32))
}

pub fn flush(request: Request, everywhere: bool) -> Reply {
    match request.arguments {
        [] => {}
        [mode] if is(mode, "sync") || is(mode, "async") => {}
        _ => return Err(SYNTAX),
    }
    request.batch.push_on_all(Action::Flush).everywhere = everywhere;
    Ok(Shape::Ok(1))
}
