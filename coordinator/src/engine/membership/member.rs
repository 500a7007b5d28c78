//! An instance that belongs to the cluster, whether up or not.

use redistinto_proto::{Code, Error, v1};

/// How far a member is from serving.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// It has not listed its keys since this coordinator started, so they read as missing.
    #[default]
    Unseen,
    Down,
    /// It serves its keys, but is shown as down for a moment more, until it takes new ones too.
    CatchingUp,
    Up,
    /// It is stopping or drained, and only finishes what it was asked.
    Leaving,
}

/// The process that is attached as a member.
#[derive(Default)]
pub(super) struct Process {
    pub incarnation: u64,
    pub beats: u64,
    pub silent_ticks: u32,
    pub stuck: bool,
}

#[derive(Default)]
pub struct Member {
    pub(super) name: String,
    pub(super) state: State,
    pub(super) process: Option<Process>,
    pub(super) address: Option<String>,
    pub(super) replacement: Option<String>,
    pub(super) usage: v1::Usage,
    pub(super) draining: bool,
    /// It takes no new key until so much of the journal is saved.
    pub(super) awaits_journal: u64,
    /// Why it cannot remove its outdated files, if it cannot.
    pub(super) failure: Option<Error>,
}

impl Member {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// Whether commands are sent to it.
    #[inline]
    pub fn is_up(&self) -> bool {
        matches!(self.state, State::CatchingUp | State::Up)
    }

    pub fn is_leaving(&self) -> bool {
        self.state == State::Leaving
    }

    pub fn is_attached(&self) -> bool {
        self.process.is_some()
    }

    pub fn is_draining(&self) -> bool {
        self.draining
    }

    pub fn is_lru(&self) -> bool {
        self.replacement.as_deref() == Some("lru")
    }

    #[inline]
    pub fn usage(&self) -> &v1::Usage {
        &self.usage
    }

    /// Its state as operators see it.
    pub fn shown_state(&self) -> &'static str {
        match (self.state, &self.process) {
            (State::Up, Some(Process { stuck: true, .. })) => "stuck",
            (State::Up, _) => "up",
            _ => "down",
        }
    }

    pub fn inaccessible(&self) -> Error {
        Code::KeyInaccessible.error(format!(
            "instance {0} is down; start it again, or give up its keys with `admin forget {0}`",
            self.name
        ))
    }
}
