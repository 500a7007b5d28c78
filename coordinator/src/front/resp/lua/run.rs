//! What the functions of a VM share while it runs one script, and how a script fails or is stopped.

use std::{
    any::Any,
    cell::{Cell, RefCell},
    fmt,
    rc::Rc,
};

use mlua::{Error, Function, Lua, Result, Value};
use tracing::{debug, info, warn};

use crate::front::resp::codec::output::Output;

/// The name of every script's chunk.
pub const CHUNK: &str = "@user_script";

/// About what an error takes beside its text, most of it for its traceback.
const ERROR_OVERHEAD: usize = 1024;

const MAX_DEPTH: usize = 1000;
/// A quick VM runs on a thread whose stack is small.
const QUICK_DEPTH: usize = 32;

/// Why a script may not go on. It cannot catch this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Time,
    /// It needs more memory than this run has.
    Memory,
    /// Its writes, or its reply, are too large.
    Size,
    /// Clients' memory is all in use.
    Budget,
}

/// What a script runs in.
pub trait Host: Any {
    /// Runs a command, and writes its reply.
    fn call(&mut self, words: &[&[u8]], reply: &mut Output) -> std::result::Result<(), Stop>;

    /// It is asked every few hundred steps.
    fn is_out_of_time(&mut self) -> bool;
}

/// An error reply, such as that of a command. It has its prefix.
#[derive(Debug)]
pub struct Reply(pub String);

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Reply {}

/// An error that Lua holds. It lies on Rust's heap, so it is counted until Lua has collected it.
#[derive(Debug)]
struct Counted {
    error: Error,
    bytes: usize,
    total: Rc<Cell<usize>>,
}

impl fmt::Display for Counted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl std::error::Error for Counted {}

impl Drop for Counted {
    fn drop(&mut self) {
        self.total.set(self.total.get() - self.bytes);
    }
}

#[derive(Default)]
pub struct State {
    pub host: RefCell<Option<Box<dyn Host>>>,
    /// Whether this VM serves one script after another, on a thread that clients wait for. It then
    /// stops a script that wants anything slow, or anything that could outlast it.
    pub is_quick: bool,
    pub stop: Cell<Option<Stop>>,
    /// The most bytes that the VM may take, and those that functions in Rust hold beside it.
    pub memory_limit: Cell<usize>,
    pub borrowed: Cell<usize>,
    /// Whether a script that runs out of memory starts again with more.
    pub may_grow: Cell<bool>,
    /// The bytes of the errors that Lua has not collected yet.
    pub error_bytes: Rc<Cell<usize>>,
    /// Whether a script has had a function with which it can change the VM.
    pub is_tainted: Cell<bool>,
    /// Whether commands answer the script in RESP3.
    pub resp3: Cell<bool>,
    pub random: Cell<u64>,
    /// Where the script was when it failed.
    pub line: Cell<Option<usize>>,
    /// Those of the calls of `xpcall` that are under way.
    pub handlers: RefCell<Vec<Function>>,
    /// What it has logged.
    pub log: RefCell<Log>,
}

/// A request's lines for the log, with their levels. They are written when it ends, since it may
/// be run again.
#[derive(Default)]
pub struct Log(pub(super) Vec<(i64, String)>);

impl Log {
    pub fn write(self) {
        for (level, line) in self.0 {
            match level {
                3 => warn!("Lua script: {line}"),
                2 => info!("Lua script: {line}"),
                _ => debug!("Lua script: {line}"),
            }
        }
    }
}

pub type Run = Rc<State>;

impl State {
    pub fn halt(&self, stop: Stop) -> Error {
        self.stop.set(self.stop.get().or(Some(stop)));
        Error::runtime("the script is stopped")
    }

    /// Fails if the script has been stopped, or is out of time now.
    pub fn tick(&self) -> Result<()> {
        let is_late = || {
            self.host
                .borrow_mut()
                .as_mut()
                .is_some_and(|it| it.is_out_of_time())
        };
        match self.stop.get().is_some() || is_late() {
            true => Err(self.halt(Stop::Time)),
            false => Ok(()),
        }
    }

    /// Fails unless there is room for a buffer of this size.
    pub fn reserve(&self, lua: &Lua, bytes: usize) -> Result<()> {
        match lua.used_memory() + self.borrowed.get() + bytes > self.memory_limit.get() {
            true => Err(self.halt(Stop::Memory)),
            false => Ok(()),
        }
    }

