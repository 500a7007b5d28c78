//! The commands that are known, and how many arguments each takes.

use super::replies::Refusal;

/// What a command does, as far as a connection must know before it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Read,
    Write,
    /// It needs the operator's token.
    Operator,
    /// It is about the connection or the server, not about values.
    Connection,
}

pub struct Spec {
    pub name: Name,
    pub text: &'static str,
    /// The number of words, the name included. A negative one is a minimum.
    pub arity: i64,
    pub class: Class,
    /// The first key's position, the last's, and the step between them.
    pub keys: [i64; 3],
}

const NONE: [i64; 3] = [0, 0, 0];
const ONE: [i64; 3] = [1, 1, 1];
const ALL: [i64; 3] = [1, -1, 1];
const PAIRS: [i64; 3] = [1, -1, 2];

/// No name is longer, so each fits in a number.
const LONGEST: usize = 16;

/// A name in any case as a number.
#[inline]
const fn code(name: &[u8]) -> u128 {
    let (mut code, mut index) = (1, 0);
    while index < name.len() {
        code = code << 8 | name[index].to_ascii_lowercase() as u128;
        index += 1;
    }
    code
}

macro_rules! commands {
    ($($name:ident $text:literal $arity:literal $class:ident $keys:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Name { $($name,)* }

        pub const SPECS: &[Spec] = &[
            $(Spec { name: Name::$name, text: $text, arity: $arity, class: Class::$class, keys: $keys },)*
        ];

        #[inline]
        pub fn find(name: &[u8]) -> Option<&'static Spec> {
            let wanted = (name.len() < LONGEST).then(|| code(name))?;
            $(if wanted == const { code($text.as_bytes()) } {
                return Some(&SPECS[Name::$name as usize]);
            })*
            None
        }
    };
}

commands! {
    Get "get" 2 Read ONE,
    Set "set" -3 Write ONE,
    SetNx "setnx" 3 Write ONE,
    SetEx "setex" 4 Write ONE,
    PSetEx "psetex" 4 Write ONE,
    GetSet "getset" 3 Write ONE,
    GetDel "getdel" 2 Write ONE,
    GetEx "getex" -2 Write ONE,
    MGet "mget" -2 Read ALL,
    MSet "mset" -3 Write PAIRS,
    Append "append" 3 Write ONE,
    StrLen "strlen" 2 Read ONE,
    GetRange "getrange" 4 Read ONE,
    SetRange "setrange" 4 Write ONE,
    Incr "incr" 2 Write ONE,
    Decr "decr" 2 Write ONE,
    IncrBy "incrby" 3 Write ONE,
    DecrBy "decrby" 3 Write ONE,
    IncrByFloat "incrbyfloat" 3 Write ONE,
    Del "del" -2 Write ALL,
    Unlink "unlink" -2 Write ALL,
    Exists "exists" -2 Read ALL,
    Touch "touch" -2 Read ALL,
    Type "type" 2 Read ONE,
    Scan "scan" -2 Read NONE,
    Keys "keys" 2 Read NONE,
    DbSize "dbsize" 1 Read NONE,
    FlushDb "flushdb" -1 Operator NONE,
    FlushAll "flushall" -1 Operator NONE,
    Save "save" 1 Operator NONE,
    Expire "expire" -3 Write ONE,
    PExpire "pexpire" -3 Write ONE,
    ExpireAt "expireat" -3 Write ONE,
    PExpireAt "pexpireat" -3 Write ONE,
    Ttl "ttl" 2 Read ONE,
    PTtl "pttl" 2 Read ONE,
    ExpireTime "expiretime" 2 Read ONE,
    PExpireTime "pexpiretime" 2 Read ONE,
    Persist "persist" 2 Write ONE,
    Ping "ping" -1 Connection NONE,
    Echo "echo" 2 Connection NONE,
    Hello "hello" -1 Connection NONE,
    Auth "auth" -2 Connection NONE,
    Select "select" 2 Connection NONE,
    Client "client" -2 Connection NONE,
    Command "command" -1 Connection NONE,
    Config "config" -2 Connection NONE,
    Info "info" -1 Connection NONE,
    Quit "quit" -1 Connection NONE,
    Multi "multi" 1 Connection NONE,
    Exec "exec" 1 Connection NONE,
    Discard "discard" 1 Connection NONE,
    Watch "watch" -2 Connection ALL,
    Unwatch "unwatch" 1 Connection NONE,
}

/// The command of a request that is not empty.
#[inline]
pub fn resolve(words: &[&[u8]]) -> Result<&'static Spec, Refusal> {
    let spec = find(words[0]).ok_or_else(|| unknown(words))?;
    let count = words.len() as i64;
    if count == spec.arity || spec.arity < 0 && count >= -spec.arity {
        return Ok(spec);
    }
    Err(wrong_arity(spec.text))
}

pub fn wrong_arity(name: &str) -> Refusal {
    format!("ERR wrong number of arguments for '{name}' command").into()
}

/// As much of a client's word as an error repeats.
pub fn excerpt(word: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(128)])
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
