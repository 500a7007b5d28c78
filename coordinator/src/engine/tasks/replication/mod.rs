//! Makes the copies of a shard look like one instance to the router.
//!
//! The primary executes, and its units are relayed to the replicas. Its answers are held here until
//! every copy in sync has what they show. So any of those can take over, and be sent just the
//! requests that have no answer.

mod catch_up;
mod election;
mod failover;
mod relay;
mod replica;
mod shard;
mod units;

use std::collections::BTreeMap;

use redistinto_proto::{
    Code, Error,
    link::v2::{from_instance::Kind, to_instance},
    wire::{Answer, Instruction},
};
use tracing::warn;

pub use self::shard::{Event, Goal};
use self::{
    relay::Asked,
    replica::{Replica, Stage},
    shard::{Order, Phase, Shard, is_down},
};
use crate::{
    engine::router::Router,
    model::{Attachment, MemberId, SessionId, Ticket, ticks, unasked},
};

/// A replica with this much on its way, beside the largest request, is dropped.
const MAX_LAG_BYTES: usize = 64 << 20;

/// The most ticks for which a shard waits for its copies without saying so.
const UNEXPLAINED_TICKS: u32 = 60;

pub struct Replication {
    /// The replicated members that have an attached instance.
    shards: BTreeMap<MemberId, Shard>,
    /// The last that was given out. Its high half is the epoch, which is saved.
    term: u64,
}

impl Replication {
    pub fn new(epoch: u64) -> Self {
        Self {
            shards: BTreeMap::new(),
            term: epoch << 32,
        }
    }

    pub fn members(&self) -> Vec<MemberId> {
        self.shards.keys().copied().collect()
    }

    /// Every copy comes as a replica. A member that is up with no shard here has just got its first.
    pub fn attach(
        &mut self,
        router: &mut Router,
        id: MemberId,
        attachment: Attachment,
        name: &str,
    ) {
        let shard = self.shards.entry(id).or_insert_with(|| {
            if router.links.attachment(id).is_none() {
                return Shard::new(id, Phase::Vacant { ticks: 0 });
            }
            self.term += 1;
            router.links.lead(id, self.term);
            Shard::new(id, Phase::Serving)
        });
        (shard.replicas).insert(attachment, Replica::new(id, attachment, name));
    }

    /// An error is why the instance cannot go on.
    pub fn receive(
        &mut self,
        router: &mut Router,
        id: MemberId,
        from: Attachment,
        message: Kind,
    ) -> Result<(), Error> {
        let shard = self.shards.get_mut(&id).ok_or_else(unasked)?;
        match (message, shard.replicas.get_mut(&from), shard.phase) {
            (Kind::Stopping(_), ..) => router.membership.set_stopping(from),
            (Kind::Loaded(loaded), Some(replica), phase) if replica.stage == Stage::Loading => {
                (replica.stage, replica.loaded) = (Stage::Waiting, loaded);
                router
                    .membership
                    .set_figures(from, loaded.usage, loaded.memory);
                let instance = router.membership[id].instance(&replica.name);
                replica.loaded.is_live &= instance.is_some_and(|it| it.has_its_mount());
                router.membership.set_live(from, replica.loaded.is_live);
                let (name, is_vacant) =
                    (replica.name.clone(), matches!(phase, Phase::Vacant { .. }));
                if !(replica.loaded.is_live
                    || is_vacant
                    || router.membership[id].primary().name() == name)
                {
                    shard.leave_set(router, &name, "it has restarted");
                }
            }
            (Kind::Answers(answers), Some(_), _) => shard.take_answers(router, from, answers)?,
            (Kind::RoleTaken(_), None, Phase::TakingOver) => shard.phase = Phase::Serving,
            (Kind::RoleTaken(_), None, Phase::HandingOver { .. }) => {
                router.membership.set_figures(from, None, None);
                shard.lose_primary(router, Some(from));
            }
            (_, None, Phase::TakingOver) => {}
            (Kind::Answers(answers), None, _) => shard.relay(router, answers),
            (Kind::Feed(feed), None, _) => shard.feed(router, feed),
            _ => {}
        }
        let most = MAX_LAG_BYTES + router.config.request_size();
        let lagging = shard
            .replicas
            .values()
            .filter(|it| it.relay.lag().bytes > most);
        (shard.slow)
            .extend(lagging.map(|it| (it.attachment, "it cannot keep up with its primary")));
        Ok(())
    }

    pub fn next_message(&mut self, attachment: Attachment) -> Option<to_instance::Kind> {
        let mut shards = self.shards.values_mut();
        let replica = shards.find_map(|shard| shard.replicas.get_mut(&attachment))?;
        replica.relay.next_message()
    }

    /// A copy's attachment has ended.
    pub fn lose(&mut self, router: &mut Router, id: MemberId, attachment: Attachment) {
        let Some(shard) = self.shards.get_mut(&id) else {
            return;
        };
        shard.stop_feeding(router, attachment);
        match shard.replicas.remove(&attachment) {
            Some(replica) => part_with(router, &replica),
            None => shard.lose_primary(router, None),
        }
    }

    /// The member is down, and all its attachments have ended.
    pub fn take_down(&mut self, router: &mut Router, id: MemberId) {
        if let Some(mut shard) = self.shards.remove(&id) {
            (shard.replicas.values()).for_each(|replica| part_with(router, replica));
            let error = router.membership[id].inaccessible();
            shard.end_order(router, Err(error));
        }
    }

