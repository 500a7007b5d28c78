//! What a token lets its bearer do.

use redistinto_proto::{Code, Error};
use subtle::ConstantTimeEq;

use crate::{config::Access, settings::Settings};

/// In the order of [`Access::tokens`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Role {
    Client,
    Operator,
    Instance,
}

impl Settings {
    /// The role of a token, among those that are valid now.
    pub(crate) fn role_of(&self, presented: &[u8]) -> Option<Role> {
        let reloaded = self.reloaded.read();
        reloaded.as_ref().unwrap_or(&self.access).role_of(presented)
    }
}

impl Access {
    pub(crate) fn is_open(&self) -> bool {
        self.tokens().iter().all(Option::is_none)
    }

    /// All tokens are compared, each in constant time.
    fn role_of(&self, presented: &[u8]) -> Option<Role> {
        let matches = self.tokens().map(|token| {
            token.is_some_and(|token| token.expose().as_bytes().ct_eq(presented).into())
        });
        let roles = [Role::Client, Role::Operator, Role::Instance].into_iter();
        roles
            .zip(matches)
            .find_map(|(role, matches)| matches.then_some(role))
    }

    /// Refuses a bearer of `role`, or of no valid token, who wants to act as `needed`.
    pub(crate) fn permit(&self, role: Option<Role>, needed: Role) -> Result<(), Error> {
        let message = match role {
            _ if self.is_open() => return Ok(()),
            Some(role) if role == needed => return Ok(()),
            Some(Role::Operator) if needed == Role::Client => return Ok(()),
            Some(role) => format!("this needs the {needed} token, and the {role} token was given"),
            None => format!(
                "this needs the {needed} token, and none or a wrong one was given; see \
                 --token-file or REDISTINTO_TOKEN"
            ),
        };
        Err(Code::Unauthorized.error(message))
    }
}

/// The token in an `authorization` header, whose scheme can be in any case.
pub fn bearer_token(header: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = header.split_at_checked("bearer ".len())?;
    (scheme.eq_ignore_ascii_case(b"bearer ")).then_some(token.trim_ascii())
}
