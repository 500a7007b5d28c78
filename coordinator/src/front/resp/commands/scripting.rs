//! EVAL and its family.

use std::sync::Arc;

use super::request::{Request, integer, is, other_subcommand, wrong_arity};
use crate::front::resp::{
    backend::Backend,
    lua::{Cache, Script},
    replies::{Refusal, Shape},
};

const FLAGS: [&str; 5] = [
    "no-writes",
    "allow-oom",
    "allow-stale",
    "no-cluster",
    "allow-cross-slot-keys",
];

const SUBCOMMANDS: [&str; 3] = ["EXISTS <sha1> ...", "FLUSH [ASYNC|SYNC]", "LOAD <script>"];

pub enum Scripted {
    Reply(Shape),
    Compile(Arc<Script>),
    Run {
        script: Arc<Script>,
        keys: usize,
        read_only: bool,
    },
}

pub type Parsed = Result<Scripted, Refusal>;

/// It is kept before it is compiled, so that the same transaction can run it by its name.
fn keep(source: &[u8], loads: bool, backend: &Backend) -> Result<Arc<Script>, Refusal> {
    if source.len() > Script::MAX_BYTES {
        return Err(format!("ERR a script has at most {} bytes", Script::MAX_BYTES).into());
    }
    forbids_writes(source)?;
    let digest = Script::digest_of(source);
    Ok(backend.shared.scripts.lock().insert(digest, source, loads))
}

/// Reads a first line such as `#!lua flags=no-writes`.
fn forbids_writes(source: &[u8]) -> Result<bool, Refusal> {
    let Some(rest) = source.strip_prefix(b"#!") else {
        return Ok(false);
    };
    let line = &rest[..memchr::memchr(b'\n', rest).ok_or("ERR Invalid script shebang")?];
    let (line, mut forbids) = (
        String::from_utf8_lossy(&line[..line.len().min(1024)]),
        false,
    );
    let mut words = line.split_whitespace();
    if let Some(engine) = words.next().or(Some("")).filter(|it| *it != "lua") {
        return Err(format!("ERR Unexpected engine in script shebang: #!{engine}").into());
    }
    for word in words {
        let flags = word.strip_prefix("flags=");
        let flags = flags.ok_or_else(|| format!("ERR Unknown lua shebang option: {word}"))?;
        for flag in flags.split(',').filter(|it| !it.is_empty()) {
            if !FLAGS.contains(&flag) {
                return Err(format!("ERR Unexpected flag in script shebang: {flag}").into());
            }
            forbids |= flag == FLAGS[0];
        }
    }
    Ok(forbids)
}

pub fn eval(request: Request, backend: &Backend) -> Parsed {
    let (given, rest) = (request.arguments[0], request.arguments.len() - 2);
    let missing = "NOSCRIPT No matching script. Please use EVAL.";
    let is_named = request.name.starts_with("evalsha");
    if is_named && given.len() != 40 {
        return Err(missing.into());
    }
    let keys = match integer(request.arguments[1])? {
        ..0 => return Err("ERR Number of keys can't be negative".into()),
        keys if keys > rest as i64 => {
            return Err("ERR Number of keys can't be greater than number of args".into());
        }
        keys => keys as usize,
    };
    let script = match is_named {
        true => backend.shared.scripts.lock().get(given).ok_or(missing)?,
        false => keep(given, false, backend)?,
    };
    let read_only = request.name.ends_with("_ro") || forbids_writes(&script.source)?;
    Ok(Scripted::Run {
        script,
        keys,
        read_only,
    })
}

pub fn script(request: Request, backend: &Backend) -> Parsed {
    let (subcommand, scripts) = (request.arguments[0], &backend.shared.scripts);
    Ok(Scripted::Reply(match &request.arguments[1..] {
        [source] if is(subcommand, "load") => {
            return keep(source, true, backend).map(Scripted::Compile);
        }
        _ if is(subcommand, "load") => return Err(wrong_arity("script|load")),
        [] if is(subcommand, "exists") => return Err(wrong_arity("script|exists")),
        names if is(subcommand, "exists") => Shape::fixed(false, |output| {
            output.array(names.len());
            names
                .iter()
                .for_each(|name| output.integer(scripts.lock().get(name).is_some().into()));
        }),
        modes if is(subcommand, "flush") => {
            if modes.len() > 1 || modes.iter().any(|it| !is(it, "sync") && !is(it, "async")) {
                return Err("ERR SCRIPT FLUSH only support SYNC|ASYNC option".into());
            }
            *scripts.lock() = Cache::default();
            Shape::OK
        }
        _ => other_subcommand(subcommand, "SCRIPT", &SUBCOMMANDS)?,
    }))
}
