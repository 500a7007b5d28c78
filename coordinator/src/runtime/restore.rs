//! Writes the values of a backup or an import, as a client would write them.

use std::sync::Arc;

use bytes::Bytes;
use redistinto_proto::{
    Code, Error, v1,
    wire::{Action, Answer, Change, Changes, Expiry, Put, SetOptions},
};
use redistinto_store::Database;

use super::{cluster::Cluster, session::Session};

const MAX_PUTS: usize = 4096;
/// What a put takes beside its bytes, as a command and as an outcome.
const PUT_BYTES: usize = 384;

pub struct Restore {
    session: Session,
    losses: u64,
}

impl Cluster {
    pub async fn begin_restore(self: &Arc<Self>, merge: bool) -> Result<Restore, Error> {
        let mut session = Session::open(self);
        let mut count = self.fingerprinter.command(b"", Action::Count);
        count.everywhere = true;
        session.submit(&[count]).await;
        match session.answer().await? {
            _ if merge => {}
            Answer::Number(keys @ 1..) => {
                return Err(Code::Busy.error(format!(
                    "the cluster is not empty (keys: {keys}), so nothing was written; --merge \
                     adds to it, and overwrites the keys that both have"
                )));
            }
            _ => self.turn().check_all_seen()?,
        }
        let losses = self.turn().losses();
        Ok(Restore { session, losses })
    }
}

impl Restore {
    /// Fails for any cause but one that lies in a value itself or in its key's lock.
    pub async fn write(&mut self, packed: &[u8]) -> Result<v1::RestoreResponse, Error> {
        let (mut puts, cluster) = (unpack(packed)?, &self.session.cluster);
        let (count, now) = (puts.len(), cluster.platform.now().unix_millis);
        let mut charge = cluster.budget.charge();
        charge.set(count * PUT_BYTES);
        puts.retain(|put| put.deadline.is_none_or(|deadline| deadline > now));
        let mut response = v1::RestoreResponse::default();
        response.expired = (count - puts.len()) as u64;
        let outcomes = self.session.fill(puts.iter().map(to_write).collect()).await;
        for (put, outcome) in puts.iter().zip(outcomes) {
            match outcome.map_err(|error| (error.code, error)) {
                Ok(_) => response.written += 1,
                Err((Code::KeyTooLong | Code::ValueTooLarge | Code::KeyLocked, error)) => {
                    let mut refused = v1::RefusedValue::default();
                    refused.key = Bytes::copy_from_slice(Database::split(put.key).1);
                    refused.error = Some(error.into());
                    response.refused.push(refused);
                }
                Err((_, error)) => return Err(error),
            }
        }
        Ok(response)
    }

    /// Returns once all that was written is on disk.
    pub async fn finish(&mut self) -> Result<(), Error> {
        self.session.call(b"", Action::Dump).await?;
        // An instance that restarted would dump without what it had been given.
        match self.session.cluster.turn().losses() == self.losses {
            true => Ok(()),
            false => Err(Code::KeyInaccessible
                .error("an instance went down meanwhile, so some values may be missing")),
        }
    }
}

fn unpack(packed: &[u8]) -> Result<Vec<Put<'_>>, Error> {
    let puts = Changes::new(packed).enumerate().map(|change| match change {
        (..MAX_PUTS, Ok(Change::Put(put))) => Ok(put),
        _ => Err(Code::Syntax.error(format!(
            "a request has up to {MAX_PUTS} packed puts, of a kind that this release knows"
        ))),
    });
    puts.collect()
}

fn to_write<'a>(put: &Put<'a>) -> (&'a [u8], Action<'a>) {
    let deadline = put.deadline.map(|deadline| deadline.min(i64::MAX as u64));
    let options = SetOptions {
        expiry: deadline.map_or(Expiry::Never, Expiry::At),
        pin: put.pinned,
        ..SetOptions::default()
    };
    (put.key, Action::Set(put.bytes, options))
}
