//! An attached copy that is not the primary, and how far it is from being in sync.

use redistinto_proto::{
    Error,
    link::v2::{Loaded, Unit, to_instance::Kind},
    wire::{Instruction, Position},
};

use super::relay::{Asked, Relay};
use crate::{
    engine::{membership::Subject, router::Router},
    model::{Attachment, MemberId, ticks},
};

/// How many ticks a replica whose disk has failed waits before it tries to join again.
pub const RETRY_TICKS: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Loading,
    /// It has its store, and is sent nothing.
    Waiting,
    /// It sets its values aside, since it has some that its shard has lost.
    SettingAside,
    /// The primary has been asked for what it lacks.
    Asked,
    /// It is sent the scan, and units meanwhile. The next page is at this cursor, unless that has
    /// been asked for.
    Scanning(Option<u32>),
    /// It is sent every unit, and no answer waits for it.
    Following,
    /// Answers wait for it, and it is in sync once it has dumped.
    Joining,
    InSync,
    /// It has been told to stop.
    Dismissed,
}

pub struct Replica {
    pub shard: MemberId,
    pub attachment: Attachment,
    pub name: String,
    pub stage: Stage,
    /// Its position counts only until it is sent a unit.
    pub loaded: Loaded,
    /// The serial of the primary's last unit that it has.
    pub has: u64,
    /// The ticks until it may try again what its disk has failed, or until it must have stopped.
    pub rest: u32,
    /// Whether it has held up answers while it catches up. They then wait until it keeps up, as
    /// otherwise it would never get further.
    pub is_slow: bool,
    pub relay: Relay,
}

impl Replica {
    pub fn new(shard: MemberId, attachment: Attachment, name: &str) -> Self {
        Self {
            shard,
            attachment,
            name: name.into(),
            stage: Stage::Loading,
            loaded: Loaded::default(),
            has: 0,
            rest: 0,
            is_slow: false,
            relay: Relay::default(),
        }
    }

    /// Whether it is sent the primary's units as they come.
    pub fn is_fed(&self) -> bool {
        matches!(self.stage, Stage::Scanning(_) | Stage::Following) || self.is_awaited()
    }

    /// Whether it is sent the primary's syncs too, and answers wait for both.
    pub fn is_awaited(&self) -> bool {
        matches!(self.stage, Stage::Joining | Stage::InSync)
    }

    pub fn is_in_set(&self, router: &Router) -> bool {
        let instance = router.membership[self.shard].instance(&self.name);
        instance.is_some_and(|it| it.copy().in_sync)
    }

    /// Whether it is in the set and lived on, and is about to get the few units that it lacks.
    pub fn is_being_levelled(&self, router: &Router) -> bool {
        matches!(self.stage, Stage::Waiting | Stage::Asked)
            && self.loaded.is_live
            && self.is_in_set(router)
    }

    pub fn is_sick(&self, router: &Router) -> bool {
        let instance = router.membership[self.shard].instance(&self.name);
        instance.is_some_and(|it| it.is_sick())
    }

    pub fn is_stopping(&self, router: &Router) -> bool {
        let instance = router.membership[self.shard].instance(&self.name);
        instance.is_some_and(|it| it.is_stopping())
    }

    pub fn send(&mut self, router: &mut Router, asked: Asked, pack: impl FnOnce(&mut Vec<u8>)) {
        (self.relay).send(router.links.time_at(self.shard), asked, pack);
        router.links.wake_replica(self.attachment);
    }

    /// Once it has this unit, it has all up to `serial`. One that is amid a scan has no position.
    pub fn apply(&mut self, router: &mut Router, unit: &Unit, serial: u64) {
        let position = unit
            .position
            .filter(|_| !matches!(self.stage, Stage::Scanning(_)));
        let apply = Instruction::Apply(
            &unit.changes,
            position.map_or(Position::default(), Into::into),
        );
        self.send(router, Asked::Apply(serial), |out| apply.pack(out));
    }

    /// Sends its last message.
    pub fn dismiss(&mut self, router: &mut Router, message: Kind) {
        (self.stage, self.rest) = (Stage::Dismissed, 2 * ticks(router.config.failure_timeout));
        self.relay.send_control(message);
        router.links.wake_replica(self.attachment);
    }

    /// It will answer nothing more as a replica.
    pub fn fail_questions(&self, router: &mut Router, error: &Error) {
        for asked in self.relay.unanswered() {
            if let Asked::Question(ticket) = asked {
                router.complete(ticket, error.clone().into(), Subject::Nothing);
            }
        }
    }
}
