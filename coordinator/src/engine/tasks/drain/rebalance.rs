//! Evens out the members' keys. Each that has too many gives some in turn, the fullest first.

use redistinto_proto::{Error, wire::Answer};

use super::outflow::Outflow;
use crate::{
    engine::{
        links::Step,
        membership::{Giving, Member},
        router::Router,
    },
    model::{MemberId, SessionId},
};

pub struct Rebalance {
    /// It stops once this is closed.
    pub session: SessionId,
    pub outflow: Option<Outflow>,
    /// The members that have not had their turn, the fullest last.
    givers: Vec<MemberId>,
    /// What the earlier givers gave, and about how many keys move in all.
    moved: u64,
    planned: u64,
}

/// How the keys of the members that are up stand.
struct Spread(Vec<u64>);

impl Spread {
    fn of(router: &Router) -> Self {
        let up = router.membership.ids(Member::is_up).into_iter();
        Self(up.map(|id| router.directory.keys_on(id)).collect())
    }

    fn mean(&self) -> u64 {
        self.0.iter().sum::<u64>() / self.0.len().max(1) as u64
    }

    /// What it takes to bring all up to the mean.
    fn lacking(&self) -> u64 {
        let mean = self.mean();
        self.0.iter().map(|keys| mean.saturating_sub(*keys)).sum()
    }

    /// How many a member with so many `keys` should give. What the mean leaves over goes one each.
    fn surplus(&self, keys: u64) -> u64 {
        let (mean, excess) = (self.mean(), keys.saturating_sub(self.mean()));
        let at_mean = self.0.iter().filter(|keys| **keys == mean).count() as u64;
        match self.lacking() {
            0 => excess.saturating_sub(1).min(at_mean),
            lacking => excess.min(lacking),
        }
    }
}

impl Rebalance {
    pub fn begin(router: &mut Router, session: SessionId) -> Result<Self, Error> {
        let mut givers = router.membership.ids(Member::is_up);
        givers.sort_by_key(|id| router.directory.keys_on(*id));
        let mut rebalance = Self {
            session,
            outflow: None,
            givers,
            moved: 0,
            planned: Spread::of(router).lacking(),
        };
        rebalance.next_giver(router).map(|()| rebalance)
    }

    /// How many keys have moved, and how many will in all.
    pub fn progress(&self) -> (u64, u64) {
        let moved = self.moved + self.outflow.as_ref().map_or(0, |it| it.moved);
        (moved, self.planned.max(moved))
    }

    /// It is over once it has no outflow.
    pub fn answered(
        &mut self,
        router: &mut Router,
        step: Step,
        answer: Answer,
    ) -> Result<(), Error> {
        let Some(outflow) = &mut self.outflow else {
            return Ok(());
        };
        if !outflow.answered(router, step, answer)? {
            return Ok(());
        }
        let surplus = Spread::of(router).surplus(router.directory.keys_on(outflow.source));
        if surplus > 0 && router.sessions.is_open(self.session) && outflow.go_on(router, surplus)? {
            return Ok(());
        }
        outflow.end(router);
        self.moved += outflow.moved;
        self.outflow = None;
        self.next_giver(router)
    }

    fn next_giver(&mut self, router: &mut Router) -> Result<(), Error> {
        let spread = Spread::of(router);
        while let Some(giver) = self
            .givers
            .pop()
            .filter(|_| router.sessions.is_open(self.session))
        {
            let is_up = router.membership.get(giver).is_some_and(Member::is_up);
            if is_up && spread.surplus(router.directory.keys_on(giver)) > 0 {
                self.outflow = Some(Outflow::begin(router, giver, Giving::Some)?);
                break;
            }
        }
        Ok(())
    }
}
