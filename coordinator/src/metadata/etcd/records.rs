//! A leader's access to the saved state.
//!
//! Every write is conditional on the leader's lease, so a deposed leader can change nothing. It is
//! numbered too, so one that timed out can never be applied after a later one.

use std::sync::Arc;

use redistinto_proto::{Code, Error};
use tracing::warn;

use super::kv::{Condition, Kv, Range, Write};
use crate::{
    metadata::{format, store::Metadata},
    model::{Change, MemberId, Missed, Saved},
};

/// The names of a cluster's keys.
#[derive(Clone)]
pub struct Prefix(pub String);

impl Prefix {
    pub fn key(&self, name: &str) -> Vec<u8> {
        format!("{}/{name}", self.0).into()
    }

    fn missed(&self, member: MemberId) -> Range {
        // `0` is the character after `/`.
        let [key, end] = ["/", "0"].map(|last| self.key(&format!("absence/{}{last}", member.0)));
        Range { key, end }
    }
}

/// A write's number, as text that sorts as the numbers do.
pub fn sequence(number: u64) -> Vec<u8> {
    format!("{number:020}").into()
}

pub struct Records<K> {
    kv: K,
    prefix: Prefix,
    lease: i64,
    attempts: u64,
}

impl<K: Kv> Records<K> {
    pub fn new(kv: K, prefix: Prefix, lease: i64) -> Self {
        let attempts = 0;
        Self {
            kv,
            prefix,
            lease,
            attempts,
        }
    }

    async fn write(&mut self, write: Write) -> Result<(), Error> {
        self.attempts += 1;
        let (key, number) = (self.prefix.key("sequence"), sequence(self.attempts));
        let conditions = vec![
            Condition::HasLease(self.prefix.key("leader"), self.lease),
            Condition::IsBelow(key.clone(), number.clone()),
        ];
        match self
            .kv
            .write_if(conditions, vec![write, Write::put(key, number, 0)])
            .await?
        {
            true => Ok(()),
            false => Err(Code::Unreachable.error("this coordinator does not lead any more")),
        }
    }
}

impl<K: Kv> Metadata for Records<K> {
    async fn load(&mut self) -> Result<Saved, Error> {
        let mut saved = Saved::default();
        if let Some(found) = self
            .kv
            .read(Range::of(self.prefix.key("roster")))
            .await?
            .first()
        {
            saved.roster =
                format::decode_roster(found, &format!("etcd key {}/roster", self.prefix.0))?;
        }
        for (instance, member) in saved.roster.absentees() {
            let frames = self.kv.read(self.prefix.missed(member)).await?.concat();
            let whole = format::decode_frames(&frames).filter(|(_, used)| *used == frames.len());
            if whole.is_none() {
                warn!(
                    instance,
                    "its record in etcd is damaged, so its files are set aside when it returns"
                );
            }
            (saved.missed).insert(member, whole.map_or(Missed::Unknown, |(missed, _)| missed));
        }
        Ok(saved)
    }

    async fn save(&mut self, change: Arc<Change>) -> Result<(), Error> {
        match &*change {
            Change::Roster(roster) => {
                let (key, value) = (self.prefix.key("roster"), format::encode_roster(roster));
                self.write(Write::put(key, value, 0)).await
            }
            Change::Missed(member, missed) => {
                for frame in format::encode_frames(missed) {
                    // Frames can be read in any order, so their names need only differ.
                    let name = format!("{:x}-{}", self.lease, self.attempts).into_bytes();
                    let key = [self.prefix.missed(*member).key, name].concat();
                    self.write(Write::put(key, frame, 0)).await?;
                }
                Ok(())
            }
            Change::CaughtUp(member) => {
                self.write(Write::Delete(self.prefix.missed(*member))).await
            }
        }
    }
}