    /// Takes the steps that have become possible, up to the next that concerns the whole member.
    pub fn next_event(&mut self, router: &mut Router, id: MemberId) -> Option<Event> {
        let shard = self.shards.get_mut(&id)?;
        if let Some((attachment, reason)) = shard.slow.pop() {
            return Some(Event::Lost(attachment, reason));
        }
        shard.review_order(router);
        match shard.phase {
            Phase::Vacant { .. } if shard.replicas.is_empty() => {
                self.take_down(router, id);
                return None;
            }
            Phase::Vacant { ticks } => return shard.elect(router, ticks, &mut self.term),
            Phase::FailingOver if !shard.can_fail_over(router) => return Some(Event::Down),
            _ if shard.unsaved_ticks > ticks(router.config.failure_timeout) => {
                let shard = router.membership[id].name();
                warn!(
                    shard,
                    "shard is down, since a change to its copies in sync cannot be saved"
                );
                return Some(Event::Down);
            }
            _ => {}
        }
        shard.tend_replicas(router);
        shard.release(router).or_else(|| match shard.phase {
            Phase::Serving => shard.review_primary(router),
            Phase::FailingOver => shard.fail_over(router, &mut self.term),
            _ => None,
        })
    }

    /// Has the replicas do a sync that the primary has answered, and that is deferred as `number`.
    pub fn spread(&mut self, router: &mut Router, id: MemberId, number: u64, answer: Answer) {
        if let Some(shard) = self.shards.get_mut(&id) {
            shard.spread(router, number, answer);
        }
    }

    /// Asks a replica about its whole store.
    pub fn ask(
        &mut self,
        router: &mut Router,
        id: MemberId,
        name: &str,
        question: &Instruction,
        ticket: Ticket,
    ) -> Result<(), Error> {
        let replica = self
            .shards
            .get_mut(&id)
            .and_then(|it| it.replica_named(name));
        let replica = replica.filter(|it| !matches!(it.stage, Stage::Loading | Stage::Dismissed));
        let replica = replica.ok_or_else(|| is_down(name))?;
        replica.send(router, Asked::Question(ticket), |out| question.pack(out));
        Ok(())
    }

    /// The session's next answer comes when the order is carried out.
    pub fn order(
        &mut self,
        router: &mut Router,
        id: MemberId,
        session: SessionId,
        name: &str,
        goal: Goal,
    ) -> Result<(), Error> {
        let shard = self.shards.get_mut(&id);
        let shard = shard.ok_or_else(|| router.membership[id].inaccessible())?;
        if let Some(Order { name, .. }) = &shard.order {
            return Err(Code::Busy.error(format!("{name} is being promoted or drained; try again")));
        }
        let (name, ticket) = (name.into(), router.sessions.reserve(session, 1, 0));
        shard.order = Some(Order { name, goal, ticket });
        Ok(())
    }

    pub fn tick(&mut self, router: &mut Router) {
        let timeout = router.config.failure_timeout;
        for shard in self.shards.values_mut() {
            for replica in shard.replicas.values_mut() {
                replica.relay.tick();
                replica.rest = replica.rest.saturating_sub(1);
                if replica.stage == Stage::Dismissed && replica.rest == 0 {
                    shard.slow.push((replica.attachment, "it does not stop"));
                }
                let lag = Some(replica.relay.lag()).filter(|_| replica.is_fed());
                router.membership.set_lag(replica.attachment, lag);
                if lag.is_some_and(|lag| lag.oldest > timeout) {
                    shard.slow.push((
                        replica.attachment,
                        "it lags by more than the failure time-out",
                    ));
                }
            }
            let has_waiting = shard.replicas.values().any(|it| it.stage == Stage::Waiting);
            let patience = ticks(timeout).min(UNEXPLAINED_TICKS);
            if has_waiting && shard.phase == (Phase::Vacant { ticks: patience }) {
                shard.explain_vacancy(router);
            }
            match &mut shard.phase {
                Phase::Vacant { ticks } => *ticks = ticks.saturating_add(has_waiting.into()),
                Phase::HandingOver { ticks: waited } if *waited < ticks(timeout) => *waited += 1,
                Phase::HandingOver { .. } => {
                    let primary = router.links.attachment(shard.id);
                    shard
                        .slow
                        .extend(primary.map(|it| (it, "it does not hand over")));
                }
                _ => {}
            }
            let is_unsaved = !router.membership.has_saved_copies(shard.id)
                && router.membership.journal().failure().is_some();
            shard.unsaved_ticks = (shard.unsaved_ticks + 1) * u32::from(is_unsaved);
            note_absence(router, shard);
        }
    }
}

/// An absent copy that misses nothing leaves the set once the primary has shown that it outlives
/// that copy. Until then, the same fault may have hit both.
fn note_absence(router: &Router, shard: &mut Shard) {
    let beats = router.membership[shard.id]
        .primary()
        .process()
        .map(|it| it.beats);
    let has_absent =
        shard.is_at_ease(router) && !shard.absentees(router, Replica::is_awaited).is_empty();
    shard.absent_since = shard.absent_since.or(beats).filter(|_| has_absent);
    shard.has_gap |= (shard.absent_since.zip(beats)).is_some_and(|(since, now)| now >= since + 2);
}

/// A replica's attachment has ended. A new one that was never sent a value is not remembered.
fn part_with(router: &mut Router, replica: &Replica) {
    replica.fail_questions(router, &is_down(&replica.name));
    let instance = router.membership[replica.shard].instance(&replica.name);
    if instance.is_some_and(|it| it.copy().mount.is_none() && !it.copy().in_sync) {
        router.membership.remove_copy(replica.shard, &replica.name);
    }
}
