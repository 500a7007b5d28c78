//! What happens besides requests: instances come, speak and go, time passes, and changes are saved.

mod answers;
mod orders;

use std::sync::Arc;

use redistinto_proto::{
    Code, Error, check_instance_name,
    link::v2::{Hello, from_instance, to_instance},
};
use tracing::{info, warn};

use super::{
    membership::Duplicate,
    router::Router,
    tasks::{Compaction, Drains, Event, Recovery, Replication, Settling},
};
use crate::{
    model::{Attachment, Change, MemberId, Saved},
    settings::Settings,
};

/// How an attachment ends.
pub enum Departure {
    /// The instance stopped cleanly, or was drained.
    Left,
    /// It failed, for this reason.
    Lost(String),
    /// The coordinator has stopped serving.
    Dismissed,
}

/// What an instance is told when it is attached.
pub struct Admission {
    pub attachment: Attachment,
    pub is_replicated: bool,
    /// A warning for its log.
    pub notice: Option<String>,
}

pub struct Engine {
    pub router: Router,
    recovery: Recovery,
    settling: Settling,
    compaction: Compaction,
    drains: Drains,
    replication: Replication,
    attachments: u64,
}

impl Engine {
    pub fn new(config: Arc<Settings>, saved: Saved) -> Self {
        Self {
            // So that a beat that was meant for an earlier coordinator names no attachment.
            attachments: saved.roster.epoch << 32,
            replication: Replication::new(saved.roster.epoch),
            router: Router::new(config, saved),
            recovery: Recovery::default(),
            settling: Settling::default(),
            compaction: Compaction::default(),
            drains: Drains::default(),
        }
    }

    pub fn duplicate(&self, hello: &Hello) -> Option<Duplicate> {
        self.router.membership.duplicate(hello)
    }

    /// Admits an instance in place of any earlier attachment of its name.
    pub fn attach(&mut self, hello: &Hello, address: Option<String>) -> Result<Admission, Error> {
        check_instance_name(&hello.name)?;
        let named = self.router.membership.named(&hello.name).ok();
        if let Some(earlier) = named.and_then(|(_, instance)| instance.attachment()) {
            self.detach(earlier, Departure::Lost("it dialled again".into()));
        }
        let router = &mut self.router;
        let member = router.membership.recognise(hello)?;
        self.attachments += 1;
        let attachment = Attachment(self.attachments);
        router.membership.attach(member, attachment, hello, address);
        let (name, shard) = (&hello.name, &router.membership[member]);
        let is_misled =
            (router.membership.shard_of(&hello.replica_of)).is_some_and(|it| it != member);
        let admission = Admission {
            attachment,
            is_replicated: shard.is_replicated(),
            notice: is_misled.then(|| format!(
                "--replica-of has no effect, since {name} belongs to shard {} already; to make it a \
                 replica, drain it and start it on an empty mount point",
                shard.name()
            )),
        };
        if admission.is_replicated {
            self.replication.attach(router, member, attachment, name);
        } else {
            router.links.open(member, attachment);
        }
        self.advance();
        Ok(admission)
    }

    /// Ends an attachment, unless it has ended already.
    pub fn detach(&mut self, attachment: Attachment, departure: Departure) {
        let router = &mut self.router;
        let Some((member, instance)) = router.membership.attached(attachment) else {
            return;
        };
        let instance = instance.name();
        match &departure {
            Departure::Dismissed => {}
            Departure::Left => info!(instance, "instance is down: it left"),
            Departure::Lost(reason) => warn!(instance, "instance is down: {reason}"),
        }
        if router.membership[member].is_replicated() && !matches!(departure, Departure::Dismissed) {
            if router.links.member(attachment).is_some() {
                self.compaction.leave(router, member, None);
            }
            router.membership.detach(attachment);
            router.links.hang_up(attachment);
            self.replication.lose(router, member, attachment);
            self.replicate(member);
        } else {
            self.take_down(member);
        }
        self.advance();
    }

    /// Notes a heartbeat. Tells whether it may be echoed, which renews the instance's lease.
    pub fn beat(&mut self, attachment: Attachment, stuck: bool) -> bool {
        self.router.membership.beat(attachment, stuck);
        self.router.membership.attached(attachment).is_some() && self.router.is_leading()
    }

