//! What happens besides requests: instances come, speak and go, time passes, and changes are saved.

use std::sync::Arc;

use redistinto_proto::{
    Code, Error, check_instance_name,
    link::v2::{Answers, Hello, from_instance, to_instance},
    wire::{Answer, Effect, Record, Records},
};
use tracing::{info, warn};

use super::{
    links::{Pending, Purpose, Step},
    membership::Duplicate,
    router::Router,
    tasks::{Compaction, Drains, Recovery, Settling},
};
use crate::{
    model::{Attachment, Change, MemberId, Saved, SessionId},
    settings::Settings,
};

/// More answers than this would push the first out of the processor's cache again.
const WARMED: usize = 512;

/// How an attachment ends.
pub enum Departure {
    /// The instance stopped cleanly, or was drained.
    Left,
    /// It failed, for this reason.
    Lost(String),
    /// The coordinator has stopped serving.
    Dismissed,
}

pub struct Engine {
    pub router: Router,
    recovery: Recovery,
    settling: Settling,
    compaction: Compaction,
    drains: Drains,
    attachments: u64,
}

impl Engine {
    pub fn new(config: Arc<Settings>, saved: Saved) -> Self {
        Self {
            // So that a beat that was meant for an earlier coordinator names no attachment.
            attachments: saved.roster.epoch << 32,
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
    pub fn attach(&mut self, hello: &Hello, address: Option<String>) -> Result<Attachment, Error> {
        check_instance_name(&hello.name)?;
        if let Ok(earlier) = self.router.membership.named(&hello.name) {
            self.depart(earlier, Departure::Lost("it dialled again".into()));
        }
        let member = self.router.membership.recognise(hello)?;
        self.router.membership.attach(member, hello, address);
        self.attachments += 1;
        self.router.links.open(member, Attachment(self.attachments));
        self.advance();
        Ok(Attachment(self.attachments))
    }

    /// Ends an attachment, unless it has ended already.
    pub fn detach(&mut self, attachment: Attachment, departure: Departure) {
        if let Some(member) = self.router.links.member(attachment) {
            self.depart(member, departure);
            self.advance();
        }
    }

    /// Notes a heartbeat. Tells whether it may be echoed, which renews the instance's lease.
    pub fn beat(&mut self, attachment: Attachment, stuck: bool) -> bool {
        let member = self.router.links.member(attachment);
        member.inspect(|id| self.router.membership.beat(*id, stuck));
        member.is_some() && self.router.is_leading()
    }

    pub fn receive(&mut self, attachment: Attachment, message: from_instance::Kind) {
        use from_instance::Kind;
        let router = &mut self.router;
        let Some(member) = router.links.member(attachment) else {
            return;
        };
        match message {
            Kind::Answers(answers) => {
                if let Err(error) = self.take_answers(member, answers) {
                    self.depart(member, Departure::Lost(error.message));
                }
            }
            Kind::Loaded(loaded) if !router.links.is_loaded(member) => {
                router.membership.set_usage(member, loaded.usage);
                router.links.set_loaded(member, loaded);
                self.recovery.begin(router, member);
            }
            Kind::Storage(storage) => router.membership.set_storage(member, storage),
            Kind::NeedsCompaction(_) => self.compaction.is_needed_by(router, member),
            Kind::Compacted(part) => self.compaction.leave(router, member, Some(part)),
            Kind::Stopping(_) => {
                self.recovery.end(member);
                self.settling.begin_stop(router, member);
            }
            Kind::Hello(_) | Kind::Loaded(_) | Kind::Feed(_) => {}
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
        let member = self.router.links.member(attachment)?;
        self.router.links.next_message(member)
    }

    pub fn tick(&mut self) {
        for member in self.router.membership.tick() {
            self.depart(member, Departure::Lost("it is silent".into()));
        }
        if let Some(drained) = self.drains.tick() {
            self.depart(drained, Departure::Left);
        }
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
        self.router.membership.note_saving(outcome);
        self.router.release_saved();
        self.router.gates.note_change();
        self.advance();
    }

    /// The session's next answer is an encoded report.
    pub fn compact(&mut self, session: SessionId) -> Result<(), Error> {
        self.compaction.request(&mut self.router, session)
    }

    /// The session's next answer is how many keys moved.
    pub fn drain(&mut self, session: SessionId, name: &str) -> Result<(), Error> {
        self.drains.request(&mut self.router, session, name)?;
        self.advance();
        Ok(())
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

    /// An error is why the instance cannot go on.
    fn take_answers(&mut self, member: MemberId, answers: Answers) -> Result<(), Error> {
        let router = &mut self.router;
        router.membership.set_usage(member, answers.usage);
        router.links.advance_version();
        // The cache misses overlap if all that the answers will touch is loaded first.
        for pending in router
            .links
            .unanswered(member)
            .take(answers.records.len().min(WARMED))
        {
            if let Purpose::Write { key, .. } = pending.purpose {
                router.directory.warm(key);
            }
            pending
                .ticket
                .inspect(|ticket| router.sessions.warm(*ticket));
        }
        let unasked = || Code::Internal.error("it answered what it was not asked");
        for record in Records::new(&answers.records) {
            let router = &mut self.router;
            match record? {
                Record::Answer(answer, effect) => {
                    let pending = router.links.answered(member).ok_or_else(unasked)?;
                    self.resolve(member, pending, answer, Some(effect))?;
                }
                Record::Deferred => router.links.defer(member).ok_or_else(unasked)?,
                Record::Late(number, answer) => {
                    let pending = router
                        .links
                        .answered_late(member, number)
                        .ok_or_else(unasked)?;
                    self.resolve(member, pending, answer, Some(Effect::default()))?;
                }
                Record::Replaced(name) => {
                    router.links.count_replacement(member);
                    if router.lose(member, router.fingerprinter.of(name)) {
                        router.scripts.value_replaced(name);
                    }
                }
                Record::Expired(name) => _ = router.lose(member, router.fingerprinter.of(name)),
            }
        }
        Ok(())
    }

    #[inline]
    fn resolve(
        &mut self,
        member: MemberId,
        pending: Pending,
        answer: Answer,
        effect: Option<Effect>,
    ) -> Result<(), Error> {
        let router = &mut self.router;
        let Some((step, answer)) = router.resolve(member, pending, answer, effect) else {
            return Ok(());
        };
        match step {
            Step::List => self.recovery.listed(router, member, answer)?,
            Step::Purge => self.recovery.purged(router, member, answer)?,
            Step::Settle => self.settling.settled(router, member, answer),
            Step::Farewell => self.settling.said_farewell(router, member, answer),
            Step::Drain | Step::Move { .. } => self.drains.answered(router, step, answer),
        }
        Ok(())
    }

    /// Takes a member down, and fails all that it left unanswered.
    fn depart(&mut self, id: MemberId, departure: Departure) {
        let router = &mut self.router;
        let member = &router.membership[id];
        match departure {
            _ if !member.is_attached() => return,
            Departure::Dismissed => {}
            Departure::Left => info!(instance = member.name(), "instance is down: it left"),
            Departure::Lost(reason) => {
                warn!(instance = member.name(), "instance is down: {reason}")
            }
        }
        let inaccessible = member.inaccessible();
        let unknown = Code::OutcomeUnknown.error(format!(
            "instance {} was lost before it answered, so this may or may not have been applied; \
             check before you repeat it",
            member.name()
        ));
        let unanswered = router.links.close(id);
        router.links.advance_version();
        router.membership.detach(id);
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
