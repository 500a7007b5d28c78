//! Telling a disk that is stuck from one that is slow.

use std::time::Duration;

use tracing::{error, info};

use crate::persistence::DiskState;

/// STOREs and dumps wait for a stuck disk for three failure time-outs, and at least this long.
const LEAST_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct DiskWatch {
    state: DiskState,
    /// Given to the disk, and not back yet.
    jobs: usize,
    progress: u64,
    /// When it was last looked at, if it has had work ever since.
    looked: Option<Duration>,
    stalled: Duration,
}

impl DiskWatch {
    pub(super) fn state(&self) -> DiskState {
        self.state
    }

    pub(super) fn job_given(&mut self) {
        self.jobs += 1;
    }

    pub(super) fn job_done(&mut self) {
        self.jobs -= 1;
        self.looked = None;
        self.moved();
    }

    fn moved(&mut self) {
        if self.state != DiskState::Moving {
            info!("the disk is making progress again");
        }
        (self.state, self.stalled) = (DiskState::Moving, Duration::ZERO);
    }

    /// `progress` is any count that changes whenever a file operation ends.
    pub(super) fn look(&mut self, progress: u64, failure_timeout: Duration, now: Duration) {
        let before = std::mem::replace(&mut self.looked, (self.jobs > 0).then_some(now));
        let unchanged = std::mem::replace(&mut self.progress, progress) == progress;
        let Some(before) = before.filter(|_| unchanged) else {
            return self.moved();
        };
        // After a long gap the whole process was frozen, and the disk's thread with it.
        self.stalled += now.saturating_sub(before).min(failure_timeout / 2);
        if self.stalled >= (3 * failure_timeout).max(LEAST_PATIENCE) {
            self.state = DiskState::GivenUp;
        } else if self.stalled >= failure_timeout && self.state == DiskState::Moving {
            error!("the disk has made no progress for {failure_timeout:?}; serving from memory");
            self.state = DiskState::Stuck;
        }
    }
}
