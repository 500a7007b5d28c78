//! A Lua state, and how it runs one script.

use std::{
    any::Any,
    collections::{HashMap, hash_map::Entry},
    rc::Rc,
};

use mlua::{Error, Function, HookTriggers, Lua, LuaOptions, Result, StdLib, Value, VmState};

use super::{
    cache::Script,
    run::{CHUNK, Host, Log, Run, State, Stop, cause},
    sandbox::{self, Sandbox},
    values::Writer,
};
use crate::front::resp::codec::output::Output;

/// The instructions between two looks at the time.
const INSTRUCTIONS: u32 = 500;

/// A VM that holds more, in compiled scripts and garbage, is not worth keeping.
const KEPT_BYTES: usize = 4 << 20;

/// As much of an error as a reply repeats.
const ERROR_BYTES: usize = 4096;

pub struct Call<'a> {
    pub script: &'a Script,
    /// KEYS and ARGV. Without them the script is only compiled, and the reply is its name.
    pub arguments: Option<[&'a [&'a [u8]]; 2]>,
    /// The bytes that it may take.
    pub memory: usize,
    /// Whether it starts again with more if it runs out of those.
    pub may_grow: bool,
    pub seed: u64,
}

pub struct Vm {
    compiled: HashMap<[u8; 40], Function>,
    sandbox: Sandbox,
    /// The memory that it took before any script.
    empty_bytes: usize,
    xpcall: Function,
    note_line: Function,
    run: Run,
    lua: Lua,
}

impl Vm {
    /// A quick one stops a script that would change it. Any other lets it, and is then not kept.
    pub fn new(is_quick: bool) -> std::result::Result<Self, Stop> {
        Self::build(is_quick).map_err(|_| Stop::Memory)
    }

    fn build(is_quick: bool) -> Result<Self> {
        let lua = Lua::new_with(
            StdLib::STRING | StdLib::TABLE | StdLib::MATH,
            LuaOptions::new(),
        )?;
        let run = Rc::new(State {
            is_quick,
            ..State::default()
        });
        let (hooked, failed) = (run.clone(), run.clone());
        let hook = move |_: &_, _: &mlua::debug::Debug| hooked.tick().map(|()| VmState::Continue);
        lua.set_global_hook(
            HookTriggers::new().every_nth_instruction(INSTRUCTIONS),
            hook,
        )?;
        let note_line = lua.create_function(move |lua, error: Value| {
            let lines = (1..16).map_while(|level| {
                lua.inspect_stack(level, |it| {
                    it.current_line()
                        .filter(|_| it.source().source.as_deref() == Some(CHUNK))
                })
            });
            failed.line.set(lines.flatten().next());
            Ok(error)
        })?;
        Ok(Self {
            compiled: HashMap::new(),
            xpcall: lua.globals().raw_get("xpcall")?,
            sandbox: sandbox::build(&lua, &run)?,
            empty_bytes: lua.used_memory(),
            note_line,
            run,
            lua,
        })
    }

    pub fn bytes(&self) -> usize {
        self.lua.used_memory()
    }

    /// Whether it can run another script, which may take so much `memory`.
    pub fn is_worth_keeping(&self, memory: usize) -> bool {
        let used = self.bytes();
        self.compiled.len() < 1024
            && match self.run.is_quick {
                true => used <= KEPT_BYTES,
                false => {
                    used <= self.empty_bytes + KEPT_BYTES.min(memory / 2)
                        && self.sandbox.is_untouched(&self.run)
                }
            }
    }