    pub fn receive(&mut self, attachment: Attachment, message: from_instance::Kind) {
        use from_instance::Kind;
        let router = &mut self.router;
        let Some((member, _)) = router.membership.attached(attachment) else {
            return;
        };
        let is_replicated = router.membership[member].is_replicated();
        let is_primary = router.links.attachment(member) == Some(attachment);
        match message {
            Kind::Storage(storage) => router.membership.set_storage(attachment, storage),
            Kind::NeedsCompaction(_) if is_primary => self.compaction.is_needed_by(router, member),
            Kind::Compacted(part) if is_primary => {
                self.compaction.leave(router, member, Some(part))
            }
            message if is_replicated => {
                if let Err(error) = self
                    .replication
                    .receive(router, member, attachment, message)
                {
                    self.detach(attachment, Departure::Lost(error.message));
                }
            }
            Kind::Answers(answers) => self.take(member, Event::Answers(answers)),
            Kind::Loaded(loaded) if !router.links.is_loaded(member) => {
                router
                    .membership
                    .set_usage(member, loaded.usage, loaded.memory);
                router.links.set_loaded(member, loaded);
                self.take(member, Event::Loaded);
            }
            Kind::Stopping(_) => self.take(member, Event::Stopping),
            _ => {}
        }
        if is_replicated {
            self.replicate(member);
        }
        self.advance();
        let Router {
            gates, sessions, ..
        } = &mut self.router;
        gates.wake(Some(member), |id| sessions.wake(id));
    }

    /// Lets the queued operations leave. If it is true, they stay until it is called again.
    pub fn dispatch(&mut self) -> bool {
        let several_clients = self.router.sessions.awaiting() > 1;
        self.router.links.dispatch(several_clients)
    }

    pub fn next_message(&mut self, attachment: Attachment) -> Option<to_instance::Kind> {
        match self.router.links.member(attachment) {
            Some(member) => self.router.links.next_message(member),
            None => self.replication.next_message(attachment),
        }
    }

    pub fn tick(&mut self) {
        for silent in self.router.membership.tick() {
            self.detach(silent, Departure::Lost("it is silent".into()));
        }
        self.replication.tick(&mut self.router);
        if let Some(drained) = self
            .drains
            .tick()
            .and_then(|id| self.router.links.attachment(id))
        {
            self.detach(drained, Departure::Left);
        }
        self.replicate_all();
        self.recovery.tick(&mut self.router);
        self.settling.tick();
        self.advance();
        let router = &mut self.router;
        router.links.tick();
        router.gates.tick();
        router.sessions.wake_ready();
    }

    /// The change to save. It stays the same until [`Self::note_saving`] is told of a success.
    pub fn next_change(&mut self) -> Option<Arc<Change>> {
        self.router.membership.next_change()
    }

    pub fn note_saving(&mut self, outcome: Result<(), Error>) {
        for (member, number) in self.router.membership.note_saving(outcome) {
            (self.router.links).send_control(member, to_instance::Kind::CaughtUp(number));
        }
        self.router.release_saved();
        self.router.gates.note_change();
        self.replicate_all();
        self.advance();
    }

    /// Takes all that a replicated member's copies now agree on.
    fn replicate(&mut self, member: MemberId) {
        while let Some(event) = self.replication.next_event(&mut self.router, member) {
            self.take(member, event);
        }
    }

    fn replicate_all(&mut self) {
        for member in self.replication.members() {
            self.replicate(member);
        }
    }

    #[inline]
    fn take(&mut self, member: MemberId, event: Event) {
        let (router, mut outcome) = (&mut self.router, Ok(()));
        match event {
            Event::Answers(answers) => outcome = self.take_answers(member, answers),
            Event::Synced(number, answer) => outcome = self.take_late(member, number, answer),
            Event::Loaded => self.recovery.begin(router, member),
            Event::FailedOver => self.compaction.leave(router, member, None),
            Event::Stopping => {
                self.recovery.end(member);
                self.settling.begin_stop(router, member);
            }
            Event::Down => self.take_down(member),
            Event::Lost(slow, reason) => self.detach(slow, Departure::Lost(reason.into())),
        }
        if let Err(error) = outcome {
            let instance = self.router.membership[member].primary().name();
            warn!(instance, "instance is down: {}", error.message);
            self.take_down(member);
        }
    }

    /// Lets each task take the steps that have become possible.
    #[inline]
    fn advance(&mut self) {
        let router = &mut self.router;
        self.recovery.advance(router);
        self.settling.advance(router);
        self.drains.advance(router);
        router.review_placement();
        router.links.review_congestion();
    }

    /// Takes a member down with all its instances, and fails all that it left unanswered.
    fn take_down(&mut self, id: MemberId) {
        let router = &mut self.router;
        let member = &router.membership[id];
        let inaccessible = member.inaccessible();
        let unknown = Code::OutcomeUnknown.error(format!(
            "instance {} was lost before it answered, so this may or may not have been applied; \
             check before you repeat it",
            member.primary().name()
        ));
        let unanswered = router.links.close(id);
        router.links.advance_version();
        for attachment in router.membership.take_down(id) {
            router.links.hang_up(attachment);
        }
        self.replication.take_down(router, id);
        router.invalidate_member(id);
        self.recovery.end(id);
        for pending in unanswered {
            let error = if pending.purpose.has_effect() {
                &unknown
            } else {
                &inaccessible
            };
            // Only recovery gives errors, and that has ended.
            let _ = self.resolve(id, pending, error.clone().into(), None);
        }
        self.settling.forget(id);
        self.compaction.leave(&mut self.router, id, None);
        self.drains.departed(&mut self.router, id);
    }
}
