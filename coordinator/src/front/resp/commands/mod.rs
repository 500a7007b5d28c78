//! The table of commands. A row says all about one, and points to its family for what takes longer.

mod clients;
mod compound;
mod connection;
mod expiry;
mod info;
mod keys;
mod other_types;
mod replication;
mod request;
mod scripting;
mod server;
mod spec;
mod transactions;
mod upkeep;
mod values;

use redistinto_proto::wire::Action::*;

pub use self::{
    compound::Compound,
    other_types::lacks_type,
    request::{Request, database, is},
    scripting::Scripted,
    spec::{Handler, WRITE},
    transactions::{check_size, end as end_transaction},
};
use self::{
    expiry::{EX, EXAT, PX, PXAT},
    request::{excerpt, wrong_arity},
    spec::{
        ADMIN, ALL,
        Handler::{Blocking, Control, Data, Local, Script, Simple},
        NO_AUTH, NO_MULTI, NO_QUEUE, NONE, ONE, PAIRS, READ, Spec, TWO, row,
    },
};
use super::{
    codec::output::wording,
    replies::{Refusal, Shape, Shape::Plain},
    state::ClientState,
};
use crate::front::access::Role;

/// A request of more words than this runs by itself, once there is known to be room for it.
pub const MANY_WORDS: usize = 1024;

#[rustfmt::skip]
static TABLE: &[Spec] = &[
    row("get",          2, READ,  ONE,   Data(|r| r.on_key(Get, Plain))),
    row("set",         -3, WRITE, ONE,   Data(values::set)),
    row("setnx",        3, WRITE, ONE,   Data(values::set_if_missing)),
    row("setex",        4, WRITE, ONE,   Data(|r| values::set_expiring(r, EX))),
    row("psetex",       4, WRITE, ONE,   Data(|r| values::set_expiring(r, PX))),
    row("getset",       3, WRITE, ONE,   Data(values::swap)),
    row("getdel",       2, WRITE, ONE,   Data(|r| r.on_key(Take, Plain))),
    row("getex",       -2, WRITE, ONE,   Data(values::get_and_expire)),
    row("mget",        -2, READ,  ALL,   Data(|r| r.on_each(Get, Shape::Array))),
    row("mset",        -3, WRITE, PAIRS, Data(values::set_many)),
    row("append",       3, WRITE, ONE,   Data(|r| values::with_operand(r, Append))),
    row("strlen",       2, READ,  ONE,   Data(|r| r.on_key(Length, Plain))),
    row("getrange",     4, READ,  ONE,   Data(values::get_range)),
    row("setrange",     4, WRITE, ONE,   Data(values::set_range)),
    row("incr",         2, WRITE, ONE,   Data(|r| r.on_key(Increment(1), Plain))),
    row("decr",         2, WRITE, ONE,   Data(|r| r.on_key(Increment(-1), Plain))),
    row("incrby",       3, WRITE, ONE,   Data(|r| values::increment(r, 1))),
    row("decrby",       3, WRITE, ONE,   Data(|r| values::increment(r, -1))),
    row("incrbyfloat",  3, WRITE, ONE,   Data(|r| values::with_operand(r, IncrementFloat))),
    row("del",         -2, WRITE, ALL,   Data(|r| r.on_each(Delete, Shape::Sum))),
    row("unlink",      -2, WRITE, ALL,   Data(|r| r.on_each(Delete, Shape::Sum))),
    row("exists",      -2, READ,  ALL,   Data(|r| r.on_each(Exists, Shape::Sum))),
    row("touch",       -2, READ,  ALL,   Data(|r| r.on_each(Touch, Shape::Sum))),
    row("type",         2, READ,  ONE,   Data(|r| r.on_key(Exists, Shape::Type))),
    row("scan",        -2, READ,  NONE,  Data(keys::scan)),
    row("keys",         2, READ,  NONE,  Data(keys::list)),
    row("dbsize",       1, READ,  NONE,  Data(|r| r.on_all(Count, Plain))),
    row("randomkey",    1, READ,  NONE,  Local(keys::any)),
    row("flushdb",     -1, ADMIN, NONE,  Data(|r| keys::flush(r, false))),
    row("flushall",    -1, ADMIN, NONE,  Data(|r| keys::flush(r, true))),
    row("save",         1, ADMIN | NO_MULTI, NONE, Data(|r| r.on_all(Dump, Shape::Ok(1)))),
    row("expire",      -3, WRITE, ONE,   Data(|r| expiry::expire(r, EX))),
    row("pexpire",     -3, WRITE, ONE,   Data(|r| expiry::expire(r, PX))),
    row("expireat",    -3, WRITE, ONE,   Data(|r| expiry::expire(r, EXAT))),
    row("pexpireat",   -3, WRITE, ONE,   Data(|r| expiry::expire(r, PXAT))),
    row("ttl",          2, READ,  ONE,   Data(|r| expiry::tell(r, EX))),
    row("pttl",         2, READ,  ONE,   Data(|r| expiry::tell(r, PX))),
    row("expiretime",   2, READ,  ONE,   Data(|r| expiry::tell(r, EXAT))),
    row("pexpiretime",  2, READ,  ONE,   Data(|r| expiry::tell(r, PXAT))),
    row("persist",      2, WRITE, ONE,   Data(|r| r.on_key(Persist, Plain))),
    row("evalsha",     -3, 0,     NONE,  Script(scripting::eval)),
    row("eval",        -3, 0,     NONE,  Script(scripting::eval)),
    row("evalsha_ro",  -3, READ,  NONE,  Script(scripting::eval)),
    row("eval_ro",     -3, READ,  NONE,  Script(scripting::eval)),
    row("script",      -2, 0,     NONE,  Script(scripting::script)),
    row("msetnx",      -3, WRITE, PAIRS, Handler::Compound(compound::set_all_if_missing)),
    row("rename",       3, WRITE, TWO,   Handler::Compound(|r| compound::rename(r, true))),
    row("renamenx",     3, WRITE, TWO,   Handler::Compound(|r| compound::rename(r, false))),
    row("copy",        -3, WRITE, TWO,   Handler::Compound(compound::copy)),
    row("memory",      -2, READ,  NONE,  Data(upkeep::memory)),
    row("ping",        -1, 0,       NONE, Simple(connection::ping)),
    row("echo",         2, 0,       NONE, Simple(connection::ping)),
    row("time",         1, 0,       NONE, Simple(upkeep::time)),
    row("hello",       -1, NO_AUTH, NONE, Local(connection::hello)),
    row("auth",        -2, NO_AUTH, NONE, Local(connection::auth)),
    row("select",       2, 0,       NONE, Local(connection::select)),
    row("client",      -2, 0,       NONE, Local(clients::client)),
    row("command",     -1, 0,       NONE, Local(|r, p, _| server::command(r, p, TABLE))),
    row("config",      -2, 0,       NONE, Local(server::config)),
    row("info",        -1, 0,       NONE, Local(info::info)),
    row("bgsave",      -1, ADMIN,   NONE, Local(upkeep::save_in_background)),
    row("lastsave",     1, 0,       NONE, Local(upkeep::last_save)),
    row("slowlog",     -2, 0,       NONE, Local(upkeep::slow_log)),
    row("role",         1, 0,       NONE, Local(replication::role)),
    row("wait",         3, 0,       NONE, Blocking(replication::wait, replication::count)),
    row("quit",        -1, NO_QUEUE | NO_AUTH, NONE, Control(connection::quit)),
    row("reset",        1, NO_QUEUE | NO_AUTH, NONE, Control(connection::reset)),
    row("multi",        1, NO_QUEUE, NONE, Control(transactions::multi)),
    row("exec",         1, NO_QUEUE, NONE, Control(|s, _| transactions::exec(s, TABLE))),
    row("discard",      1, NO_QUEUE, NONE, Control(transactions::discard)),
    row("watch",       -2, NO_QUEUE, ALL,  Control(transactions::watch)),
    row("unwatch",      1, 0,        NONE, Control(transactions::unwatch)),
];

