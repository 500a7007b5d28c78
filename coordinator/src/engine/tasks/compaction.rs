//! Compaction rounds: all live instances compact together, and operations wait meanwhile.

use prost::Message;
use redistinto_proto::{
    Error,
    link::v2::to_instance::Kind,
    v1,
    wire::{Answer, Value},
};
use tracing::debug;

use crate::{
    engine::{membership::Subject, router::Router},
    model::{MemberId, SessionId, Ticket, no_instances},
};

#[derive(Default)]
struct Round {
    awaited: Vec<MemberId>,
    report: v1::CompactReport,
    operators: Vec<Ticket>,
    /// Whether an instance that has done its part, or had none, needs another round.
    again: bool,
}

#[derive(Default)]
pub struct Compaction {
    round: Option<Round>,
}

impl Compaction {
    /// Starts a round for an operator, or joins the one in progress. The answer is its report.
    pub fn request(&mut self, router: &mut Router, session: SessionId) -> Result<(), Error> {
        let round = self.ensure_round(router).ok_or_else(no_instances)?;
        round.operators.push(router.sessions.reserve(session, 1, 0));
        Ok(())
    }

    /// An instance has a write that waits for a round.
    pub fn is_needed_by(&mut self, router: &mut Router, member: MemberId) {
        if let Some(round) = self.ensure_round(router) {
            round.again |= !round.awaited.contains(&member);
        }
    }

    fn ensure_round(&mut self, router: &mut Router) -> Option<&mut Round> {
        if self.round.is_none() {
            let awaited = (router.membership).ids(|member| member.is_up() || member.is_leaving());
            for member in &awaited {
                router.links.send_control(*member, Kind::Compact(true));
            }
            router.links.set_held(!awaited.is_empty());
            self.round = (!awaited.is_empty()).then(|| Round {
                awaited,
                ..Round::default()
            });
        }
        self.round.as_mut()
    }

    /// A member has done its part, or has gone.
    pub fn leave(&mut self, router: &mut Router, member: MemberId, part: Option<v1::Compaction>) {
        let Some(round) = &mut self.round else { return };
        if round.awaited.extract_if(.., |id| *id == member).count() > 0 {
            let name = router.membership[member].primary().name().into();
            (round.report.instances).extend(part.map(|part| v1::Compaction { name, ..part }));
        }
        let Some(mut round) = self.round.take_if(|round| round.awaited.is_empty()) else {
            return;
        };
        debug!(
            instances = round.report.instances.len(),
            "compaction round is done"
        );
        router.counters.compaction_rounds += 1;
        round.report.instances.sort_by(|a, b| a.name.cmp(&b.name));
        for ticket in round.operators {
            let report = Value {
                data: round.report.encode_to_vec().into(),
                ..Value::default()
            };
            router.complete(ticket, Answer::Value(report), Subject::Nothing);
        }
        router.links.set_held(false);
        if round.again {
            self.ensure_round(router);
        }
    }
}
