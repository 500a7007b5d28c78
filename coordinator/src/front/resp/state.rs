//! What is known of one client between its requests.

use std::time::Duration;

use super::{
    backend::Backend,
    profile::Profile,
    replies::{Replies, Shape},
};

pub struct ClientState {
    pub backend: Backend,
    pub replies: Replies,
    pub profile: Profile,
    pub transaction: Option<Transaction>,
    pub watching: bool,
    /// What its last request has left to be done.
    pub gated: Option<Gated>,
    /// When the WAIT that it is in ends, as the coordinator's uptime.
    pub waits_until: Option<Duration>,
    /// Whether it takes no more requests.
    pub is_over: bool,
}

impl ClientState {
    /// Takes the profile that requests have left, after the replies that are expected so far.
    pub fn adopt(&mut self, profile: Profile) {
        let resp3 = profile.resp3;
        if resp3 != self.profile.resp3 {
            self.replies.expect(Shape::Protocol { resp3 });
        }
        self.profile = profile;
    }
}

/// A request's words, its name first.
pub type Words = Vec<Box<[u8]>>;

/// Requests that have to run at their keys' gates.
pub struct Gated {
    pub requests: Vec<Words>,
    pub is_exec: bool,
}

/// The requests between MULTI and EXEC.
#[derive(Default)]
pub struct Transaction {
    pub queued: Vec<Words>,
    pub bytes: usize,
    /// Whether a request was refused, which makes EXEC fail.
    pub doomed: bool,
}
