//! Has members remove their outdated files: so that their records of missed writes can end, and
//! before they stop, so that the next record can be kept to their own keys.

use std::collections::BTreeMap;

use redistinto_proto::{
    link::v2::to_instance::Kind,
    wire::{Action, Answer, Op},
};
use tracing::{error, warn};

use crate::{
    engine::{links::Step, membership::State, router::Router},
    model::MemberId,
};

/// How many ticks pass before a failed attempt is made again.
const RETRY_TICKS: u32 = 10;

enum Attempt {
    /// It covers the record up to this revision.
    Asked(u64),
    Failed {
        ticks_ago: u32,
    },
}

#[derive(Default)]
pub struct Settling {
    attempts: BTreeMap<MemberId, Attempt>,
    /// The members that are told to stop once they have answered all.
    stopping: Vec<MemberId>,
}

impl Settling {
    #[inline]
    pub fn advance(&mut self, router: &mut Router) {
        for (member, revision) in Vec::from_iter(router.membership.unsettled()) {
            self.attempts.entry(member).or_insert_with(|| {
                router.send_step(member, Op::new(b"", Action::Settle), Step::Settle);
                Attempt::Asked(revision)
            });
        }
        for member in Vec::from_iter(self.stopping.extract_if(.., |id| router.links.is_idle(*id))) {
            router.links.send_control(member, Kind::Stop(true));
        }
    }

    pub fn settled(&mut self, router: &mut Router, member: MemberId, answer: Answer) {
        let Some(Attempt::Asked(revision)) = self.attempts.remove(&member) else {
            return;
        };
        let outcome = answer.into_result().map(drop);
        if let Err(error) = &outcome {
            self.attempts
                .insert(member, Attempt::Failed { ticks_ago: 0 });
            if router.membership[member].is_up() && router.membership.obstacle(member).is_none() {
                error!(
                    instance = router.membership[member].name(),
                    %error,
                    "it cannot remove its outdated files, and takes no new key until it has"
                );
            }
        }
        router.membership.settled(member, revision, outcome);
    }

    /// An instance has been asked to stop. It is sent nothing more, and finishes what it has.
    pub fn begin_stop(&mut self, router: &mut Router, member: MemberId) {
        if router.membership[member].is_up() {
            router.withdraw(member);
            router.send_step(member, Op::new(b"", Action::Settle), Step::Farewell);
        }
        self.stopping.push(member);
    }

    pub fn said_farewell(&mut self, router: &mut Router, id: MemberId, answer: Answer) {
        let member = &router.membership[id];
        match answer.into_result() {
            Ok(_) => router.membership.left_cleanly(id),
            Err(error) if member.state() == State::Leaving => {
                warn!(instance = member.name(), %error, "it stops with outdated files");
            }
            Err(_) => {}
        }
    }

    pub fn tick(&mut self) {
        self.attempts.retain(|_, attempt| match attempt {
            Attempt::Asked(_) => true,
            Attempt::Failed { ticks_ago } => {
                *ticks_ago += 1;
                *ticks_ago < RETRY_TICKS
            }
        });
    }

    pub fn forget(&mut self, member: MemberId) {
        self.attempts.remove(&member);
        self.stopping.retain(|id| *id != member);
    }
}
