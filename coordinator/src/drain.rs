//! Moves an instance's keys to the others while clients go on.
//!
//! A slice of keys at a time is closed to writes, copied, synced at its new place and only then
//! removed from the old. So an interruption at any point leaves each key whole in at least one
//! place, and running the drain again finishes it.

use std::sync::Arc;

use bytes::Bytes;
use redistinto_proto::{
    Code, Error, v1,
    wire::{Action, Answer, Value},
};
use tokio::time::{sleep, timeout};
use tracing::info;

use crate::{
    cluster::{Cluster, Session, stopped},
    core::{MemberId, TICK},
};

const SLICE_KEYS: u64 = 256;
const SLICE_BYTES: u64 = 4 << 20;

impl Cluster {
    /// The drain goes on by itself if the caller goes away.
    pub async fn drain(self: &Arc<Self>, name: String) -> Result<v1::Retired, Error> {
        self.core().member_named(&name)?;
        let cluster = self.clone();
        let drain = async move {
            let keys = cluster.during_term(drain(&cluster, &name)).await?;
            Ok(v1::Retired { name, keys })
        };
        tokio::spawn(drain).await.unwrap_or_else(|_| Err(stopped()))
    }
}

async fn drain(cluster: &Arc<Cluster>, name: &str) -> Result<u64, Error> {
    let _alone = cluster.draining.lock().await;
    let mut session = cluster.session();
    // Waits out a start, during which the other members may not be back yet.
    session.call(b"", Action::Count).await?;
    let source = match cluster.core().begin_drain(name) {
        // The drain that this one waited for has retired it.
        Err(error) if error.code == Code::NoSuchInstance => return Ok(0),
        source => source?,
    };
    info!(instance = name, "draining");
    let mut drain = Drain {
        session,
        source,
        moved: 0,
    };
    let attachment = drain
        .empty()
        .await
        .inspect_err(|_| cluster.core().abandon_drain(source))?;
    let leaving = async {
        while cluster.core().is_attached(attachment) {
            sleep(TICK).await;
        }
    };
    let _ = timeout(cluster.config.failure_timeout, leaving).await;
    cluster.core().retire(source);
    cluster.saved().await.map(|()| drain.moved)
}

struct Drain {
    session: Session,
    source: MemberId,
    moved: u64,
}

/// A value on its way, and the instances that have had no room for it.
struct Parcel {
    key: Bytes,
    value: Value,
    refused: Vec<MemberId>,
}

impl Drain {
    /// Moves keys until there are none, and tells the instance to stop. Gives its attachment.
    async fn empty(&mut self) -> Result<u64, Error> {
        let cluster = self.session.cluster.clone();
        let mut cursor = 0;
        loop {
            self.session.ask(
                self.source,
                b"",
                Action::Scan {
                    cursor,
                    count: SLICE_KEYS,
                    pattern: None,
                },
            );
            let Answer::Keys(mut page) = self.session.answer().await? else {
                return Err(Code::Internal.error("the instance did not list its keys"));
            };
            while !page.keys.is_empty() {
                let slice = cluster
                    .core()
                    .freeze(self.source, &mut page.keys, SLICE_BYTES);
                self.move_slice(slice).await?;
                cluster.core().thaw();
                // The clients that waited have their turn while this is on its way.
                self.session.ask(self.source, b"", Action::Count);
                self.session.answer().await?;
            }
            cursor = page.cursor;
            if cursor == 0 {
                self.session.ask(self.source, b"", Action::Settle);
                self.session.answer().await?;
                let withdrawn = cluster.core().withdraw_if_empty(self.source);
                if let Some(attachment) = withdrawn {
                    // A dump is answered after all that clients asked before it, dumps included.
                    self.session.ask(self.source, b"", Action::Dump);
                    let _ = self.session.answer().await;
                    cluster.core().dismiss(attachment);
                    return Ok(attachment);
                }
            }
        }
    }

    async fn move_slice(&mut self, keys: Vec<Bytes>) -> Result<(), Error> {
        keys.iter()
            .for_each(|key| self.session.ask(self.source, key, Action::Peek));
        let mut parcels = Vec::new();
        for key in keys {
            if let Answer::Value(value) = self.session.answer().await? {
                parcels.push(Parcel {
                    key,
                    value,
                    refused: Vec::new(),
                });
            }
        }
        let (copies, mut outcome) = self.copy(parcels).await;
        copies
            .iter()
            .for_each(|(key, target)| self.session.ask(*target, key, Action::Store));
        for (key, target) in copies {
            let synced = self.session.answer().await;
            let (keeper, loser) = if synced.is_ok() {
                (target, self.source)
            } else {
                (self.source, target)
            };
            self.session.cluster.core().keep(&key, keeper, loser);
            self.moved += u64::from(synced.is_ok());
            outcome = outcome.and(synced.map(drop));
        }
        // The old files must be gone before the keys can be written, or deleted, again.
        self.session.ask(self.source, b"", Action::Settle);
        outcome.and(self.session.answer().await.map(drop))
    }

    /// Copies each value to an instance that takes it. Gives where they went, and the first failure.
    async fn copy(
        &mut self,
        mut parcels: Vec<Parcel>,
    ) -> (Vec<(Bytes, MemberId)>, Result<(), Error>) {
        let (mut copies, mut outcome) = (Vec::new(), Ok(()));
        while !parcels.is_empty() {
            let mut sent = Vec::new();
            for parcel in parcels.drain(..) {
                let target = self.session.cluster.core().copy(
                    self.session.id,
                    &parcel.key,
                    &parcel.value,
                    &parcel.refused,
                );
                match target {
                    Some(target) => sent.push((parcel, target)),
                    None => outcome = outcome.and(Err(no_room(&parcel.key))),
                }
            }
            for (mut parcel, target) in sent {
                if self.session.answer().await == Ok(Answer::Number(1)) {
                    copies.push((parcel.key, target));
                } else {
                    parcel.refused.push(target);
                    parcels.push(parcel);
                }
            }
        }
        (copies, outcome)
    }
}

fn no_room(key: &[u8]) -> Error {
    Code::NoSpace.error(format!(
        "no other instance can take key {}, so the drain stopped with nothing lost; add an \
         instance and drain again, or give its keys up: stop it and use `admin forget`",
        redistinto_proto::key::quoted(key)
    ))
}
