//! The library functions that can loop in C for far longer than their memory suggests. No hook runs
//! there, so a script that is stopped would keep its thread.

use mlua::{Function, Lua, MultiValue, Result, Table, Value, chunk::ChunkMode};

use super::{
    arguments::{Arguments, define},
    run::{Run, fail},
};

/// Strings that are longer are compared in Lua.
const SHORT_STRING: usize = 256;

/// The least that an item of a table takes.
const ITEM_BYTES: usize = 16;

/// In Rust it would turn what a comparison raises into text. One error names its caller's line.
const SORT: &str = "local sort, arrange, pcall, error = ... return function(...) \
    local ok, cause = pcall(sort, arrange(...)) \
    if not ok then error(cause, cause == 'invalid order function for sorting' and 2 or 0) end end";

pub fn replace_in(vm @ (lua, _): (&Lua, &Run), globals: &Table) -> Result<()> {
    let (string, table): (&Table, &Table) =
        (&globals.raw_get("string")?, &globals.raw_get("table")?);
    let repeat: Function = string.raw_get("rep")?;
    define(vm, string, "rep", move |it| {
        let (text, count) = (it.string(0)?, int(&it, 1)?);
        let count = if text.as_bytes().is_empty() { 0 } else { count };
        repeat.call::<Value>((text, count))
    })?;
    let insert: Function = table.raw_get("insert")?;
    define(vm, table, "insert", move |it| {
        let items = first_table(&it)?;
        match it.values.len() {
            2 => {}
            3 => check_shift(&it, &items)?,
            _ => return Err(fail(it.lua, "wrong number of arguments to 'insert'")),
        }
        insert.call::<()>(it.values)
    })?;
    let remove: Function = table.raw_get("remove")?;
    define(vm, table, "remove", move |it| {
        let items = first_table(&it)?;
        if !it.get(1).is_nil() && int(&it, 1)? > 0 {
            check_shift(&it, &items)?;
        }
        remove.call::<MultiValue>(it.values)
    })?;
    let load = |source| (lua.load(source).set_name("=__mlua_sort")).set_mode(ChunkMode::Text);
    let is_less = load("local a, b = ... return a < b").into_function()?;
    let sort: Function = table.raw_get("sort")?;
    define(vm, table, "sort", move |it| {
        let items = first_table(&it)?;
        let is_long =
            |item| matches!(item, Ok(Value::String(text)) if text.as_bytes().len() > SHORT_STRING);
        let order = match it.get(1) {
            Value::Nil => items
                .sequence_values()
                .any(is_long)
                .then(|| is_less.clone()),
            Value::Function(order) => Some(order),
            _ => return Err(it.expected(1, "function")),
        };
        Ok((items, order))
    })?;
    let (arrange, global): (Function, _) = (table.raw_get("sort")?, |name| globals.raw_get(name));
    let parts: (_, _, Function, Function) = (sort, arrange, global("pcall")?, global("error")?);
    table.raw_set("sort", load(SORT).call::<Function>(parts)?)
}

/// As C reads an `int`.
fn int(arguments: &Arguments, place: usize) -> Result<i32> {
    arguments.number(place).map(|it| it as i64 as i32)
}

fn first_table(arguments: &Arguments) -> Result<Table> {
    let table = arguments.get(0).as_table().cloned();
    table.ok_or_else(|| arguments.expected(0, "table"))
}

/// Refuses a position from which more items would be moved than the VM can have.
fn check_shift(arguments: &Arguments, items: &Table) -> Result<()> {
    let moved = items.raw_len() as i64 - i64::from(int(arguments, 1)?);
    match moved > (arguments.lua.used_memory() / ITEM_BYTES) as i64 {
        true => Err(arguments.bad(1, "position out of bounds")),
        false => Ok(()),
    }
}
