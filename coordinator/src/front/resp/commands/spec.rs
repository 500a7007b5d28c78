//! What a row of the table says about a command.

use super::{
    compound,
    request::{Reply, Request},
    scripting,
};
use crate::front::resp::{backend::Backend, profile::Profile, state::ClientState};

pub const READ: u8 = 1;
pub const WRITE: u8 = 1 << 1;
/// It needs the operator's token.
pub const ADMIN: u8 = 1 << 2;
/// It needs no token.
pub const NO_AUTH: u8 = 1 << 3;
/// It is refused after MULTI.
pub const NO_MULTI: u8 = 1 << 4;
/// It runs at once after MULTI.
pub const NO_QUEUE: u8 = 1 << 5;

/// The first key's position, the last's, and the step between them.
type Keys = [i64; 3];
pub const NONE: Keys = [0, 0, 0];
pub const ONE: Keys = [1, 1, 1];
pub const ALL: Keys = [1, -1, 1];
pub const TWO: Keys = [1, 2, 1];
pub const PAIRS: Keys = [1, -1, 2];

type LocalFn = fn(Request, &mut Profile, &Backend) -> Reply;
type ControlFn = fn(&mut ClientState, &[&[u8]]) -> bool;

pub enum Handler {
    /// It only pushes commands, so it can share a batch, and be read again if it has to wait.
    Data(fn(Request) -> Reply),
    /// It needs no more than the time, in milliseconds since 1970, so a script can run it too.
    Simple(fn(Request, u64) -> Reply),
    /// It is gated, since what it writes depends on other keys.
    Compound(fn(Request) -> compound::Parsed),
    /// It is gated, and about Lua scripts.
    Script(fn(Request, &Backend) -> scripting::Parsed),
    /// It is about the client or the server.
    Local(LocalFn),
    /// It steers what later requests do, and queues its own reply. It tells whether it has run.
    Control(ControlFn),
    /// It waits as the first does, but in a transaction it is answered at once by the second.
    Blocking(ControlFn, LocalFn),
}

pub struct Spec {
    code: u128,
    pub name: &'static str,
    /// The number of words, the name included. A negative one is a minimum.
    pub arity: i64,
    pub flags: u8,
    pub keys: Keys,
    pub handler: Handler,
}

impl Spec {
    /// Whether a request of so many words has the right number.
    #[inline]
    pub fn takes(&self, words: usize) -> bool {
        words as i64 == self.arity || self.arity < 0 && words as i64 >= -self.arity
    }

    pub fn is_gated(&self) -> bool {
        matches!(self.handler, Handler::Compound(_) | Handler::Script(_))
    }
}

pub const fn row(name: &'static str, arity: i64, flags: u8, keys: Keys, handler: Handler) -> Spec {
    Spec {
        code: code(name.as_bytes()).expect("a name has under 16 bytes"),
        name,
        arity,
        flags,
        keys,
        handler,
    }
}

/// A name in any case as a number.
#[inline]
const fn code(name: &[u8]) -> Option<u128> {
    if name.len() >= size_of::<u128>() {
        return None;
    }
    let (mut code, mut index) = (1, 0);
    while index < name.len() {
        code = code << 8 | name[index].to_ascii_lowercase() as u128;
        index += 1;
    }
    Some(code)
}

#[inline]
pub fn find<'t>(table: &'t [Spec], name: &[u8]) -> Option<&'t Spec> {
    let wanted = code(name)?;
    table.iter().find(|spec| spec.code == wanted)
}
