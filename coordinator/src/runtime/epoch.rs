//! Finds out that the saved state is an older copy, from an instance that has served under a later
//! coordinator, or has caught up later, than that state knows of.

use parking_lot::Mutex;
use redistinto_proto::link::v2::Hello;
use tokio::sync::watch;

use crate::model::{MemberId, Saved, Set};

/// A term that has met this many processes is long past its start.
const MAX_REMEMBERED: usize = 4096;

pub struct EpochCheck {
    cluster: u64,
    epoch: u64,
    caught_up: u64,
    /// The members that had missed writes when the term began.
    pub inherited: Vec<MemberId>,
    /// The processes that may have their numbers from this term. Any other has them from an earlier one.
    met: Mutex<Set<u64>>,
    highest: watch::Sender<u64>,
}

impl EpochCheck {
    pub fn new(saved: &Saved) -> Self {
        let records = saved.missed.iter().filter(|(_, missed)| !missed.is_empty());
        Self {
            cluster: saved.roster.cluster,
            epoch: saved.roster.epoch,
            caught_up: saved.roster.caught_up,
            inherited: records.map(|(id, _)| *id).collect(),
            met: Mutex::default(),
            highest: watch::Sender::new(0),
        }
    }

    /// Whether an instance can join this term. If not, the term must make way for a later one.
    pub fn admits(&self, hello: &Hello) -> bool {
        let mut met = self.met.lock();
        let has_room = met.len() < MAX_REMEMBERED;
        let is_stranger = has_room && !met.contains(&hello.incarnation);
        let is_ahead = hello.epoch > self.epoch
            || is_stranger && (hello.epoch == self.epoch || hello.caught_up > self.caught_up);
        if hello.cluster == self.cluster && is_ahead {
            (self.highest).send_modify(|highest| *highest = hello.epoch.max(*highest));
        } else if has_room {
            met.insert(hello.incarnation);
        }
        *self.highest.borrow() == 0
    }

    /// Waits for an instance that is not admitted, and gives its epoch.
    pub async fn outrun(&self) -> u64 {
        let mut highest = self.highest.subscribe();
        let highest = highest.wait_for(|highest| *highest > 0).await;
        highest.map_or(self.epoch, |highest| *highest)
    }
}
