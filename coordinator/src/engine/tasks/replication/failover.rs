//! Changes the primary of a shard that is up. Clients see a pause, and nothing else.

use redistinto_proto::{Code, Error, wire::Answer};
use tracing::{info, warn};

use super::{
    replica::{Replica, Stage},
    shard::{Event, Goal, Phase, Shard, is_down},
};
use crate::{
    engine::{membership::Subject, router::Router},
    model::Attachment,
};

impl Shard {
    /// The replica that would take over now, and whether it is fit to replace a live primary.
    fn successor(&self, router: &Router) -> Option<(Attachment, bool)> {
        let last = router.membership[self.id].primary().name();
        let in_sync = self
            .replicas
            .values()
            .filter(|it| it.stage == Stage::InSync);
        let ranked = in_sync.map(|it| {
            let order = self.order.as_ref().filter(|order| order.name == it.name);
            let wish = order.map_or(0, |order| if order.goal == Goal::Retire { -1 } else { 1 });
            let is_fit = !it.is_stopping(router) && !it.is_sick(router);
            ((is_fit, wish, it.name != last, it.has), it.attachment)
        });
        ranked
            .max()
            .map(|((is_fit, ..), attachment)| (attachment, is_fit))
    }

    /// Begins a handover if the primary should not go on and another can.
    pub fn review_primary(&mut self, router: &mut Router) -> Option<Event> {
        let member = &router.membership[self.id];
        let (primary, is_up) = (member.primary(), member.is_up());
        let is_unwanted = (self.order.as_ref())
            .is_some_and(|order| (order.name == primary.name()) == (order.goal == Goal::Retire));
        let is_unfit = primary.is_stopping() || primary.is_sick() && self.is_at_ease(router);
        if !(is_unwanted || is_unfit) {
            return None;
        } else if is_up && self.successor(router).is_some_and(|(_, is_fit)| is_fit) {
            self.phase = Phase::HandingOver { ticks: 0 };
            router.links.demote(self.id);
        } else if primary.is_stopping() && !std::mem::replace(&mut self.is_stopping, true) {
            return Some(Event::Stopping);
        }
        None
    }

    /// The primary has gone, or has become a replica if it `stays`.
    pub fn lose_primary(&mut self, router: &mut Router, stays: Option<Attachment>) {
        let loaded = router.links.vacate(self.id).unwrap_or_default();
        if let Some(attachment) = stays {
            let name = router.membership[self.id].primary().name();
            let mut replica = Replica::new(self.id, attachment, name);
            (replica.stage, replica.loaded, replica.has) = (Stage::InSync, loaded, self.relayed);
            self.replicas.insert(attachment, replica);
        }
        (self.phase, self.has_gap) = (Phase::FailingOver, true);
    }

    pub fn can_fail_over(&self, router: &Router) -> bool {
        router.membership[self.id].is_up() && self.successor(router).is_some()
    }

    /// Once all of the last primary's answers are released, every copy in the set has all its units.
    pub fn fail_over(&mut self, router: &mut Router, term: &mut u64) -> Option<Event> {
        let (successor, _) = self.successor(router).filter(|_| self.held.is_empty())?;
        let replica = self.replicas.remove(&successor)?;
        let last = router.membership[self.id].primary();
        match last
            .attachment()
            .is_some_and(|it| self.replicas.contains_key(&it))
        {
            true => info!("instance {} takes over from {}", replica.name, last.name()),
            false => warn!("instance {} takes over from {}", replica.name, last.name()),
        }
        // While its log fails, a primary does not report the values that it has replaced.
        if last.is_sick() {
            router.spoil_watches_on(self.id);
        }
        router.invalidation.all_may_change(&mut router.sessions);
        router.membership.make_primary(self.id, &replica.name);
        for other in self.replicas.values_mut() {
            if matches!(other.stage, Stage::Asked | Stage::Scanning(_)) {
                other.loaded.is_exact &= other.stage == Stage::Asked;
                other.stage = Stage::Waiting;
            }
        }
        self.install(router, replica, term);
        router.counters.failovers += 1;
        Some(Event::FailedOver)
    }

