//! Commands whose writes depend on what other keys have. They run at their keys' gates.

use redistinto_proto::wire::{Action, SetOptions};

use super::request::{Request, SYNTAX, database, is, wrong_arity};
use crate::front::resp::replies::{Refusal, Shape};

/// What is done with the commands that a handler has pushed. It has one answer, 1 or 0.
#[derive(Clone, Copy)]
pub enum Compound {
    /// They all run, unless one of their keys has a value.
    IfAllMissing,
    /// The second's key gets the value of the first's.
    Transfer { keeps_source: bool, replaces: bool },
}

pub type Parsed = Result<(Compound, Shape), Refusal>;

pub fn set_all_if_missing(request: Request) -> Parsed {
    let (pairs, []) = request.arguments.as_chunks() else {
        return Err(wrong_arity(request.name));
    };
    for [key, value] in pairs {
        (request.batch).push(key, Action::Set(value, SetOptions::default()));
    }
    Ok((Compound::IfAllMissing, Shape::Plain))
}

pub fn rename(request: Request, replaces: bool) -> Parsed {
    (request.arguments.iter()).for_each(|key| request.batch.push(key, Action::Delete));
    let (keeps_source, shape) = (false, if replaces { Shape::Ok(1) } else { Shape::Plain });
    Ok((
        Compound::Transfer {
            keeps_source,
            replaces,
        },
        shape,
    ))
}

pub fn copy(request: Request) -> Parsed {
    let (here, [from, to]) = (
        request.batch.database,
        [0, 1].map(|it| request.arguments[it]),
    );
    let (mut there, mut replaces, mut options) = (here, false, request.arguments[2..].iter());
    while let Some(option) = options.next() {
        match option {
            _ if is(option, "replace") => replaces = true,
            _ if is(option, "db") => there = database(options.next().ok_or(SYNTAX)?)?,
            _ => return Err(SYNTAX),
        }
    }
    if (here, from) == (there, to) {
        return Err("ERR source and destination objects are the same".into());
    }
    request.batch.push(from, Action::Get);
    request.batch.database = there;
    request.batch.push(to, Action::Delete);
    let keeps_source = true;
    Ok((
        Compound::Transfer {
            keeps_source,
            replaces,
        },
        Shape::Plain,
    ))
}
