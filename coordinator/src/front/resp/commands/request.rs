//! What a handler is given, and what handlers share to read arguments.

use std::borrow::Cow;

use redistinto_proto::wire::Action;
use redistinto_store::Database;

use crate::front::resp::{
    backend::Batch,
    codec::parser,
    replies::{Refusal, Shape},
};

pub type Reply = Result<Shape, Refusal>;

pub const SYNTAX: Refusal = Refusal::Borrowed("ERR syntax error");

/// A request with the right number of words. A handler checks them in Redis's order, and pushes
/// nothing if it refuses.
pub struct Request<'r, 'a> {
    pub name: &'static str,
    /// The words after the name.
    pub arguments: &'r [&'a [u8]],
    pub batch: &'r mut Batch<'a>,
}

impl<'r, 'a> Request<'r, 'a> {
    #[inline]
    pub fn new(name: &'static str, arguments: &'r [&'a [u8]], batch: &'r mut Batch<'a>) -> Self {
        Self {
            name,
            arguments,
            batch,
        }
    }

    /// One action, on the key that comes first.
    #[inline(always)]
    pub fn on_key(self, action: Action<'a>, shape: Shape) -> Reply {
        self.batch.push(self.arguments[0], action);
        Ok(shape)
    }

    pub fn on_each(self, action: Action<'a>, shape: fn(usize) -> Shape) -> Reply {
        (self.arguments.iter()).for_each(|key| self.batch.push(key, action));
        Ok(shape(self.arguments.len()))
    }

    pub fn on_all(self, action: Action<'a>, shape: Shape) -> Reply {
        self.batch.push_on_all(action);
        Ok(shape)
    }
}

pub fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

pub fn integer(word: &[u8]) -> Result<i64, Refusal> {
    parser::integer(word).ok_or("ERR value is not an integer or out of range".into())
}

pub fn database(word: &[u8]) -> Result<Database, Refusal> {
    let number = i32::try_from(integer(word)?).or(Err("ERR value is out of range"))?;
    Database::new(number).ok_or("ERR DB index is out of range".into())
}

pub fn wrong_arity(name: &str) -> Refusal {
    format!("ERR wrong number of arguments for '{name}' command").into()
}

/// As much of a client's word as an error repeats.
pub fn excerpt(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(128)])
}

/// The answer to any other subcommand than those that are `served`.
pub fn other_subcommand(word: &[u8], command: &str, served: &[&str]) -> Reply {
    if !is(word, "help") {
        let word = excerpt(word);
        return Err(format!("ERR unknown subcommand '{word}'. Try {command} HELP.").into());
    }
    Ok(Shape::fixed(false, |output| {
        output.array(served.len());
        for usage in served {
            output.status(&format!("{command} {usage}"));
        }
    }))
}
