//! CLIENT: what a client says of itself, and the other connections.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::request::{Reply, Request, SYNTAX, excerpt, integer, is, other_subcommand, wrong_arity};
use crate::front::{
    access::Role,
    resp::{
        backend::Backend,
        clients::Presence,
        codec::output::{Output, wording},
        profile::Profile,
        replies::{Refusal, Shape},
    },
};

const MAX_NAME: usize = 1024;

const SUBCOMMANDS: [&str; 9] = [
    "CACHING YES|NO",
    "GETNAME",
    "ID",
    "INFO",
    "KILL <address> | [ID <id>] [ADDR <address>] [MAXAGE <seconds>] [SKIPME YES|NO]",
    "LIST [TYPE <type> | ID <id> ...]",
    "SETINFO LIB-NAME|LIB-VER <value>",
    "SETNAME <name>",
    "TRACKING ON|OFF [OPTIN|OPTOUT]",
];

/// A word that is safe in a line of CLIENT LIST. `what` names it in an error.
fn label(word: &[u8], what: &str) -> Result<String, Refusal> {
    if word.len() > MAX_NAME {
        return Err(format!("ERR {what} have at most {MAX_NAME} bytes.").into());
    } else if !word.iter().all(u8::is_ascii_graphic) {
        return Err(
            format!("ERR {what} cannot contain spaces, newlines or special characters.").into(),
        );
    }
    Ok(String::from_utf8_lossy(word).into())
}

pub fn set_name(profile: &mut Profile, name: &[u8]) -> Result<(), Refusal> {
    label(name, "Client names").map(|name| profile.name = name)
}

pub fn client(request: Request, profile: &mut Profile, backend: &Backend) -> Reply {
    let (words, resp3) = (request.arguments, profile.resp3);
    let subcommand = excerpt(words[0]).to_ascii_lowercase();
    let list = |clients: &[Arc<Presence>]| {
        let now = backend.platform().now().monotonic;
        let text = String::from_iter(clients.iter().map(|it| it.describe(now)));
        Shape::fixed(resp3, |output| output.text(&text))
    };
    Ok(match (subcommand.as_str(), &words[1..]) {
        ("id", []) => Shape::fixed(resp3, |output| output.integer(profile.id as i64)),
        ("getname", []) if profile.name.is_empty() => Shape::fixed(resp3, Output::nil),
        ("getname", []) => Shape::fixed(resp3, |output| output.bulk(&profile.name)),
        ("setname", [name]) => set_name(profile, name).map(|()| Shape::OK)?,
        ("setinfo", [field, value]) => {
            let place = ["lib-name", "lib-ver"].iter().position(|it| is(field, it));
            let place =
                place.ok_or_else(|| format!("ERR Unrecognized option '{}'", excerpt(field)))?;
            profile.library[place] = label(value, &excerpt(field))?;
            Shape::OK
        }
        ("info", []) => list(std::slice::from_ref(&backend.presence)),
        ("list", options) => list(&listed(options, backend)?),
        ("kill", filters @ [_, ..]) => kill(filters, profile, backend)?,
        ("tracking", [switch, options @ ..]) => {
            set_tracking(profile, switch, options).map(|()| Shape::OK)?
        }
        ("caching", [choice]) if profile.tracking && (is(choice, "yes") || is(choice, "no")) => {
            Shape::OK
        }
        ("caching", [_]) => {
            return Err("ERR CLIENT CACHING takes YES or NO, while tracking is on".into());
        }
        (
            "caching" | "id" | "getname" | "setname" | "setinfo" | "info" | "kill" | "tracking",
            _,
        ) => {
            return Err(wrong_arity(&format!("client|{subcommand}")));
        }
        _ => other_subcommand(words[0], "CLIENT", &SUBCOMMANDS)?,
    })
}

