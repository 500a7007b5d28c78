//! Numbers that name things.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A member's number: a shard's, however many instances it has. It is its own for as long as it belongs to the cluster.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct MemberId(pub u8);

impl MemberId {
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// One stay of an instance, from its `hello` until its link ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Attachment(pub u64);

/// Names a session. The serial tells it from an earlier one in the same place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId {
    pub index: u32,
    pub serial: u32,
}

/// Names one awaited answer of a session.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub session: u32,
    pub position: u32,
}

/// Names a script, a prompt or a client's lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ScriptId(pub u64);

impl fmt::Display for ScriptId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names a grant. Each is larger than all before it, under this coordinator or an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FencingToken(pub u64);
