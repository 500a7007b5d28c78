//! Relays the primary's units and syncs, and releases an answer once every copy in the set has all
//! that came before it, or has left the set and that is saved.

use redistinto_proto::{
    Error,
    link::v2::Answers,
    wire::{Answer, Record, Records},
};
use tracing::warn;

use super::{
    catch_up::FEW_BYTES,
    relay::Asked,
    replica::{RETRY_TICKS, Replica, Stage},
    shard::{Event, Phase, Shard, Sync},
};
use crate::{
    engine::{membership::Subject, router::Router},
    model::{Attachment, unasked},
};

/// With this much on its way to any replica, answers wait, and so in the end do requests.
const CONGESTED_BYTES: usize = 16 << 20;

impl Shard {
    /// Takes a message of the primary's.
    pub fn relay(&mut self, router: &mut Router, mut answers: Answers) {
        if let Some(unit) = answers.unit.take() {
            (self.relayed, self.has_gap) = (self.relayed + 1, true);
            for replica in self.replicas.values_mut().filter(|it| it.is_fed()) {
                replica.apply(router, &unit, self.relayed);
            }
        }
        self.held.push_back((self.relayed, answers));
    }

    /// Has the replicas do the sync that the primary has answered, and that is deferred as `number`.
    pub fn spread(&mut self, router: &mut Router, number: u64, answer: Answer) {
        for name in self.absentees(router, Replica::is_awaited) {
            self.leave_set(router, &name, "it has missed a sync");
        }
        let packed = router
            .links
            .deferred(self.id, number)
            .cloned()
            .unwrap_or_default();
        let mut awaited = Vec::new();
        self.last_sync += 1;
        for replica in self.replicas.values_mut().filter(|it| it.is_awaited()) {
            replica.send(router, Asked::Sync(self.last_sync), |out| {
                out.extend(&packed)
            });
            awaited.push(replica.attachment);
        }
        let sync = Sync {
            number,
            answer,
            awaited,
        };
        self.syncs.insert(self.last_sync, sync);
    }

    pub fn release(&mut self, router: &mut Router) -> Option<Event> {
        // Only a primary has the units that would level a copy.
        let can_level = self.phase != Phase::FailingOver;
        let counts = |it: &Replica, router: &Router| {
            it.is_awaited() || can_level && it.is_being_levelled(router)
        };
        if std::mem::take(&mut self.has_gap) {
            for name in self.absentees(router, |it| counts(it, router)) {
                self.leave_set(router, &name, "it is away, or has restarted");
            }
        }
        if !router.membership.has_saved_copies(self.id) {
            return None;
        } else if let Some((&serial, _)) = self.syncs.iter().find(|it| it.1.awaited.is_empty()) {
            let sync = self.syncs.remove(&serial)?;
            return Some(Event::Synced(sync.number, sync.answer));
        }
        let &(needed, _) = self.held.front()?;
        let congested = router.config.memory_bound().buffer(CONGESTED_BYTES, 32);
        for replica in self.replicas.values_mut() {
            replica.is_slow |= replica.relay.lag().bytes > congested;
            replica.is_slow &= replica.is_fed() && !replica.is_awaited();
        }
        let holds_up = |it: &Replica| {
            let lag = it.relay.lag().bytes;
            let is_behind = lag > congested || it.is_slow && lag >= FEW_BYTES;
            it.has < needed && counts(it, router) || it.is_fed() && is_behind
        };
        if self.replicas.values().any(holds_up) {
            return None;
        }
        (self.held.pop_front()).map(|(_, answers)| Event::Answers(answers))
    }

    /// Takes a message of a replica's. An error is why it cannot go on.
    pub fn take_answers(
        &mut self,
        router: &mut Router,
        from: Attachment,
        answers: Answers,
    ) -> Result<(), Error> {
        router
            .membership
            .set_figures(from, answers.usage, answers.memory);
        for record in Records::new(&answers.records) {
            let relay = &mut self.replicas.get_mut(&from).ok_or_else(unasked)?.relay;
            let (asked, answer) = match record? {
                Record::Answer(answer, _) => (relay.answered(), answer),
                Record::Late(number, answer) => (relay.answered_late(number), answer),
                Record::Deferred => {
                    relay.defer().ok_or_else(unasked)?;
                    continue;
                }
                Record::Replaced(_) | Record::Expired(_) => return Err(unasked()),
            };
            self.take_answer(router, from, asked.ok_or_else(unasked)?, answer)?;
        }
        Ok(())
    }

    fn take_answer(
        &mut self,
        router: &mut Router,
        from: Attachment,
        asked: Asked,
        answer: Answer,
    ) -> Result<(), Error> {
        let is_steady = self.is_steady();
        let replica = self.replicas.get_mut(&from).ok_or_else(unasked)?;
        match (asked, answer) {
            (Asked::Question(ticket), answer) => router.complete(ticket, answer, Subject::Nothing),
            (Asked::Apply(_), Answer::Failed(error)) => return Err(*error),
            (Asked::Apply(serial), _) => replica.has = replica.has.max(serial),
            // The next primary is asked for every sync again, and may have to be this copy.
            (Asked::Sync(_), Answer::Failed(_)) if !is_steady => {}
            (Asked::Sync(_) | Asked::Join, Answer::Failed(error)) => {
                let name = replica.name.clone();
                replica.rest = RETRY_TICKS;
                self.leave_set(router, &name, &error.message);
            }
            (Asked::Sync(serial), _) => {
                let sync = self.syncs.get_mut(&serial).into_iter();
                sync.for_each(|sync| sync.awaited.retain(|it| *it != from));
            }
            (Asked::Join, _) if replica.stage == Stage::Joining => {
                replica.stage = Stage::InSync;
                router.membership.join_set(self.id, &replica.name);
            }
            (Asked::SetAside, answer) if replica.stage == Stage::SettingAside => {
                (replica.stage, replica.loaded.is_exact) = (Stage::Waiting, false);
                match answer {
                    Answer::Failed(error) => {
                        let cause = error.message;
                        warn!(
                            instance = replica.name,
                            "its values cannot be set aside: {cause}"
                        );
                        replica.rest = RETRY_TICKS;
                    }
                    _ => router.membership.forget_restarts(self.id, &replica.name),
                }
            }
            (Asked::Join | Asked::SetAside, _) => {}
        }
        Ok(())
    }

    /// A replica is sent nothing more. If it is in the set, it stays there until it misses something.
    pub fn stop_feeding(&mut self, router: &mut Router, attachment: Attachment) {
        let Some(replica) = self.replicas.get(&attachment) else {
            return;
        };
        self.has_gap |= replica.has < self.relayed && replica.is_in_set(router);
        if self.is_steady()
            && self
                .syncs
                .values()
                .any(|it| it.awaited.contains(&attachment))
        {
            self.leave_set(router, &replica.name.clone(), "it has missed a sync");
        }
    }
}
