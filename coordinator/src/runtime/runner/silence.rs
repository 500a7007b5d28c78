//! Takes the locks of a client that has stopped answering.

use std::{convert::Infallible, future::pending, time::Duration};

use redistinto_proto::Code;
use tracing::warn;

use crate::{engine::Ending, model::ScriptId, runtime::cluster::Cluster};

/// How often a client is pinged, and looked at, within `--client-timeout`.
const PINGS: u32 = 8;

pub fn ping_interval(client_timeout: Duration) -> Duration {
    (client_timeout / PINGS).max(Duration::from_millis(10))
}

impl Cluster {
    /// Ends a script that holds or awaits a lock once its client is silent. `was_heard` tells
    /// whether the client has given a sign of life since it was last asked.
    ///
    /// Silence is counted in looks, so a coordinator that was frozen itself blames nobody.
    pub async fn end_if_silent(
        &self,
        id: ScriptId,
        mut was_heard: impl FnMut() -> bool,
    ) -> Infallible {
        let Some(timeout) = self.config.client_timeout else {
            return pending().await;
        };
        let mut quiet = 0_u32;
        // The silence may have begun one ping after the last answer.
        while quiet <= PINGS || !self.turn().scripts.wants_locks(id) {
            self.platform.sleep(ping_interval(timeout)).await;
            quiet = if was_heard() {
                0
            } else {
                quiet.saturating_add(1)
            };
        }
        warn!(script = id.0, "a client is silent, and loses its locks");
        let error = Code::Killed.error(format!(
            "this client was silent for {timeout:?}, so its locks were released; take them again, \
             or see --client-timeout"
        ));
        self.turn().scripts.end(id, Ending::Disconnected(error));
        pending().await
    }
}
