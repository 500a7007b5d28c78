//! A drain: all of a member's keys move, and then it is told to stop and is retired.

use redistinto_proto::{
    Code, Error,
    link::v2::to_instance::Kind,
    wire::{Action, Answer, Op},
};
use tracing::info;

use super::outflow::Outflow;
use crate::{
    engine::{links::Step, membership::Giving, router::Router},
    model::ticks,
};

#[derive(Clone, Copy)]
pub enum Phase {
    Moving,
    /// It has no key. A dump is answered after all that clients asked before it.
    Dumping,
    /// If it `is_clean`, it is known to have no file left.
    Stopping {
        ticks_left: u32,
        is_clean: bool,
    },
}

pub struct Retirement {
    pub outflow: Outflow,
    pub phase: Phase,
}

impl Retirement {
    pub fn begin(router: &mut Router, name: &str) -> Result<Self, Error> {
        let ((source, _), members) = (router.membership.named(name)?, &router.membership);
        if !members[source].is_up() {
            return Err(members[source].inaccessible());
        } else if !members[source].replicas().is_empty() {
            return Err(Code::Busy.error(format!("{name} has got a replica meanwhile; try again")));
        } else if members.iter().all(|(id, m)| id == source || !m.is_up()) {
            return Err(Code::NoInstances.error(format!(
                "no other instance is up to take the keys of {name}; start one first"
            )));
        }
        let outflow = Outflow::begin(router, source, Giving::All)?;
        info!(instance = name, "draining");
        let phase = Phase::Moving;
        Ok(Self { outflow, phase })
    }

    pub fn answered(
        &mut self,
        router: &mut Router,
        step: Step,
        answer: Answer,
    ) -> Result<(), Error> {
        if !matches!(self.phase, Phase::Moving) {
            (router.links).send_control(self.outflow.source, Kind::Stop(true));
            self.phase = Phase::Stopping {
                ticks_left: ticks(router.config.failure_timeout),
                is_clean: answer.into_result().is_ok(),
            };
        } else if self.outflow.answered(router, step, answer)?
            && !self.outflow.go_on(router, u64::MAX)?
        {
            self.end_pass(router)?;
        }
        Ok(())
    }

    /// Begins another pass, or takes the empty instance out of service.
    fn end_pass(&mut self, router: &mut Router) -> Result<(), Error> {
        let (source, member) = (self.outflow.source, &router.membership[self.outflow.source]);
        if router.conflicts.copies_on(source) > 0 && !router.conflicts.is_asking() {
            return Err(Code::KeyInaccessible.error(format!(
                "{} has keys of which an instance that is down has a copy too; start that one, or \
                 give it up with `admin forget`, and drain again",
                member.primary().name()
            )));
        }
        let may_have_keys = member.usage().keys > 0 && router.directory.keys_on(source) > 0;
        if may_have_keys
            || router.links.outstanding(source).writes > 0
            || router.conflicts.copies_on(source) > 0
        {
            return self.outflow.scan(router);
        }
        router.directory.clear(None, source);
        router.withdraw(source);
        router.send_step(source, Op::new(b"", Action::Dump), Step::Drain);
        self.phase = Phase::Dumping;
        Ok(())
    }
}
