//! What a connection knows of its client, and the commands that are about that.

use std::borrow::Cow;

use redistinto_proto::wire::Action;

use super::{
    about::{self, REDIS_VERSION},
    names::{Class, Name, Spec, excerpt, wrong_arity},
    output::{Output, wording},
    parser,
    replies::{Refusal, Shape},
    translation::{SYNTAX, Translation, integer, is},
};
use crate::{access::Role, cluster::Cluster, server::Node};

const MAX_NAME: usize = 1024;

const CLIENT_SUBCOMMANDS: [&str; 5] = [
    "GETNAME",
    "ID",
    "SETINFO LIB-NAME|LIB-VER <value>",
    "SETNAME <name>",
    "TRACKING ON|OFF",
];

#[derive(Clone)]
pub struct Peer {
    pub id: u64,
    /// `None` until it has given a valid token.
    pub role: Option<Role>,
    pub resp3: bool,
    pub tracking: bool,
    pub name: Vec<u8>,
}

impl Peer {
    /// Refuses what the client's token does not allow.
    #[inline]
    pub fn permit(&self, spec: &Spec, node: &Node) -> Result<(), Refusal> {
        match (self.role, spec.class) {
            (None, _) if !matches!(spec.name, Name::Auth | Name::Hello | Name::Quit) => {
                Err("NOAUTH Authentication required.".into())
            }
            (role, Class::Operator) => node
                .config
                .access
                .permit(role, Role::Operator)
                .map_err(|error| wording(&error).into()),
            _ => Ok(()),
        }
    }

    /// Answers a command of [`Class::Connection`] that is not about transactions.
    pub fn answer(
        &mut self,
        name: Name,
        words: &[&[u8]],
        node: &Node,
        cluster: &Cluster,
        translation: &mut Translation,
    ) -> Result<Shape, Refusal> {
        Ok(match (name, &words[1..]) {
            (Name::Ping, []) => Shape::Fixed(Cow::Borrowed(b"+PONG\r\n")),
            (Name::Ping | Name::Echo, [message]) => self.reply(|output| output.bulk(message)),
            (Name::Ping, _) => return Err(wrong_arity("ping")),
            (Name::Select, [index]) if integer(index)? != 0 => {
                return Err("ERR DB index is out of range".into());
            }
            (Name::Auth, [_]) if node.config.access.is_open() => {
                return Err(
                    "ERR AUTH <password> called without any password configured for the \
                            default user. Are you sure your configuration is correct?"
                        .into(),
                );
            }
            (Name::Auth, [token] | [_, token]) => {
                self.authenticate(token, node).map(|()| Shape::OK)?
            }
            (Name::Auth, _) => return Err(SYNTAX),
            (Name::Hello, words) => self.hello(words, node)?,
            (Name::Client, words) => self.client(words)?,
            (Name::Command, words) => about::command(words, self.resp3)?,
            (Name::Config, words) => about::config(words, cluster, self.resp3)?,
            (Name::Info, words) => match about::info(words, node, cluster) {
                (sections, false) => {
                    self.reply(|output| output.text(sections.strip_suffix("\r\n").unwrap_or("")))
                }
                (sections, true) => {
                    translation.push(b"", Action::Count);
                    Shape::Info(sections.into())
                }
            },
            _ => Shape::OK,
        })
    }

    fn reply(&self, write: impl FnOnce(&mut Output)) -> Shape {
        Shape::fixed(self.resp3, write)
    }

    /// The token is the password. It alone gives the role, whatever the user name.
    fn authenticate(&mut self, token: &[u8], node: &Node) -> Result<(), Refusal> {
        let access = &node.config.access;
        if !access.is_open() {
            let role = access.role_of(token).filter(|role| *role != Role::Instance);
            self.role =
                Some(role.ok_or("WRONGPASS invalid username-password pair or user is disabled.")?);
        }
        Ok(())
    }

    fn hello(&mut self, words: &[&[u8]], node: &Node) -> Result<Shape, Refusal> {
        let resp3 = match words.first().map(|version| parser::integer(version)) {
            None => self.resp3,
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
                    self.authenticate(token, node).map(|()| rest)?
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
        if self.role.is_none() {
            return Err(
                "NOAUTH HELLO needs AUTH first, or its own AUTH <user> <token> option".into(),
            );
        }
        name.map(|name| self.set_name(name)).transpose()?;
        self.resp3 = resp3;
        self.tracking &= resp3;
        Ok(self.reply(|output| self.introduce(output)))
    }

    /// Clients choose their features by `server` and `version`, so ours are in further fields.
    fn introduce(&self, output: &mut Output) {
        output.map(9);
        ["server", "redis", "version", REDIS_VERSION, "proto"]
            .into_iter()
            .for_each(|word| output.bulk(word));
        output.integer(if self.resp3 { 3 } else { 2 });
        output.bulk("id");
        output.integer(self.id as i64);
        ["mode", "standalone", "role", "master", "modules"]
            .into_iter()
            .for_each(|word| output.bulk(word));
        output.array(0);
        let ours = [
            "product",
            "redistinto",
            "product_version",
            env!("CARGO_PKG_VERSION"),
        ];
        ours.into_iter().for_each(|word| output.bulk(word));
    }

    fn set_name(&mut self, name: &[u8]) -> Result<(), Refusal> {
        if name.len() > MAX_NAME || !name.iter().all(u8::is_ascii_graphic) {
            return Err(
                "ERR Client names cannot contain spaces, newlines or special characters.".into(),
            );
        }
        self.name = name.into();
        Ok(())
    }

    fn client(&mut self, words: &[&[u8]]) -> Result<Shape, Refusal> {
        let subcommand = excerpt(words[0]).to_ascii_lowercase();
        Ok(match (subcommand.as_str(), &words[1..]) {
            ("id", []) => self.reply(|output| output.integer(self.id as i64)),
            ("getname", []) if self.name.is_empty() => self.reply(Output::nil),
            ("getname", []) => self.reply(|output| output.bulk(&self.name)),
            ("setname", [name]) => self.set_name(name).map(|()| Shape::OK)?,
            ("setinfo", [field, _]) if is(field, "lib-name") || is(field, "lib-ver") => Shape::OK,
            ("setinfo", [field, _]) => {
                return Err(format!("ERR Unrecognized option '{}'", excerpt(field)).into());
            }
            ("tracking", [switch, options @ ..]) => {
                self.set_tracking(switch, options).map(|()| Shape::OK)?
            }
            ("id" | "getname" | "setname" | "setinfo" | "tracking", _) => {
                return Err(wrong_arity(&format!("client|{subcommand}")));
            }
            _ => about::other_subcommand(words[0], "CLIENT", &CLIENT_SUBCOMMANDS)?,
        })
    }

    fn set_tracking(&mut self, switch: &[u8], options: &[&[u8]]) -> Result<(), Refusal> {
        let on = is(switch, "on");
        if !on && !is(switch, "off") {
            return Err(SYNTAX);
        }
        if let Some(option) = options.first() {
            return Err(format!("ERR CLIENT TRACKING {} is not supported", excerpt(option)).into());
        }
        if on && !self.resp3 {
            return Err("ERR CLIENT TRACKING needs RESP3; send HELLO 3 first".into());
        }
        self.tracking = on;
        Ok(())
    }
}
