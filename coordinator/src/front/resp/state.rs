//! What is known of one client between its requests.

use std::time::Duration;

use super::{backend::Backend, replies::Replies};
use crate::front::access::Role;

pub struct ClientState {
    pub backend: Backend,
    pub replies: Replies,
    pub profile: Profile,
    pub transaction: Option<Transaction>,
    pub watching: bool,
    /// When the WAIT that it is in ends, as the coordinator's uptime.
    pub waits_until: Option<Duration>,
    /// Whether it takes no more requests.
    pub is_over: bool,
}

/// Who a client is and what it has chosen. Commands change a copy, which counts once they run.
#[derive(Clone, Default)]
pub struct Profile {
    pub id: u64,
    /// `None` until it has given a valid token.
    pub role: Option<Role>,
    pub resp3: bool,
    pub tracking: bool,
    pub name: Vec<u8>,
}

/// The requests between MULTI and EXEC.
#[derive(Default)]
pub struct Transaction {
    pub queued: Vec<Vec<Box<[u8]>>>,
    pub bytes: usize,
    /// Whether a request was refused, which makes EXEC fail.
    pub doomed: bool,
}
