//! Redis's rules for turning a reply into a Lua value, and a Lua value into a reply.

use mlua::{Lua, Result, Table, Value};

use super::{
    arguments::{as_number, general_format},
    run::Run,
};
use crate::front::resp::codec::{output::Output, parser::integer};

/// Takes one reply from the start of what a command wrote.
pub fn from_reply(lua: &Lua, reply: &mut &[u8]) -> Result<Value> {
    let end = memchr::memchr(b'\r', reply).unwrap_or(0);
    let (line, rest) = (&reply[..end], reply.get(end + 2..).unwrap_or_default());
    *reply = rest;
    let (marker, text) = line.split_first().unwrap_or((&b'_', &[]));
    let field = |name| {
        lua.create_table_from([(name, lua.create_string(text)?)])
            .map(Value::Table)
    };
    match (marker, integer(text).unwrap_or(0)) {
        (b'+', _) => field("ok"),
        (b'-', _) => field("err"),
        (b':', number) => Ok(Value::Number(number as f64)),
        (b'$' | b'*', ..0) => Ok(Value::Boolean(false)),
        (b'$', length) => {
            *reply = &rest[length as usize + 2..];
            lua.create_string(&rest[..length as usize])
                .map(Value::String)
        }
        (b'*', length) => {
            let table = lua.create_table_with_capacity(length as usize, 0)?;
            (1..=length).try_for_each(|place| table.raw_set(place, from_reply(lua, reply)?))?;
            Ok(Value::Table(table))
        }
        _ => Ok(Value::Nil),
    }
}

/// Writes what a script returns.
pub struct Writer<'a> {
    pub lua: &'a Lua,
    pub run: &'a Run,
    pub output: &'a mut Output,
}

impl Writer<'_> {
    pub fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        let (output, has_booleans) = (&mut *self.output, self.run.resp3.get());
        match value {
            Value::String(text) => {
                self.run.reserve(self.lua, output.bytes.len())?;
                output.bulk(text.as_bytes());
            }
            Value::Boolean(truth) if has_booleans && output.resp3 => {
                output.line(b'#', if *truth { b"t" } else { b"f" });
            }
            Value::Boolean(truth) if has_booleans || *truth => output.integer((*truth).into()),
            Value::Table(table) => return self.table(table, depth + 1),
            _ => match as_number(value) {
                // A cast in C gives the lowest number for any that is out of range.
                Some(number) if number < i64::MAX as f64 => output.integer(number as i64),
                Some(_) => output.integer(i64::MIN),
                None => output.nil(),
            },
        }
        Ok(())
    }

    /// A number that RESP3 has a `marker` for, and RESP2 gives as a string.
    fn number(&mut self, marker: u8, text: &[u8]) {
        match self.output.resp3 {
            true => self.output.line(marker, text),
            false => self.output.bulk(text),
        }
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.run.reserve(self.lua, self.output.bytes.len())?;
        let field = |name| table.raw_get::<Value>(name);
        if self.run.is_too_deep(depth)? {
            self.output.error("ERR reached lua stack limit");
        } else if let Value::String(text) = field("err")? {
            self.output.line(b'-', &text.as_bytes());
        } else if let Value::String(text) = field("ok")? {
            self.output.line(b'+', &text.as_bytes());
        } else if let Some(number) = as_number(&field("double")?) {
            self.number(b',', general_format(number, 17).as_bytes());
        } else if let Value::String(digits) = field("big_number")? {
            self.number(b'(', &digits.as_bytes());
        } else if let Value::Table(map) = field("map")? {
            self.output.map(map.pairs::<Value, Value>().count());
            map.for_each(|key, value| {
                self.value(&key, depth)
                    .and_then(|()| self.value(&value, depth))
            })?;
        } else if let Value::Table(set) = field("set")? {
            self.output.set(set.pairs::<Value, Value>().count());
            set.for_each(|key, _: Value| self.value(&key, depth))?;
        } else {
            self.output.array(table.sequence_values::<Value>().count());
            (table.sequence_values()).try_for_each(|item| self.value(&item?, depth))?;
        }
        Ok(())
    }
}