    /// Writes the reply, unless the script is stopped. Tells whether it could be compiled.
    pub fn run<H: Host>(
        &mut self,
        host: H,
        call: &Call,
        output: &mut Output,
        log: &mut Log,
    ) -> (H, std::result::Result<bool, Stop>) {
        let run = self.run.clone();
        *run.host.borrow_mut() = Some(Box::new(host));
        // What a slow one keeps of earlier scripts is part of what its request is charged for.
        let before = match run.is_quick {
            true => self.lua.used_memory(),
            false => self.empty_bytes,
        };
        run.memory_limit.set(before + call.memory);
        run.may_grow.set(call.may_grow);
        run.log.replace(std::mem::take(log));
        run.resp3.set(false);
        run.random.set(call.seed);
        let length = output.bytes.len();
        let outcome = match (self.try_run(call, output), run.stop.take()) {
            (_, Some(stop)) => Err(stop),
            (Ok(()), None) => Ok(true),
            (Err(_), None) if run.is_quick => Err(Stop::Memory),
            (Err(error), None) if run.lacks_stack(&cause(&error).to_string()) => Err(Stop::Memory),
            (Err(error), None) => {
                output.bytes.truncate(length);
                explain(cause(&error), output)
            }
        };
        *log = run.log.take();
        let host = run
            .host
            .take()
            .and_then(|host| (host as Box<dyn Any>).downcast().ok());
        (*host.expect("it was put there above"), outcome)
    }

    fn try_run(&mut self, call: &Call, output: &mut Output) -> Result<()> {
        let (lua, run, script) = (&self.lua, &self.run, call.script);
        lua.set_memory_limit(run.memory_limit.get())?;
        if let Entry::Vacant(place) = self.compiled.entry(script.digest) {
            // A first line with flags is for the server. Its line break keeps the numbers right.
            let flags = script
                .source
                .iter()
                .take_while(|it| **it != b'\n' && script.source.starts_with(b"#!"));
            let function = sandbox::compile(lua, &script.source[flags.count()..], CHUNK)?;
            place.insert(function);
        }
        let Some(arguments) = call.arguments else {
            output.bulk(script.digest);
            return Ok(());
        };
        for (name, words) in ["KEYS", "ARGV"].into_iter().zip(arguments) {
            let table = lua.create_table_with_capacity(words.len(), 0)?;
            for (index, word) in words.iter().enumerate() {
                table.raw_set(index + 1, lua.create_string(word)?)?;
            }
            self.sandbox.globals.raw_set(name, table)?;
        }
        match self
            .xpcall
            .call::<(bool, Value)>((&self.compiled[&script.digest], &self.note_line))?
        {
            (true, value) => Writer { lua, run, output }.value(&value, 0),
            (false, error) => self.write_failure(script, run.caught(lua, error)?, output),
        }
    }

    fn write_failure(&self, script: &Script, error: Value, output: &mut Output) -> Result<()> {
        let (prefix, text) = match error {
            Value::Table(table) => ("", table.raw_get("err")?),
            Value::Nil => ("ERR nil", error),
            Value::Boolean(truth) => ("ERR ", self.lua.pack(truth.to_string())?),
            error => ("ERR ", error),
        };
        let text = self.lua.coerce_string(text)?.map(|text| text.as_bytes());
        let text = text.as_deref().unwrap_or(if prefix == "ERR nil" {
            b""
        } else {
            b"ERR unknown error"
        });
        let place = self
            .run
            .line
            .take()
            .map(|line| format!(" script: {}, on {CHUNK}:{line}.", script.name()));
        let text = &text[..text.len().min(ERROR_BYTES)];
        output.line(
            b'-',
            &[
                prefix.as_bytes(),
                text,
                place.unwrap_or_default().as_bytes(),
            ]
            .concat(),
        );
        Ok(())
    }
}

fn explain(error: &Error, output: &mut Output) -> std::result::Result<bool, Stop> {
    match error {
        Error::MemoryError(_) => return Err(Stop::Memory),
        Error::SyntaxError { message, .. } => {
            output.error(&format!(
                "ERR Error compiling script (new function): {message}"
            ));
            return Ok(false);
        }
        error => output.error(&format!("ERR the script's reply cannot be given: {error}")),
    }
    Ok(true)
}
