//! Election and the saved state in etcd. Under the prefix, `leader` lives as long as the leader's
//! lease, `roster` is the roster, and `absence/ID/` has a key for each frame. Every write is
//! conditional on that lease, so a deposed leader can change nothing.

mod api;

use std::time::{Duration, Instant};

use hashbrown::HashMap;
use redistinto_proto::{Code, Error};
use tokio::time::{sleep, timeout_at};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};
use tracing::{info, warn};

use self::api::{Api, KeyValue, Range, Write};
use super::{Change, Roster, Saved, format};
use crate::{
    Config,
    core::{MemberId, Missed},
};

const POLL: Duration = Duration::from_millis(250);

/// A candidate.
#[derive(Clone)]
pub struct Etcd {
    api: Api,
    prefix: String,
    lease_seconds: i64,
}

/// A leader's lease.
pub struct Lease {
    api: Api,
    id: i64,
    /// Counted from before the request, so that it ends here before it does in etcd.
    until: Instant,
}

/// A leader's access to the state.
pub struct Leadership {
    etcd: Etcd,
    lease: i64,
    frames: u64,
}

impl Etcd {
    pub fn new(config: &Config) -> Result<Self, Error> {
        let tls = config.etcd_ca.as_ref().map(|path| {
            let pem = std::fs::read(path).map_err(|error| {
                Code::Syntax.error(format!("cannot read --etcd-ca {}: {error}", path.display()))
            });
            pem.map(|pem| ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)))
        });
        let tls = tls.transpose()?;
        let members = config
            .etcd
            .iter()
            .map(|url| Ok((url.clone(), endpoint(url, tls.as_ref())?)));
        Ok(Self {
            api: Api::new(members.collect::<Result<_, Error>>()?),
            prefix: config.etcd_prefix.trim_end_matches('/').into(),
            lease_seconds: (config.failure_timeout.as_secs_f64().ceil() as i64).max(2),
        })
    }

    /// Waits until this coordinator leads. `title` tells people who look into etcd which it is.
    pub async fn campaign(&mut self, title: &str) -> (Leadership, Lease) {
        let mut reported = String::new();
        loop {
            match self.try_to_lead(title).await {
                Ok(Ok(lease)) => {
                    return (
                        Leadership {
                            etcd: self.clone(),
                            lease: lease.id,
                            frames: 0,
                        },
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
            sleep(POLL).await;
        }
    }

    /// The lease, or else the title of the one that leads.
    async fn try_to_lead(&mut self, title: &str) -> Result<Result<Lease, String>, Error> {
        let key = self.key("leader");
        if let Some(leader) = self
            .api
            .read(Range {
                key: key.clone().into(),
                end: vec![],
            })
            .await?
            .pop()
        {
            return Ok(Err(String::from_utf8_lossy(&leader.value).into()));
        }
        let asked = Instant::now();
        let granted = self.api.grant(self.lease_seconds).await?;
        let put = KeyValue {
            key: key.clone().into(),
            value: title.into(),
            lease: granted.id,
        };
        if !self.api.write_if(&key, 0, Write::Put(put)).await? {
            return Ok(Err("another".into()));
        }
        let until = asked + Duration::from_secs(granted.seconds as u64);
        Ok(Ok(Lease {
            api: self.api.clone(),
            id: granted.id,
            until,
        }))
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.prefix)
    }

    fn absence(&self, member: MemberId) -> Range {
        // `0` is the character after `/`.
        let [key, end] =
            ["/", "0"].map(|last| self.key(&format!("absence/{}{last}", member.0)).into());
        Range { key, end }
    }
}

fn endpoint(url: &str, tls: Option<&ClientTlsConfig>) -> Result<Endpoint, Error> {
    let wrong = |cause: &str| Code::Syntax.error(format!("--etcd {url:?} cannot be used: {cause}"));
    let whole = if url.contains("://") {
        url.into()
    } else {
        format!("http://{url}")
    };
    let endpoint = Endpoint::from_shared(whole).map_err(|_| wrong("write http://host:port"))?;
    match (endpoint.uri().scheme_str(), tls) {
        (Some("http"), _) => Ok(endpoint),
        (Some("https"), Some(tls)) => endpoint
            .tls_config(tls.clone())
            .map_err(|e| wrong(&e.to_string())),
        _ => Err(wrong(
            "write http://host:port, or https://host:port with --etcd-ca",
        )),
    }
}

impl Lease {
    pub fn until(&self) -> Instant {
        self.until
    }

    /// Renews the lease, telling each new end, and returns when it is lost.
    pub async fn keep(&mut self, mut extended: impl FnMut(Instant)) {
        loop {
            let asked = Instant::now();
            match timeout_at(self.until.into(), self.api.renew(self.id)).await {
                Ok(Ok(lease)) if lease.seconds > 0 && Instant::now() < self.until => {
                    self.until = asked + Duration::from_secs(lease.seconds as u64);
                    extended(self.until);
                }
                Ok(Err(error)) => warn!(%error, "cannot renew the lease"),
                _ => return,
            }
            sleep(POLL).await;
        }
    }

    /// Lets a standby take over at once. If this fails, the lease runs out by itself.
    pub async fn resign(mut self) {
        let _ = self.api.revoke(self.id).await;
    }
}

impl Leadership {
    pub async fn load(&mut self) -> Result<Saved, Error> {
        let key = self.etcd.key("roster");
        let found = self
            .etcd
            .api
            .read(Range {
                key: key.clone().into(),
                end: vec![],
            })
            .await?;
        let roster = match found.first() {
            Some(found) => format::decode_roster(&found.value, &format!("etcd key {key}"))?,
            None => Roster::new()?,
        };
        let mut absences = HashMap::new();
        for (instance, member) in roster.absentees() {
            let frames = self.etcd.api.read(self.etcd.absence(member)).await?;
            let frames: Vec<_> = frames.into_iter().flat_map(|frame| frame.value).collect();
            let whole = format::decode_frames(&frames).filter(|(_, used)| *used == frames.len());
            if whole.is_none() {
                warn!(
                    instance,
                    "its record in etcd is damaged, so its files are set aside when it returns"
                );
            }
            absences.insert(member, whole.map_or(Missed::Unknown, |(missed, _)| missed));
        }
        Ok(Saved { roster, absences })
    }

    pub async fn save(&mut self, changes: &[Change]) -> Result<(), Error> {
        let put = |key: Vec<u8>, value| {
            Write::Put(KeyValue {
                key,
                value,
                lease: 0,
            })
        };
        for change in changes {
            match change {
                Change::Roster(roster) => {
                    self.write(put(
                        self.etcd.key("roster").into(),
                        format::encode_roster(roster),
                    ))
                    .await?;
                }
                Change::Missed(member, missed) => {
                    for frame in format::encode_frames(missed) {
                        // Frames can be read in any order, so their names need only differ.
                        self.frames += 1;
                        let name = format!("{:x}-{}", self.lease, self.frames).into_bytes();
                        self.write(put([self.etcd.absence(*member).key, name].concat(), frame))
                            .await?;
                    }
                }
                Change::Returned(member) => {
                    self.write(Write::Delete(self.etcd.absence(*member)))
                        .await?
                }
            }
        }
        Ok(())
    }

    async fn write(&mut self, write: Write) -> Result<(), Error> {
        let leader = self.etcd.key("leader");
        if self.etcd.api.write_if(&leader, self.lease, write).await? {
            return Ok(());
        }
        Err(Code::Unreachable.error("this coordinator does not lead any more"))
    }
}
