//! The `cjson` library.

mod decode;
mod encode;

use mlua::{Lua, Result, Table, Value};

use super::{
    arguments::{Arguments, define},
    run::Run,
};

pub fn library(lua: &Lua, run: &Run) -> Result<Table> {
    let cjson = lua.create_table_from([("null", Value::NULL)])?;
    for (name, convert) in [
        ("encode", encode::encode as fn(&Arguments) -> _),
        ("decode", decode::decode),
    ] {
        define((lua, run), &cjson, name, move |it| match it.values.len() {
            1 => convert(&it),
            _ => Err(it.bad(0, "expected 1 argument")),
        })?;
    }
    Ok(cjson)
}
