//! Compaction rounds: all live instances compact together, and operations wait meanwhile.

use hashbrown::HashSet;
use redistinto_proto::{Error, link::to_instance::Kind, v1};
use tokio::sync::oneshot;
use tracing::debug;

use super::{Core, MemberId, link::Link, members::Member, routing::no_instances};

#[derive(Default)]
pub struct Round {
    awaited: HashSet<MemberId>,
    report: v1::CompactReport,
    listeners: Vec<oneshot::Sender<v1::CompactReport>>,
    /// Whether an instance that has done its part already needs another round.
    again: bool,
}

impl Core {
    /// Starts a round for an operator, or joins the one in progress.
    pub fn compact(&mut self) -> Result<oneshot::Receiver<v1::CompactReport>, Error> {
        let (listener, report) = oneshot::channel();
        self.ensure_round()
            .ok_or_else(no_instances)?
            .listeners
            .push(listener);
        Ok(report)
    }

    /// An instance has a write that waits for a round.
    pub fn needs_compaction(&mut self, attachment: u64) {
        if let Some(member) = self.members.attached(attachment)
            && let Some(round) = self.ensure_round()
        {
            round.again |= !round.awaited.contains(&member);
        }
    }

    pub fn compacted(&mut self, attachment: u64, compaction: v1::Compaction) {
        if let Some(member) = self.members.attached(attachment) {
            let name = self.members[member].name.clone();
            self.leave_round(member, Some(v1::Compaction { name, ..compaction }));
        }
    }

    fn ensure_round(&mut self) -> Option<&mut Round> {
        if self.round.is_none() {
            let awaited: HashSet<_> = self.members.ids(Member::is_up).into_iter().collect();
            for member in &awaited {
                self.members
                    .link(*member)?
                    .send_control(Kind::Compact(true));
            }
            self.round = (!awaited.is_empty()).then(|| Round {
                awaited,
                ..Round::default()
            });
        }
        self.round.as_mut()
    }

    /// A member has done its part, or has gone down.
    pub(super) fn leave_round(&mut self, member: MemberId, compaction: Option<v1::Compaction>) {
        let Some(round) = &mut self.round else { return };
        if round.awaited.remove(&member) {
            round.report.instances.extend(compaction);
        }
        let Some(mut round) = self.round.take_if(|round| round.awaited.is_empty()) else {
            return;
        };
        debug!(
            instances = round.report.instances.len(),
            "compaction round is done"
        );
        self.counters.compaction_rounds += 1;
        round.report.instances.sort_by(|a, b| a.name.cmp(&b.name));
        for listener in round.listeners {
            let _ = listener.send(round.report.clone());
        }
        if !round.again || self.ensure_round().is_none() {
            self.members.links().for_each(Link::wake);
        }
    }
}
