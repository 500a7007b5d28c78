//! Compares this machine's wall clock with the cluster's.

use std::time::Duration;

use redistinto_proto::unix_millis;
use redistinto_store::Timestamp;

const TOLERATED_SKEW: Duration = Duration::from_secs(5);
const WARNING_INTERVAL: Duration = Duration::from_secs(600);

/// Warns, now and then, if the wall clock is far from the cluster's.
#[derive(Default)]
pub(super) struct SkewWatch {
    quiet_until: Duration,
}

impl SkewWatch {
    pub(super) fn compare(&mut self, cluster: Timestamp, now: Duration) {
        let own = unix_millis();
        let skew = Duration::from_millis(own.abs_diff(cluster.0));
        if skew > TOLERATED_SKEW && now >= self.quiet_until {
            self.quiet_until = now + WARNING_INTERVAL;
            tracing::warn!(
                "this machine's clock is {:.0} s {} the coordinator's, by which values expire; \
                 set both by NTP",
                skew.as_secs_f64(),
                if own > cluster.0 {
                    "ahead of"
                } else {
                    "behind"
                },
            );
        }
    }
}
