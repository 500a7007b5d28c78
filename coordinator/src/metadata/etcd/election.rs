//! Who leads: whoever has put the `leader` key, for as long as its lease lasts.

use std::{sync::Arc, time::Duration};

use redistinto_proto::Error;
use tracing::{info, warn};

use super::{
    kv::{Condition, Kv, Range, Write},
    records::{Prefix, Records, sequence},
};
use crate::{
    config::Config,
    platform::{Platform, timeout},
};

const POLL: Duration = Duration::from_millis(250);

/// A candidate.
pub struct Etcd<K> {
    kv: K,
    platform: Arc<dyn Platform>,
    prefix: Prefix,
    lease_seconds: i64,
}

/// A leader's lease.
pub struct Lease<K> {
    kv: K,
    platform: Arc<dyn Platform>,
    id: i64,
    /// Counted from before the request, so that it ends here before it does in etcd.
    until: Duration,
}

impl<K: Kv> Etcd<K> {
    pub fn new(kv: K, platform: Arc<dyn Platform>, config: &Config) -> Self {
        Self {
            kv,
            platform,
            prefix: Prefix(config.etcd_prefix.trim_end_matches('/').into()),
            lease_seconds: (config.failure_timeout.as_secs_f64().ceil() as i64).max(2),
        }
    }

    /// Waits until this coordinator leads. `title` tells people who look into etcd which it is.
    pub async fn campaign(&mut self, title: &str) -> (Records<K>, Lease<K>) {
        let mut reported = String::new();
        loop {
            match self.try_to_lead(title).await {
                Ok(Ok(lease)) => {
                    return (
                        Records::new(self.kv.clone(), self.prefix.clone(), lease.id),
                        lease,
                    );
                }
                Ok(Err(leader)) if leader != reported => {
                    info!(leader, "standing by");
                    reported = leader;
                }
                Err(error) if reported != error.code.name() => {
                    warn!(%error, "cannot stand for election; trying again until it works");
                    reported = error.code.name().into();
                }
                _ => {}
            }
            self.platform.sleep(POLL).await;
        }
    }

    /// The lease, or else the title of the one that leads.
    async fn try_to_lead(&mut self, title: &str) -> Result<Result<Lease<K>, String>, Error> {
        let key = self.prefix.key("leader");
        if let Some(leader) = self.kv.read(Range::of(key.clone())).await?.pop() {
            return Ok(Err(String::from_utf8_lossy(&leader).into()));
        }
        let asked = self.platform.now().monotonic;
        let granted = self.kv.grant(self.lease_seconds).await?;
        let writes = vec![
            Write::put(key.clone(), title.into(), granted.id),
            Write::put(self.prefix.key("sequence"), sequence(0), 0),
        ];
        if !self
            .kv
            .write_if(vec![Condition::HasLease(key, 0)], writes)
            .await?
        {
            return Ok(Err("another".into()));
        }
        Ok(Ok(Lease {
            kv: self.kv.clone(),
            platform: self.platform.clone(),
            id: granted.id,
            until: asked + Duration::from_secs(granted.seconds as u64),
        }))
    }
}

impl<K: Kv> Lease<K> {
    pub fn until(&self) -> Duration {
        self.until
    }

    /// Renews the lease, telling each new end, and returns when it is lost.
    pub async fn keep(&mut self, mut extended: impl FnMut(Duration)) {
        let platform = &*self.platform;
        loop {
            let asked = platform.now().monotonic;
            let left = self.until.saturating_sub(asked);
            match timeout(platform, left, self.kv.renew(self.id)).await {
                _ if platform.now().monotonic >= self.until => return,
                Some(Ok(lease)) if lease.seconds > 0 => {
                    self.until = asked + Duration::from_secs(lease.seconds as u64);
                    extended(self.until);
                }
                Some(Err(error)) => warn!(%error, "cannot renew the lease"),
                _ => return,
            }
            platform.sleep(POLL).await;
        }
    }

    /// Lets a standby take over at once. If this fails, the lease runs out by itself.
    pub async fn resign(mut self) {
        let _ = self.kv.revoke(self.id).await;
    }
}
