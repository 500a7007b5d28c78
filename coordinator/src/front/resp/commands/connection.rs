//! Commands about the client itself.

use super::{
    clients::set_name,
    request::{Reply, Request, SYNTAX, database, excerpt, is, wrong_arity},
    transactions,
};
use crate::front::{
    access::Role,
    resp::{
        backend::Backend,
        codec::{
            output::{Output, REDIS_VERSION},
            parser,
        },
        profile::Profile,
        replies::{Refusal, Shape},
        state::ClientState,
    },
};

pub fn ping(request: Request, _: u64) -> Reply {
    match request.arguments {
        [] => Ok(Shape::Fixed(b"+PONG\r\n".into())),
        [message] => Ok(Shape::fixed(false, |output| output.bulk(message))),
        _ => Err(wrong_arity(request.name)),
    }
}

pub fn select(request: Request, profile: &mut Profile, _: &Backend) -> Reply {
    profile.database = database(request.arguments[0])?;
    Ok(Shape::OK)
}

/// Leaves the connection as a new one is.
pub fn reset(state: &mut ClientState, _: &[&[u8]]) -> bool {
    transactions::end(state);
    state.adopt(Profile {
        id: state.profile.id,
        role: state
            .profile
            .role
            .filter(|_| state.backend.config().access.is_open()),
        library: state.profile.library.clone(),
        ..Profile::default()
    });
    state.replies.expect(Shape::Fixed(b"+RESET\r\n".into()));
    true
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
