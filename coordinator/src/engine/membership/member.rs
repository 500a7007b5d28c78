//! A member of the cluster is a shard: one instance, or a primary and its replicas. The directory,
//! placement and missed writes know only members.

use redistinto_proto::{Code, Error, v1};

use super::instance::Instance;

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

/// How many of a member's keys are being moved to the others.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Giving {
    #[default]
    None,
    Some,
    All,
}

#[derive(Default)]
pub struct Member {
    pub(super) name: String,
    pub(super) state: State,
    /// The first is the primary, or last was.
    pub(super) instances: Vec<Instance>,
    pub(super) is_replicated: bool,
    /// Whether its primary was promoted by force and is not up yet. Its values may be of any age.
    pub(super) is_forced: bool,
    pub(super) giving: Giving,
    /// It takes no new key until so much of the journal is saved.
    pub(super) awaits_journal: u64,
    /// The number under which its record ended, to tell it once that is saved.
    pub(super) caught_up: Option<u64>,
    /// A restart would trust a copy that is not kept in sync, until so much is saved.
    pub(super) copies_await_journal: u64,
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

    /// Whether any of its instances is.
    pub fn is_attached(&self) -> bool {
        self.instances.iter().any(|it| it.process.is_some())
    }

    #[inline]
    pub fn is_replicated(&self) -> bool {
        self.is_replicated
    }

    pub fn is_forced(&self) -> bool {
        self.is_forced
    }

    pub fn giving(&self) -> Giving {
        self.giving
    }

    pub fn is_draining(&self) -> bool {
        self.giving == Giving::All
    }

    /// Whether a read changes which of its values goes next.
    #[inline]
    pub fn counts_references(&self) -> bool {
        self.primary().counts_references
    }

    /// Writes that take no more than so many entries in all replace nothing for want of memory.
    #[inline]
    pub fn affordable_entries(&self) -> u64 {
        (self.primary().memory.affordable_entries).unwrap_or(u64::MAX)
    }

    #[inline]
    pub fn usage(&self) -> &v1::Usage {
        &self.primary().usage
    }

    #[inline]
    pub fn primary(&self) -> &Instance {
        &self.instances[0]
    }

    pub fn replicas(&self) -> &[Instance] {
        &self.instances[1..]
    }

    pub fn instances(&self) -> &[Instance] {
        &self.instances
    }

    pub fn instance(&self, name: &str) -> Option<&Instance> {
        self.instances.iter().find(|it| it.name == name)
    }

    pub fn inaccessible(&self) -> Error {
        let in_sync = self.instances.iter().filter(|it| it.copy.in_sync);
        let names = Vec::from_iter(in_sync.map(Instance::name)).join(" and ");
        Code::KeyInaccessible.error(match self.instances.len() {
            1 => format!(
                "instance {names} is down; start it again, or give up its keys with `admin forget \
                 {names}`"
            ),
            _ => format!(
                "shard {} is down, and waits for {names}, in sync, to run on the same mount point; \
                 `admin promote --force NAME` goes on with whatever a running copy has",
                self.name
            ),
        })
    }
}
