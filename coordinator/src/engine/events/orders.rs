//! What the operator asks for.

use redistinto_proto::{
    Code, Error,
    wire::{Answer, Instruction},
};

use super::Engine;
use crate::{
    engine::{
        membership::Subject,
        tasks::{Goal, Job},
    },
    model::SessionId,
};

impl Engine {
    /// The session's next answer is an encoded report.
    pub fn compact(&mut self, session: SessionId) -> Result<(), Error> {
        self.compaction.request(&mut self.router, session)
    }

    /// The session's next answer is how many keys moved. None do while the shard has another copy.
    pub fn drain(&mut self, session: SessionId, name: &str) -> Result<(), Error> {
        let (member, instance) = self.router.membership.named(name)?;
        if let count @ 1.. = instance.set_aside() {
            return Err(Code::Busy.error(format!(
                "{name} has set aside {count} values, which a drain would leave behind; `admin \
                 recover {name}` puts them back, deleted keys included, or gives them up if you \
                 first delete .redistinto/set-aside/ in its mount point"
            )));
        } else if !self.router.membership[member].replicas().is_empty() {
            return self.order(session, name, Goal::Retire);
        }
        self.drains
            .request(&mut self.router, session, Job::Drain(name.into()))?;
        self.advance();
        Ok(())
    }

    /// The session's next answer is how many keys moved. It stops if the session is closed.
    pub fn rebalance(&mut self, session: SessionId) -> Result<(), Error> {
        self.drains
            .request(&mut self.router, session, Job::Rebalance(session))?;
        self.advance();
        Ok(())
    }

    /// How many keys the session's rebalancing has moved, and how many it has to in all.
    pub fn rebalanced(&self, session: SessionId) -> Option<(u64, u64)> {
        self.drains.rebalanced(session)
    }

    /// The session's next answer comes once the instance serves as its shard's primary.
    pub fn promote(&mut self, session: SessionId, name: &str, force: bool) -> Result<(), Error> {
        let (id, _) = self.router.membership.named(name)?;
        match &self.router.membership[id] {
            member if member.is_replicated() && member.is_attached() => {
                return self.order(session, name, Goal::Promote { force });
            }
            member if !member.is_up() => return Err(member.inaccessible()),
            _ => (self.router).answer_now(session, Answer::Number(0), Subject::Nothing),
        }
        Ok(())
    }

    fn order(&mut self, session: SessionId, name: &str, goal: Goal) -> Result<(), Error> {
        let (member, _) = self.router.membership.named(name)?;
        self.replication
            .order(&mut self.router, member, session, name, goal)?;
        self.replicate(member);
        self.advance();
        Ok(())
    }

    /// Asks one instance about its whole store. The session gets one answer.
    pub fn ask(&mut self, session: SessionId, name: &str, question: &Instruction) {
        let router = &mut self.router;
        let ticket = router.sessions.reserve(session, 1, 0);
        let member = router.membership.named(name).map(|(member, _)| member);
        let asked = member.and_then(|id| match router.membership[id].primary().name() == name {
            true => router.ask(id, question, ticket),
            false => self.replication.ask(router, id, name, question, ticket),
        });
        if let Err(error) = asked {
            router.complete(ticket, error.into(), Subject::Nothing);
        }
    }
}