#[inline]
pub fn find(name: &[u8]) -> Option<&'static Spec> {
    spec::find(TABLE, name)
}

/// The command of a request that is not empty, if this client may send it so.
#[inline]
pub fn resolve(words: &[&[u8]], state: &ClientState) -> Result<&'static Spec, Refusal> {
    let spec =
        find(words[0]).ok_or_else(|| lacks_type(words[0]).unwrap_or_else(|| unknown(words)))?;
    let role = state.profile.role;
    if !spec.takes(words.len()) {
        return Err(wrong_arity(spec.name));
    } else if role.is_none() && spec.flags & NO_AUTH == 0 {
        return Err("NOAUTH Authentication required.".into());
    } else if spec.flags & ADMIN != 0 {
        let permitted = state.backend.config().access.permit(role, Role::Operator);
        permitted.map_err(|error| wording(&error))?;
    } else if words.len() > MANY_WORDS {
        (state.backend.check_words(words.len())).map_err(|error| wording(&error))?;
    }
    Ok(spec)
}

/// Takes one request of any kind. Tells whether it has run; if not, it has changed nothing.
pub fn run(state: &mut ClientState, words: &[&[u8]]) -> bool {
    if words.is_empty() {
        return true;
    }
    let resolved = resolve(words, state);
    if let Ok(spec) = resolved {
        let mut activity = state.backend.presence.activity.lock();
        (activity.command, activity.at) = (spec.name, state.backend.now.monotonic);
    }
    let queued = match resolved {
        Ok(spec) if state.transaction.is_some() && spec.flags & NO_QUEUE == 0 => {
            transactions::enqueue(state, spec, words)
        }
        // It would be read again at each answer to those before it.
        Ok(_) if words.len() > MANY_WORDS && state.replies.owed() > 0 => return false,
        Ok(Spec {
            handler: Control(handler) | Blocking(handler, _),
            ..
        }) => return handler(state, &words[1..]),
        Ok(spec) => return transactions::submit(state, &[(spec, &words[1..])], false),
        Err(refusal) => Err(refusal),
    };
    if queued.is_err() {
        transactions::doom(state);
    }
    state.replies.expect(Shape::or_error(queued));
    true
}

/// Notes a request that is refused unread, so that no part of a transaction runs without the rest.
pub fn skip(state: &mut ClientState, name: &[u8]) {
    if is(name, "multi") {
        state.transaction.get_or_insert_default();
    } else if is(name, "exec") || is(name, "discard") {
        transactions::end(state);
    }
    transactions::doom(state);
}

fn unknown(words: &[&[u8]]) -> Refusal {
    let mut arguments = String::new();
    for word in &words[1..] {
        let Some(room @ 1..) = 128_usize.checked_sub(arguments.len()) else {
            break;
        };
        arguments += &format!("'{}' ", excerpt(&word[..word.len().min(room)]));
    }
    format!(
        "ERR unknown command '{}', with args beginning with: {arguments}",
        excerpt(words[0])
    )
    .into()
}
