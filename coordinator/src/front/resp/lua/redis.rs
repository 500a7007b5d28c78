//! The `redis` library.

use mlua::{Error, Lua, Result, Table, Value};
use redistinto_proto::key::printable;

use super::{
    arguments::{Arguments, as_number, define, general_format},
    cache::Script,
    run::{Reply, Run},
    values::from_reply,
};
use crate::front::resp::codec::output::{Output, REDIS_VERSION};

/// What a script may log in one run.
const LOG_LINES: usize = 16;
const LOG_LINE_BYTES: usize = 1024;

#[rustfmt::skip]
const CONSTANTS: [(&str, i32); 10] = [
    ("LOG_DEBUG", 0), ("LOG_VERBOSE", 1), ("LOG_NOTICE", 2), ("LOG_WARNING", 3),
    ("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3),
    ("REDIS_VERSION_NUM", 0x07_04_00),
];

pub fn library(lua: &Lua, run: &Run) -> Result<Table> {
    let (vm, redis) = ((lua, run), lua.create_table_from(CONSTANTS)?);
    redis.raw_set("REDIS_VERSION", REDIS_VERSION)?;
    define(vm, &redis, "call", |it| match call(&it)? {
        reply if reply.starts_with(b"-") => Err(refuse(&String::from_utf8_lossy(
            reply[1..].trim_ascii_end(),
        ))),
        reply => from_reply(it.lua, &mut &reply[..]),
    })?;
    define(vm, &redis, "pcall", |it| {
        from_reply(it.lua, &mut &call(&it)?[..])
    })?;
    define(vm, &redis, "error_reply", |it| reply_table(&it, "err"))?;
    define(vm, &redis, "status_reply", |it| reply_table(&it, "ok"))?;
    define(vm, &redis, "sha1hex", |it| {
        let text = it.lua.coerce_string(it.get(0))?.map(|text| text.as_bytes());
        match it.values.len() {
            1 => it
                .lua
                .create_string(Script::digest_of(text.as_deref().unwrap_or_default())),
            _ => Err(refuse("ERR wrong number of arguments")),
        }
    })?;
    define(vm, &redis, "log", log)?;
    define(vm, &redis, "setresp", |it| {
        let version = it
            .lua
            .coerce_integer(it.get(0))?
            .filter(|it| (2..=3).contains(it));
        let version = version.ok_or_else(|| refuse("ERR RESP version must be 2 or 3."))?;
        it.run.resp3.set(version == 3);
        Ok(())
    })?;
    // Replicas get what a script has written, whatever it asks for.
    define(vm, &redis, "replicate_commands", |_| Ok(true))?;
    define(vm, &redis, "set_repl", |_| Ok(()))?;
    Ok(redis)
}

fn refuse(reply: &str) -> Error {
    Error::external(Reply(reply.into()))
}

/// Gives the command's reply.
fn call(arguments: &Arguments) -> Result<Vec<u8>> {
    let (lua, run) = (arguments.lua, arguments.run);
    let mut reply = Output {
        bytes: Vec::new(),
        resp3: run.resp3.get(),
    };
    let mut words = Vec::with_capacity(arguments.values.len());
    for value in &arguments.values {
        words.push(match (value, as_number(value)) {
            (Value::String(word), _) => word.as_bytes(),
            (_, Some(number)) => lua.create_string(general_format(number, 17))?.as_bytes(),
            _ => {
                reply.error("ERR Lua redis lib command arguments must be strings or integers");
                return Ok(reply.bytes);
            }
        });
    }
    run.tick()?;
    let words = Vec::from_iter(words.iter().map(|word| &**word));
    if let Some(host) = &mut *run.host.borrow_mut() {
        host.call(&words, &mut reply)
            .map_err(|stop| run.halt(stop))?;
    }
    Ok(reply.bytes)
}

fn reply_table(arguments: &Arguments, field: &str) -> Result<Table> {
    let lua = arguments.lua;
    let (Value::String(text), 1) = (arguments.get(0), arguments.values.len()) else {
        return lua.create_table_from([("err", "ERR wrong number or type of arguments")]);
    };
    if field != "err" {
        return lua.create_table_from([(field, text)]);
    }
    let text = text.as_bytes();
    let text = text.strip_prefix(b"-").unwrap_or(&text);
    let prefix: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    lua.create_table_from([(field, lua.create_string([prefix, text].concat())?)])
}

fn log(arguments: Arguments) -> Result<()> {
    let level = match arguments.lua.coerce_integer(arguments.get(0))? {
        _ if arguments.values.len() < 2 => {
            return Err(refuse("ERR redis.log() requires two arguments or more."));
        }
        Some(level @ 0..=3) => level,
        Some(_) => return Err(refuse("ERR Invalid debug level.")),
        None => return Err(refuse("ERR First argument must be a number (log level).")),
    };
    let mut line = Vec::new();
    for value in arguments.values.iter().skip(1) {
        if let Some(text) = arguments.lua.coerce_string(value.clone())? {
            let room = LOG_LINE_BYTES.saturating_sub(line.len());
            line.extend(text.as_bytes().iter().chain(b" ").take(room));
        }
    }
    let log = &mut arguments.run.log.borrow_mut().0;
    if log.len() < LOG_LINES {
        log.push((level, printable(line.trim_ascii_end()).into()));
    }
    Ok(())
}
