//! What a script may use. It reaches no file and no bytecode, changes nothing that another script
//! could see, and cannot catch the error that stops it.

use mlua::{Error, Function, Lua, MultiValue, Result, Table, Value, chunk::ChunkMode};

use super::{
    arguments::{Arguments, as_number, define},
    bit, json, loops, redis,
    run::{Run, Stop, fail},
    strings,
};

/// Finalizers, which only `newproxy` can make, run with no hook.
const REMOVED: [&str; 6] = [
    "dofile", "loadfile", "module", "newproxy", "print", "require",
];

/// The most items for which a function of `table` counts as quick.
const FEW_ITEMS: usize = 256;

const READ_ONLY: &str = "Attempt to modify a readonly table";

/// With these a script can change its VM for those that follow.
const TAINTING: [&str; 3] = ["collectgarbage", "getfenv", "setfenv"];

/// In Rust it would put its arguments on a stack of 8,000 places twice.
const PCALL: &[u8] = b"local pcall, settle = ... \
    local function finish(ok, ...) if ok then return ok, ... end return ok, settle((...)) end \
    return function(...) return finish(pcall(...)) end";

pub struct Sandbox {
    pub globals: Table,
    /// The empty tables through which scripts see the globals and the libraries.
    views: Vec<Table>,
}

impl Sandbox {
    /// Whether no script has left anything in it. The functions of `table` can write to a view.
    pub fn is_untouched(&self, run: &Run) -> bool {
        !run.is_tainted.get() && self.views.iter().all(Table::is_empty)
    }
}

/// Sets a VM up.
pub fn build(lua: &Lua, run: &Run) -> Result<Sandbox> {
    let (seen, globals) = (lua.globals(), lua.create_table()?);
    seen.for_each(|name: Value, value: Value| globals.raw_set(name, value))?;
    seen.clear()?;
    REMOVED
        .iter()
        .try_for_each(|name| globals.raw_remove(*name))?;
    globals.raw_set("redis", redis::library(lua, run)?)?;
    globals.raw_set("cjson", json::library(lua, run)?)?;
    globals.raw_set("bit", bit::library(lua, run)?)?;
    let string: Table = globals.raw_get("string")?;
    string.raw_remove("dump")?;
    strings::replace_in(lua, run, &string)?;
    replace_random((lua, run), &globals.raw_get("math")?)?;
    replace_loading((lua, run), &globals)?;
    if !run.is_quick {
        // It needs Lua's own `pcall`.
        loops::replace_in((lua, run), &globals)?;
    }
    replace_catching((lua, run), &globals)?;

    let refuse = lua.create_function(|lua, ()| Err::<(), _>(fail(lua, READ_ONLY)))?;
    let (rawset, marker): (Function, _) = (globals.raw_get("rawset")?, refuse.clone());
    let is_read_only = move |table: &Table| {
        let refusal = table
            .metatable()
            .map(|it| it.raw_get::<Function>("__newindex"));
        matches!(refusal, Some(Ok(refusal)) if refusal == marker)
    };
    if run.is_quick {
        keep_quick((lua, run), &globals, is_read_only.clone())?;
    }
    define((lua, run), &globals, "rawset", move |it| match it.get(0) {
        Value::Table(table) if is_read_only(&table) => Err(Error::runtime(READ_ONLY)),
        _ => rawset.call::<Value>(it.values),
    })?;
    let show_through = |view: Table, table: Value| {
        let metatable = [
            ("__index", table),
            ("__newindex", lua.pack(&refuse)?),
            ("__metatable", lua.pack(false)?),
        ];
        view.set_metatable(Some(lua.create_table_from(metatable)?))
            .map(|()| view)
    };
    let mut views = Vec::new();
    for name in [
        "bit",
        "cjson",
        "coroutine",
        "math",
        "redis",
        "string",
        "table",
    ] {
        let view = show_through(lua.create_table()?, globals.raw_get(name)?)?;
        globals.raw_set(name, &view)?;
        views.push(view);
    }
    let of_strings = [
        ("__index", Value::Table(string)),
        ("__metatable", lua.pack(false)?),
    ];
    lua.set_type_metatable::<mlua::LuaString>(Some(lua.create_table_from(of_strings)?));
    let (missing, tainting) = (lua.create_table()?, lua.create_table()?);
    for name in TAINTING {
        tainting.raw_set(name, globals.raw_get::<Value>(name)?)?;
        globals.raw_remove(name)?;
    }
    define((lua, run), &missing, "__index", move |it| {
        if let function @ Value::Function(_) = tainting.raw_get(it.get(1))? {
            it.run.is_tainted.set(true);
            return Ok(function);
        }
        let name = it.string(1)?.as_bytes();
        let name = String::from_utf8_lossy(&name[..name.len().min(128)]);
        Err(fail(
            it.lua,
            format!("Script attempted to access nonexistent global variable '{name}'"),
        ))
    })?;
    globals.set_metatable(Some(missing))?;
    views.push(show_through(seen, lua.pack(&globals)?)?);
    Ok(Sandbox { globals, views })
}

