//! What is known of one replicated member while this coordinator leads.

use std::collections::{BTreeMap, VecDeque};

use redistinto_proto::{Code, Error, link::v2::Answers, wire::Answer};

use super::replica::{Replica, Stage};
use crate::{
    engine::router::Router,
    model::{Attachment, MemberId, Ticket},
};

/// What a member does as a whole, once its copies agree.
pub enum Event {
    Answers(Answers),
    /// The answer to the deferred operation with this number.
    Synced(u64, Answer),
    /// It has a primary after having none, which takes instructions.
    Loaded,
    /// Another instance has taken over, and is sent what was unanswered.
    FailedOver,
    Stopping,
    Down,
    /// One of its instances must go, for this reason.
    Lost(Attachment, &'static str),
}

/// What the operator wants of one instance.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    Promote { force: bool },
    Retire,
}

pub struct Order {
    pub name: String,
    pub goal: Goal,
    pub ticket: Ticket,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// It is down, and some copy has waited for so many ticks.
    Vacant {
        ticks: u32,
    },
    /// The primary has been told its term. Its answers are a replica's until it says otherwise.
    TakingOver,
    Serving,
    /// The primary finishes what it was sent, as it has for so many ticks.
    HandingOver {
        ticks: u32,
    },
    /// It has no primary. Requests queue until the replicas have all that the last one sent.
    FailingOver,
}

/// A sync that the primary has done.
pub struct Sync {
    pub number: u64,
    pub answer: Answer,
    pub awaited: Vec<Attachment>,
}

pub struct Shard {
    pub id: MemberId,
    pub phase: Phase,
    pub replicas: BTreeMap<Attachment, Replica>,
    /// The serial of the last unit. They count on from one primary to the next.
    pub relayed: u64,
    /// The primary's messages, each with the serial of the last unit that it may show.
    pub held: VecDeque<(u64, Answers)>,
    pub syncs: BTreeMap<u64, Sync>,
    pub last_sync: u64,
    /// Whether there is a unit that absent copies lack, so that they must leave the set.
    pub has_gap: bool,
    /// The primary's count of beats when a copy in the set was first found absent.
    pub absent_since: Option<u64>,
    /// For how many ticks the roster has not been saved, and could not be.
    pub unsaved_ticks: u32,
    /// Whether the primary stops with none to take over.
    pub is_stopping: bool,
    /// The attachments that must end, and why.
    pub slow: Vec<(Attachment, &'static str)>,
    pub order: Option<Order>,
}

impl Shard {
    pub fn new(id: MemberId, phase: Phase) -> Self {
        Self {
            id,
            phase,
            replicas: BTreeMap::new(),
            relayed: 0,
            held: VecDeque::new(),
            syncs: BTreeMap::new(),
            last_sync: 0,
            has_gap: false,
            absent_since: None,
            unsaved_ticks: 0,
            is_stopping: false,
            slow: Vec::new(),
            order: None,
        }
    }

    /// Whether the primary is not about to change.
    pub fn is_steady(&self) -> bool {
        matches!(self.phase, Phase::TakingOver | Phase::Serving)
    }

    /// Whether the set may change although no answer needs that. A change that cannot be saved
    /// would take the shard down.
    pub fn is_at_ease(&self, router: &Router) -> bool {
        self.phase == Phase::Serving
            && router.membership[self.id].is_up()
            && router.membership.journal().failure().is_none()
    }

    pub fn replica_named(&mut self, name: &str) -> Option<&mut Replica> {
        self.replicas.values_mut().find(|it| it.name == name)
    }

    /// No answer waits for this copy any more, once that is saved.
    pub fn leave_set(&mut self, router: &mut Router, name: &str, reason: &str) {
        router.membership.leave_set(self.id, name, reason);
        if let Some(replica) = self.replica_named(name) {
            if replica.is_awaited() {
                replica.stage = Stage::Following;
            }
            let attachment = replica.attachment;
            (self.syncs.values_mut()).for_each(|sync| sync.awaited.retain(|it| *it != attachment));
        }
    }

    /// The replicas in the set that are not attached, or not as one that `stays`.
    pub fn absentees(&self, router: &Router, stays: impl Fn(&Replica) -> bool) -> Vec<String> {
        let in_set = router.membership[self.id].replicas().iter();
        let absent = in_set.filter(|it| it.copy().in_sync).filter(|instance| {
            let replica = instance.attachment().and_then(|it| self.replicas.get(&it));
            !replica.is_some_and(&stays)
        });
        absent.map(|instance| instance.name().into()).collect()
    }
}

pub fn is_down(name: &str) -> Error {
    Code::KeyInaccessible.error(format!("instance {name} is down"))
}
