//! Who leads: whoever has put the `leader` key, for as long as its lease lasts.
//!
//! A leader serves until its lease would run out, whatever has happened in etcd meanwhile. So a
//! candidate goes by the last leader's lease, and not by a key that anyone can delete.

use std::{sync::Arc, time::Duration};

use redistinto_proto::{Code, Error};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{
    kv::{Condition, Kv, TimeLeft, Write},
    records::{Prefix, Records, sequence},
    reported::Reported,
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
    /// The leader's lease, as it was when last seen.
    watched: Option<TimeLeft>,
    /// When a lease that was taken from its holder would have run out.
    not_before: Duration,
}

/// A leader's lease.
pub struct Lease<K> {
    kv: K,
    platform: Arc<dyn Platform>,
    prefix: Prefix,
    id: i64,
    /// Counted from before the request, so that it ends here before it does in etcd.
    until: Duration,
    /// Cancelled when etcd refuses one of this leader's writes.
    fenced: CancellationToken,
}

/// As `etcdctl lease` takes it.
fn name(lease: i64) -> Vec<u8> {
    format!("{lease:x}").into()
}

fn named(name: &[u8]) -> Option<i64> {
    i64::from_str_radix(str::from_utf8(name).ok()?, 16).ok()
}

impl<K: Kv> Etcd<K> {
    pub fn new(kv: K, platform: Arc<dyn Platform>, config: &Config) -> Self {
        Self {
            kv,
            platform,
            prefix: Prefix(config.etcd_prefix.trim_end_matches('/').into()),
            lease_seconds: (config.failure_timeout.as_secs_f64().ceil() as i64).max(2),
            watched: None,
            not_before: Duration::ZERO,
        }
    }

    /// Waits until this coordinator leads. `title` tells people who look into etcd which it is.
    pub async fn campaign(&mut self, title: &str) -> (Records<K>, Lease<K>) {
        let (mut followed, mut reported) = (None, Reported::default());
        loop {
            match self.try_to_lead(title).await {
                Ok(Ok(lease)) => {
                    let (kv, prefix) = (self.kv.clone(), self.prefix.clone());
                    let records = Records::new(kv, prefix, lease.id, lease.fenced.clone());
                    return (records, lease);
                }
                Ok(Err(leader)) if followed.as_ref() != Some(&leader) => {
                    info!(leader, "standing by");
                    (followed, reported) = (Some(leader), Reported::default());
                }
                Err(error) if reported.is_new(&error) => {
                    warn!(%error, "cannot stand for election; trying again until it works");
                    followed = None;
                }
                _ => {}
            }
            self.platform.sleep(POLL).await;
        }
    }

    /// The lease, or else the title of the one that leads.
    async fn try_to_lead(&mut self, title: &str) -> Result<Result<Lease<K>, String>, Error> {
        let [leader_key, lease_key] = ["leader", "lease"].map(|name| self.prefix.key(name));
        let last = self.kv.get(lease_key.clone()).await?.unwrap_or_default();
        let leader = self.kv.get(leader_key.clone()).await?;
        let leader = leader.filter(|leader| leader.lease != 0);
        let lease = (leader.as_ref().map(|leader| leader.lease)).or(named(&last.value));
        if self.may_still_serve(lease).await? || leader.is_some() {
            let title = leader.map(|leader| String::from_utf8_lossy(&leader.value).into());
            return Ok(Err(title.unwrap_or("one whose key is gone".into())));
        }
        let asked = self.platform.now().monotonic;
        let granted = self.kv.grant(self.lease_seconds).await?;
        let conditions = vec![
            Condition::HasLease(leader_key.clone(), 0),
            Condition::HasRevision(lease_key.clone(), last.revision),
        ];
        let writes = vec![
            Write::put(leader_key, title.into(), granted.id),
            Write::put(lease_key, name(granted.id), 0),
            Write::put(self.prefix.key("sequence"), sequence(0), 0),
        ];
        if !self.kv.write_if(conditions, writes).await? {
            return Ok(Err("another".into()));
        }
        Ok(Ok(Lease {
            kv: self.kv.clone(),
            platform: self.platform.clone(),
            prefix: self.prefix.clone(),
            id: granted.id,
            until: asked + Duration::from_secs(granted.seconds as u64),
            fenced: CancellationToken::new(),
        }))
    }

    /// Whether the holder of this lease, or of the one seen before, may think that it leads.
    async fn may_still_serve(&mut self, lease: Option<i64>) -> Result<bool, Error> {
        let earlier = self.watched.map(|it| it.id).filter(|id| Some(*id) != lease);
        for id in lease.into_iter().chain(earlier) {
            let left = self.kv.time_left(id).await?;
            if left.granted > 0 {
                self.watched = Some(left);
                return Ok(true);
            }
        }
        // One that was not seen to run out was revoked, by its holder or behind its back.
        if let Some(watched) = self.watched.filter(|watched| watched.seconds > 0) {
            let resigned = self.kv.get(self.prefix.key("resigned")).await?;
            if resigned.and_then(|resigned| named(&resigned.value)) != Some(watched.id) {
                let longest = Duration::from_secs(watched.granted as u64);
                self.not_before = self.platform.now().monotonic + longest;
            }
        }
        self.watched = None;
        Ok(self.platform.now().monotonic < self.not_before)
    }
}

impl<K: Kv> Lease<K> {
    pub fn until(&self) -> Duration {
        self.until
    }

    /// Renews the lease, telling each new end, and returns with the reason when it is lost.
    pub async fn keep(&mut self, mut extended: impl FnMut(Duration)) -> Error {
        let (platform, mut reported) = (self.platform.clone(), Reported::default());
        let cause = loop {
            let asked = platform.now().monotonic;
            let left = self.until.saturating_sub(asked);
            let renewed = timeout(&*platform, left, self.renew()).await;
            let now = platform.now().monotonic;
            match renewed.filter(|_| now < self.until) {
                None => break "the lease in etcd ran out",
                Some(Ok(Err(cause))) => break cause,
                Some(Ok(Ok(length))) => {
                    (self.until, reported) = (asked + length, Reported::default());
                    extended(self.until);
                }
                Some(Err(error)) if reported.is_new(&error) => {
                    warn!(%error, "cannot renew the lease");
                }
                Some(Err(_)) => {}
            }
            platform.sleep((asked + POLL).saturating_sub(now)).await;
        };
        Code::Unreachable.error(cause)
    }

    /// How long the lease now lasts, or why its holder leads no more.
    async fn renew(&mut self) -> Result<Result<Duration, &'static str>, Error> {
        if self.fenced.is_cancelled() {
            return Ok(Err("its keys in etcd were changed or deleted"));
        }
        let seconds = self.kv.renew(self.id).await?.seconds;
        if seconds <= 0 {
            return Ok(Err("etcd no longer has its lease"));
        }
        Ok(match self.kv.get(self.prefix.key("leader")).await? {
            Some(leader) if leader.lease == self.id => Ok(Duration::from_secs(seconds as u64)),
            _ => Err("the leader's key in etcd was changed or deleted"),
        })
    }

    /// Lets a standby take over at once. If this fails, the lease runs out by itself.
    pub async fn resign(mut self) {
        let notice = Write::put(self.prefix.key("resigned"), name(self.id), 0);
        if self.kv.write_if(vec![], vec![notice]).await.is_ok() {
            let _ = self.kv.revoke(self.id).await;
        }
    }
}