/// Each run has its own generator, the one that Redis has.
fn replace_random(vm: (&Lua, &Run), math: &Table) -> Result<()> {
    define(vm, math, "randomseed", |it| {
        it.run
            .random
            .set(u64::from(it.number(0)? as i64 as u32) << 16 | 0x330e);
        Ok(())
    })?;
    define(vm, math, "random", |it| {
        let state = it
            .run
            .random
            .get()
            .wrapping_mul(0x5_deec_e66d)
            .wrapping_add(11)
            % (1 << 48);
        it.run.random.set(state);
        let share = ((state >> 17) % i32::MAX as u64) as f64 / f64::from(i32::MAX);
        let (low, high) = match it.values.len() {
            0 => return Ok(share),
            1 => (1.0, it.number(0)?.trunc()),
            2 => (it.number(0)?.trunc(), it.number(1)?.trunc()),
            _ => return Err(fail(it.lua, "wrong number of arguments")),
        };
        match low <= high {
            true => Ok((share * (high - low + 1.0)).floor() + low),
            false => Err(it.bad(it.values.len() - 1, "interval is empty")),
        }
    })
}

/// Compiles text, and never bytecode.
pub fn compile(lua: &Lua, source: &[u8], name: &str) -> Result<Function> {
    lua.load(source)
        .set_name(name)
        .set_mode(ChunkMode::Text)
        .into_function()
}

fn replace_loading(vm: (&Lua, &Run), globals: &Table) -> Result<()> {
    fn load(it: &Arguments, source: &[u8], name: &[u8]) -> Result<MultiValue> {
        let name = it
            .lua
            .coerce_string(it.get(1))?
            .map(|it| it.as_bytes())
            .map_or(name.to_vec(), |it| it.to_vec());
        let name = String::from_utf8_lossy(&name[..name.len().min(128)]).replace('\0', " ");
        match compile(it.lua, source, &name) {
            Err(Error::SyntaxError { message, .. }) => it.lua.pack_multi((Value::Nil, message)),
            compiled => it.lua.pack_multi(compiled?),
        }
    }
    define(vm, globals, "loadstring", |it| {
        let source = it.string(0)?.as_bytes();
        load(&it, &source, &source[..source.len().min(128)])
    })?;
    define(vm, globals, "load", |it| {
        let reader = it
            .get(0)
            .as_function()
            .cloned()
            .ok_or_else(|| it.expected(0, "function"))?;
        let mut source = Vec::new();
        while let Some(piece) = it
            .lua
            .coerce_string(reader.call(())?)?
            .filter(|piece| *piece != "")
        {
            source.extend_from_slice(&piece.as_bytes());
            it.run
                .tick()
                .and_then(|()| it.run.reserve(it.lua, 16 * source.len()))?;
        }
        load(&it, &source, b"=(load)")
    })
}