    /// Gives a new primary the member's link, and a term that is higher than any before.
    pub fn install(&mut self, router: &mut Router, mut replica: Replica, term: &mut u64) {
        let busy = Code::Busy.error(format!(
            "{} has just become a primary; try again",
            replica.name
        ));
        replica.fail_questions(router, &busy);
        router.membership.set_lag(replica.attachment, None);
        replica.loaded.usage = Some(*router.membership[self.id].usage());
        *term += 1;
        (router.links).hand_over(self.id, replica.attachment, replica.loaded, *term);
        self.syncs.clear();
        (self.phase, self.has_gap) = (Phase::TakingOver, true);
    }

    /// Answers the operator, once the order is carried out or cannot be.
    pub fn review_order(&mut self, router: &mut Router) {
        let Some((name, goal)) = self.order.as_ref().map(|it| (it.name.clone(), it.goal)) else {
            return;
        };
        let outcome = match goal {
            Goal::Promote { force } => self.promote(router, &name, force),
            Goal::Retire => self.retire(router, &name),
        };
        match outcome {
            Ok(false) => {}
            outcome => self.end_order(router, outcome.map(drop)),
        }
    }

    pub fn end_order(&mut self, router: &mut Router, outcome: Result<(), Error>) {
        match (self.order.take(), outcome) {
            (Some(order), Ok(())) => {
                router.complete(order.ticket, Answer::Number(0), Subject::Roster)
            }
            (Some(order), Err(error)) => {
                router.complete(order.ticket, error.into(), Subject::Nothing)
            }
            (None, _) => {}
        }
    }

    /// Tells whether it is done.
    fn promote(&mut self, router: &Router, name: &str, force: bool) -> Result<bool, Error> {
        let member = &router.membership[self.id];
        let replica = self.replicas.values().find(|it| it.name == name);
        match (self.phase, replica) {
            (Phase::TakingOver | Phase::HandingOver { .. } | Phase::FailingOver, _) => Ok(false),
            (Phase::Serving, None) if member.primary().name() == name => Ok(member.is_up()),
            (_, None) => Err(is_down(name)),
            (Phase::Vacant { .. }, Some(_)) if !force => Err(member.inaccessible()),
            (Phase::Vacant { .. }, Some(it)) => match router.membership.journal().failure() {
                Some(failure) => Err(Code::DiskError.error(&failure.message)),
                None if it.stage == Stage::Waiting => Ok(false),
                None => Err(Code::Busy.error(format!("{name} has not loaded its values"))),
            },
            (_, Some(it))
                if member.is_up() && self.successor(router) == Some((it.attachment, true)) =>
            {
                Ok(false)
            }
            _ => Err(Code::Busy.error(format!(
                "{name} is not in sync, or its disk fails, and its shard has a primary; try again \
                 when `admin instances` shows it in sync"
            ))),
        }
    }

    /// Tells whether it is done.
    fn retire(&mut self, router: &mut Router, name: &str) -> Result<bool, Error> {
        let member = &router.membership[self.id];
        let least = router.config.min_copies;
        let is_needed = (member.instance(name))
            .is_some_and(|it| it.copy().in_sync && it.process().is_some())
            && least > 1
            && router.membership.copies_in_sync(member) == least;
        if let Phase::Vacant { .. } = self.phase {
            return Err(member.inaccessible());
        } else if self.phase != Phase::Serving {
            return Ok(false);
        } else if member.instance(name).is_none() {
            return Ok(true);
        } else if is_needed {
            return Err(Code::TooFewCopies.error(format!(
                "without {name} its shard would have fewer copies in sync than --min-copies, and \
                 take no write; add a replica first"
            )));
        } else if member.primary().name() == name {
            let has_successor = self.successor(router).is_some_and(|(_, is_fit)| is_fit);
            return (member.is_up() && has_successor)
                .then_some(false)
                .ok_or_else(|| {
                    Code::Busy.error(format!(
                    "no replica is in sync to take over from {name}; wait for one, or first retire \
                     the replicas to move the shard's keys"
                ))
                });
        }
        self.leave_set(router, name, "it is drained");
        // Until that is saved, the next coordinator may know of no other copy in sync.
        if !router.membership.has_saved_copies(self.id) {
            return Ok(false);
        }
        match self.replica_named(name).map(|it| (it.stage, it.attachment)) {
            Some((Stage::Dismissed, _)) => {}
            Some((_, attachment)) => self.dismiss(router, attachment),
            None => router.membership.remove_copy(self.id, name),
        }
        Ok(router.membership[self.id].instance(name).is_none())
    }
}