    /// Gives an error to Lua. Errors may take a quarter as much as the VM itself.
    pub fn hand_over(&self, lua: &Lua, error: Error) -> Error {
        let text = match cause(&error) {
            Error::RuntimeError(text) => text.len(),
            cause => cause
                .downcast_ref::<Reply>()
                .map_or(0, |reply| reply.0.len()),
        };
        let (bytes, total) = (text + ERROR_OVERHEAD, self.error_bytes.clone());
        let limit = self.memory_limit.get() / 4;
        if total.get() + bytes > limit
            && (lua.gc_collect().is_err() || total.get() + bytes > limit / 2)
        {
            return self.halt(Stop::Memory);
        }
        total.set(total.get() + bytes);
        Error::external(Counted {
            error,
            bytes,
            total,
        })
    }

    /// Whether tables that lie so deep within each other are refused. It is asked once for each.
    pub fn is_too_deep(&self, depth: usize) -> Result<bool> {
        if self.is_quick && depth > QUICK_DEPTH {
            return Err(self.halt(Stop::Time));
        }
        self.tick().map(|()| depth > MAX_DEPTH)
    }

    /// Whether an error is one that Lua also gives when its stack cannot grow, and more memory is
    /// to be had. If it has another cause, it comes again.
    pub fn lacks_stack(&self, error: &str) -> bool {
        let causes = [
            "too many results",
            "too many arguments",
            "stack overflow",
            "out of Lua stack",
        ];
        self.may_grow.get() && causes.iter().any(|it| error.contains(it))
    }

    /// Turns an error that was caught into what a script sees. Fails if it is one that stops it.
    pub fn caught(&self, lua: &Lua, error: Value) -> Result<Value> {
        if let Some(stop) = self.stop.get() {
            return Err(self.halt(stop));
        }
        match error {
            Value::String(text) if is_memory_error(&text.as_bytes()) => {
                Err(self.halt(Stop::Memory))
            }
            // Lua gives an ordinary error if its stack cannot grow, and a quick VM has little room.
            _ if self.is_quick && !is_deliberate(&error) => Err(self.halt(Stop::Memory)),
            Value::String(text) if self.lacks_stack(&text.to_string_lossy()) => {
                Err(self.halt(Stop::Memory))
            }
            Value::Error(error) if self.lacks_stack(&cause(&error).to_string()) => {
                Err(self.halt(Stop::Memory))
            }
            Value::Error(error) => match cause(&error) {
                Error::MemoryError(_) => Err(self.halt(Stop::Memory)),
                Error::RuntimeError(text) => lua.pack(text.split("\nstack traceback:").next()),
                error => match error.downcast_ref::<Reply>() {
                    Some(reply) => lua
                        .create_table_from([("err", reply.0.as_str())])
                        .map(Value::Table),
                    None => lua.pack(error.to_string()),
                },
            },
            error => Ok(error),
        }
    }
}

/// `coroutine.wrap` puts a place in front of it.
fn is_memory_error(text: &[u8]) -> bool {
    text == b"not enough memory" || text.ends_with(b": not enough memory")
}

/// Whether an error can only be a command's, or the script's own.
fn is_deliberate(error: &Value) -> bool {
    match error {
        Value::String(_) => false,
        Value::Error(error) => cause(error).downcast_ref::<Reply>().is_some(),
        _ => true,
    }
}

pub fn cause(error: &Error) -> &Error {
    match error {
        Error::CallbackError { cause: inner, .. } => cause(inner),
        error => (error.downcast_ref::<Counted>()).map_or(error, |it| cause(&it.error)),
    }
}

/// An error of a library function, which names the line that called it.
pub fn fail(lua: &Lua, message: impl fmt::Display) -> Error {
    let places = [1, 2].into_iter().map_while(|level| {
        lua.inspect_stack(level, |caller| {
            Some(format!(
                "{}:{}: ",
                caller.source().short_src?,
                caller.current_line()?
            ))
        })?
    });
    // A function with bound arguments is called through one of mlua's own.
    let place = { places }.find(|place| !place.starts_with("__mlua"));
    Error::runtime(format!("{}{message}", place.unwrap_or_default()))
}
