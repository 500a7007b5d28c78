//! Commands about the client itself.

use super::{
    request::{Reply, Request, SYNTAX, excerpt, integer, is, other_subcommand, wrong_arity},
    server::REDIS_VERSION,
};
use crate::front::{
    access::Role,
    resp::{
        backend::Backend,
        codec::{output::Output, parser},
        replies::{Refusal, Shape},
        state::{ClientState, Profile},
    },
};

const MAX_NAME: usize = 1024;

const CLIENT_SUBCOMMANDS: [&str; 5] = [
    "GETNAME",
    "ID",
    "SETINFO LIB-NAME|LIB-VER <value>",
    "SETNAME <name>",
    "TRACKING ON|OFF",
];

pub fn ping(request: Request, profile: &mut Profile, _: &Backend) -> Reply {
    match request.arguments {
        [] => Ok(Shape::Fixed(b"+PONG\r\n".into())),
        [message] => Ok(Shape::fixed(profile.resp3, |output| output.bulk(message))),
        _ => Err(wrong_arity(request.name)),
    }
}

pub fn select(request: Request, _: &mut Profile, _: &Backend) -> Reply {
    match integer(request.arguments[0])? {
        0 => Ok(Shape::OK),
        _ => Err("ERR DB index is out of range".into()),
    }
}

pub fn quit(state: &mut ClientState, _: &[&[u8]]) -> bool {
    state.replies.expect(Shape::OK);
    state.is_over = true;
    true
}

pub fn auth(request: Request, profile: &mut Profile, backend: &Backend) -> Reply {
    const NO_PASSWORD: &str = "ERR AUTH <password> called without any password configured for the \
                               default user. Are you sure your configuration is correct?";
    match request.arguments {
        [_] if backend.config().access.is_open() => Err(NO_PASSWORD.into()),
        [token] | [_, token] => authenticate(profile, token, backend).map(|()| Shape::OK),
        _ => Err(SYNTAX),
    }
}

/// The token is the password. It alone gives the role, whatever the user name.
fn authenticate(profile: &mut Profile, token: &[u8], backend: &Backend) -> Result<(), Refusal> {
    let config = backend.config();
    if !config.access.is_open() {
        let role = config.role_of(token).filter(|role| *role != Role::Instance);
        profile.role =
            Some(role.ok_or("WRONGPASS invalid username-password pair or user is disabled.")?);
    }
    Ok(())
}

pub fn hello(request: Request, profile: &mut Profile, backend: &Backend) -> Reply {
    let words = request.arguments;
    let resp3 = match words.first().map(|version| parser::integer(version)) {
        None => profile.resp3,
        Some(Some(version @ (2 | 3))) => version == 3,
        Some(Some(_)) => return Err("NOPROTO unsupported protocol version".into()),
        Some(None) => {
            return Err("ERR Protocol version is not an integer or out of range".into());
        }
    };
    let (mut options, mut name) = (words.get(1..).unwrap_or_default(), None);
    while let [option, rest @ ..] = options {
        options = match rest {
            [_, token, rest @ ..] if is(option, "auth") => {
                authenticate(profile, token, backend).map(|()| rest)?
            }
            [given, rest @ ..] if is(option, "setname") => {
                name = Some(given);
                rest
            }
            _ => {
                return Err(
                    format!("ERR Syntax error in HELLO option '{}'", excerpt(option)).into(),
                );
            }
        };
    }
    if profile.role.is_none() {
        return Err("NOAUTH HELLO needs AUTH first, or its own AUTH <user> <token> option".into());
    }
    name.map(|name| set_name(profile, name)).transpose()?;
    profile.resp3 = resp3;
    profile.tracking &= resp3;
    Ok(Shape::fixed(resp3, |output| introduce(profile, output)))
}

/// Clients choose their features by `server` and `version`, so ours are in further fields.
fn introduce(profile: &Profile, output: &mut Output) {
    output.map(9);
    output.bulks(["server", "redis", "version", REDIS_VERSION, "proto"]);
    output.integer(if profile.resp3 { 3 } else { 2 });
    output.bulk("id");
    output.integer(profile.id as i64);
    output.bulks(["mode", "standalone", "role", "master", "modules"]);
    output.array(0);
    output.bulks(["product", "redistinto"]);
    output.bulks(["product_version", env!("CARGO_PKG_VERSION")]);
}

fn set_name(profile: &mut Profile, name: &[u8]) -> Result<(), Refusal> {
    if name.len() > MAX_NAME {
        return Err(format!("ERR Client names have at most {MAX_NAME} bytes.").into());
    } else if !name.iter().all(u8::is_ascii_graphic) {
        return Err(
            "ERR Client names cannot contain spaces, newlines or special characters.".into(),
        );
    }
    profile.name = name.into();
    Ok(())
}

pub fn client(request: Request, profile: &mut Profile, _: &Backend) -> Reply {
    let (words, resp3) = (request.arguments, profile.resp3);
    let subcommand = excerpt(words[0]).to_ascii_lowercase();
    Ok(match (subcommand.as_str(), &words[1..]) {
        ("id", []) => Shape::fixed(resp3, |output| output.integer(profile.id as i64)),
        ("getname", []) if profile.name.is_empty() => Shape::fixed(resp3, Output::nil),
        ("getname", []) => Shape::fixed(resp3, |output| output.bulk(&profile.name)),
        ("setname", [name]) => set_name(profile, name).map(|()| Shape::OK)?,
        ("setinfo", [field, _]) if is(field, "lib-name") || is(field, "lib-ver") => Shape::OK,
        ("setinfo", [field, _]) => {
            return Err(format!("ERR Unrecognized option '{}'", excerpt(field)).into());
        }
        ("tracking", [switch, options @ ..]) => {
            set_tracking(profile, switch, options).map(|()| Shape::OK)?
        }
        ("id" | "getname" | "setname" | "setinfo" | "tracking", _) => {
            return Err(wrong_arity(&format!("client|{subcommand}")));
        }
        _ => other_subcommand(words[0], "CLIENT", &CLIENT_SUBCOMMANDS)?,
    })
}

fn set_tracking(profile: &mut Profile, switch: &[u8], options: &[&[u8]]) -> Result<(), Refusal> {
    let on = is(switch, "on");
    if !on && !is(switch, "off") {
        return Err(SYNTAX);
    }
    if let Some(option) = options.first() {
        return Err(format!("ERR CLIENT TRACKING {} is not supported", excerpt(option)).into());
    }
    if on && !profile.resp3 {
        return Err("ERR CLIENT TRACKING needs RESP3; send HELLO 3 first".into());
    }
    profile.tracking = on;
    Ok(())
}