/// Has every function that catches errors pass on those that stop the script.
fn replace_catching(vm @ (lua, _): (&Lua, &Run), globals: &Table) -> Result<()> {
    fn outcome(it: &Arguments, mut values: MultiValue) -> Result<MultiValue> {
        if let (Some(Value::Boolean(false)), 2) = (values.front(), values.len()) {
            values[1] = it.run.caught(it.lua, values[1].clone())?;
        }
        Ok(values)
    }
    let own = lua.create_table()?;
    define(vm, &own, "settle", |it| {
        let error = it.run.caught(it.lua, it.get(0))?;
        if let Value::Table(error) = &error
            && let text @ Value::String(_) = error.raw_get("err")?
        {
            return Ok(text);
        }
        Ok(error)
    })?;
    let parts: (Function, Function) = (globals.raw_get("pcall")?, own.raw_get("settle")?);
    globals.raw_set(
        "pcall",
        compile(lua, PCALL, "=pcall")?.call::<Function>(parts)?,
    )?;
    let coroutine: Table = globals.raw_get("coroutine")?;
    let resume: Function = coroutine.raw_get("resume")?;
    define(vm, &coroutine, "resume", move |it| {
        outcome(&it, resume.call(&it.values)?)
    })?;

    // A handler that is called from the hook runs with none, so a stopped script's is not called.
    let xpcall: Function = globals.raw_get("xpcall")?;
    define(vm, &own, "handle", |it| {
        let handler = it.run.handlers.borrow().last().cloned();
        match (it.run.caught(it.lua, it.get(0)), handler) {
            (Ok(error), Some(handler)) => Ok(handler
                .call(error)
                .unwrap_or_else(|error| Value::Error(it.run.hand_over(it.lua, error).into()))),
            _ => Ok(Value::Nil),
        }
    })?;
    let handle: Function = own.raw_get("handle")?;
    define(vm, globals, "xpcall", move |it| {
        let handler = it
            .get(1)
            .as_function()
            .cloned()
            .ok_or_else(|| it.expected(1, "function"))?;
        it.run.handlers.borrow_mut().push(handler);
        let values = xpcall.call((it.get(0), &handle));
        it.run.handlers.borrow_mut().pop();
        outcome(&it, values?)
    })
}

/// Stops a script at any call whose time its memory does not bound, or that could change the VM.
fn keep_quick(
    vm: (&Lua, &Run),
    globals: &Table,
    is_read_only: impl Fn(&Table) -> bool + Clone + 'static,
) -> Result<()> {
    let guard = |library: &Table, name, is_quick: Box<dyn Fn(&MultiValue) -> bool>| {
        let function: Function = library.raw_get(name)?;
        define(vm, library, name, move |it| {
            let values = is_quick(&it.values).then(|| function.call::<MultiValue>(it.values));
            // An error would not name the script's line.
            values
                .and_then(Result::ok)
                .ok_or_else(|| it.run.halt(Stop::Time))
        })
    };
    let library = |name| globals.raw_get::<Table>(name);
    let (table, coroutine) = (library("table")?, library("coroutine")?);
    let slow = [
        (
            globals,
            &["collectgarbage", "getfenv", "load", "loadstring", "setfenv"][..],
        ),
        (&coroutine, &["create", "wrap"]),
        (&table, &["foreach", "foreachi", "setn"]),
    ];
    for (library, names) in slow {
        names
            .iter()
            .try_for_each(|name| guard(library, *name, Box::new(|_| false)))?;
    }
    let is_small = |number: Option<&Value>| {
        number
            .and_then(as_number)
            .is_some_and(|it| it.abs() <= FEW_ITEMS as f64)
    };
    for name in ["insert", "remove", "sort"] {
        let is_read_only = is_read_only.clone();
        guard(
            &table,
            name,
            Box::new(move |values| {
                let table = values.front().and_then(Value::as_table);
                table.is_some_and(|it| it.raw_len() <= FEW_ITEMS && !is_read_only(it))
                    && (values.len() < 3 || is_small(values.get(1)))
            }),
        )?;
    }
    guard(
        &library("string")?,
        "rep",
        Box::new(move |values| is_small(values.get(1))),
    )
}