/// Every client here is of the type `normal`.
fn is_normal(kind: &[u8]) -> Result<bool, Refusal> {
    let kinds = ["normal", "master", "slave", "replica", "pubsub"];
    let place = kinds.iter().position(|it| is(kind, it));
    Ok(place.ok_or_else(|| format!("ERR Unknown client type '{}'", excerpt(kind)))? == 0)
}

fn listed(options: &[&[u8]], backend: &Backend) -> Result<Vec<Arc<Presence>>, Refusal> {
    let mut clients = backend.shared.clients.all();
    match options {
        [] => {}
        [option, kind] if is(option, "type") => {
            clients.truncate(if is_normal(kind)? { usize::MAX } else { 0 })
        }
        [option, ids @ ..] if is(option, "id") && !ids.is_empty() => {
            let ids = ids
                .iter()
                .map(|id| integer(id).map_err(|_| "ERR Invalid client ID"));
            let ids = ids.collect::<Result<std::collections::BTreeSet<_>, _>>()?;
            clients.retain(|it| ids.contains(&(it.id as i64)));
        }
        _ => return Err(SYNTAX),
    }
    Ok(clients)
}

fn kill(filters: &[&[u8]], profile: &Profile, backend: &Backend) -> Reply {
    let permitted = backend.config().access.permit(profile.role, Role::Operator);
    permitted.map_err(|error| wording(&error))?;
    let (mut clients, mut spares_itself) = (backend.shared.clients.all(), filters.len() > 1);
    let now = backend.platform().now().monotonic;
    for filter in filters.chunks(2) {
        match *filter {
            [address] if filters.len() == 1 => {
                clients.retain(|it| it.address.as_bytes() == address)
            }
            [name, address] if is(name, "addr") => {
                clients.retain(|it| it.address.as_bytes() == address)
            }
            [name, id] if is(name, "id") => {
                let id = integer(id)
                    .ok()
                    .filter(|id| *id > 0)
                    .ok_or("ERR client-id should be greater than 0")?;
                clients.retain(|it| it.id == id as u64);
            }
            [name, kind] if is(name, "type") => {
                clients.truncate(if is_normal(kind)? { usize::MAX } else { 0 })
            }
            [name, user] if is(name, "user") && user == b"default" => {}
            [name, user] if is(name, "user") => {
                return Err(format!("ERR No such user '{}'", excerpt(user)).into());
            }
            [name, age] if is(name, "maxage") => {
                let age = integer(age)?;
                clients.retain(|it| now.saturating_sub(it.opened).as_secs() as i64 >= age);
            }
            [name, choice] if is(name, "skipme") && (is(choice, "yes") || is(choice, "no")) => {
                spares_itself = is(choice, "yes");
            }
            _ => return Err(SYNTAX),
        }
    }
    clients.retain(|it| !spares_itself || it.id != profile.id);
    clients.retain(|it| !it.is_killed.swap(true, Relaxed));
    clients.iter().for_each(|it| backend.wake(it.session));
    match filters {
        [_] if clients.is_empty() => Err("ERR No such client".into()),
        [_] => Ok(Shape::OK),
        _ => Ok(Shape::fixed(false, |output| {
            output.integer(clients.len() as i64)
        })),
    }
}

fn set_tracking(profile: &mut Profile, switch: &[u8], options: &[&[u8]]) -> Result<(), Refusal> {
    let on = is(switch, "on");
    if !on && !is(switch, "off") {
        return Err(SYNTAX);
    }
    // Every read is tracked whatever the choice, since a needless invalidation does no harm.
    if let Some(option) = options
        .iter()
        .find(|it| !is(it, "optin") && !is(it, "optout"))
    {
        return Err(format!("ERR CLIENT TRACKING {} is not supported", excerpt(option)).into());
    }
    if on && !profile.resp3 {
        return Err("ERR CLIENT TRACKING needs RESP3; send HELLO 3 first".into());
    }
    profile.tracking = on;
    Ok(())
}
