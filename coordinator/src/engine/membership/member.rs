//! An instance that belongs to the cluster, whether up or not.

use redistinto_proto::{Code, Error, link::v2::Storage, v1};

use crate::config::Config;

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
    pub(super) release: Option<String>,
    pub(super) storage: Storage,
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

    pub(super) fn describe(&self, config: &Config, unix_millis: u64) -> v1::Member {
        let mut member = v1::Member::default();
        member.instance = Some(v1::Instance {
            name: self.name.clone(),
            state: self.shown_state().into(),
            address: self.address.clone(),
            entries: config.entries,
            entry_size: config.entry_size,
            replacement: self.replacement.clone(),
            draining: self.draining,
            usage: Some(self.usage),
        });
        member.version = self.release.clone();
        member.set_aside = self.storage.set_aside;
        let storage = &self.storage;
        member.persistence = Some(storage.persistence.clone()).filter(|it| !it.is_empty());
        member.failure = storage.failure.clone();
        if storage.persistence == "log" {
            let since = storage.synced_at_ms.unwrap_or(unix_millis);
            member.unsynced_ms = Some(unix_millis.saturating_sub(since));
            (member.sync_ms, member.log_bytes) = (Some(storage.sync_ms), Some(storage.log_bytes));
        }
        member
    }

    /// Its state as operators see it.
    fn shown_state(&self) -> &'static str {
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
