//! A leader's access to the saved state.
//!
//! Every write is conditional on the leader's lease, so a deposed leader can change nothing. It is
//! numbered too, so one that timed out can never be applied after a later one, and none is
//! applied to a restored snapshot that lacks an earlier one.
//!
//! Missed writes often come one at a time. Such frames go under `loose/`, and every so often one
//! transaction puts a merged frame in their place.

use std::{collections::BTreeMap, sync::Arc};

use redistinto_proto::{Code, Error};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{
    kv::{Condition, Kv, Range, Write},
    reported::Reported,
};
use crate::{
    metadata::{format, store::Metadata},
    model::{Change, MemberId, Missed, Saved},
};

/// Frames differ widely in size, so each page's length follows from the size of the one before.
const PAGE_BYTES: usize = 1 << 20;
const LONGEST_PAGE: usize = 16_384;

/// The names of a cluster's keys.
#[derive(Clone)]
pub struct Prefix(pub String);

impl Prefix {
    pub fn key(&self, name: &str) -> Vec<u8> {
        format!("{}/{name}", self.0).into()
    }

    fn folder(&self, name: &str) -> Range {
        // `0` is the character after `/`.
        let [key, end] = ["/", "0"].map(|last| self.key(&format!("{name}{last}")));
        Range { key, end }
    }

    fn missed(&self, member: MemberId) -> Range {
        self.folder(&format!("absence/{}", member.0))
    }

    fn loose(&self, member: MemberId) -> Range {
        self.folder(&format!("absence/{}/loose", member.0))
    }
}

/// A write's number, as text that sorts as the numbers do.
pub fn sequence(number: u64) -> Vec<u8> {
    format!("{number:020}").into()
}

/// A member's frames that are still to be merged.
#[derive(Default)]
struct Loose {
    frames: usize,
    missed: Missed,
}

pub struct Records<K> {
    kv: K,
    prefix: Prefix,
    lease: i64,
    fenced: CancellationToken,
    attempts: u64,
    /// The number of the last write that is known to have been applied.
    applied: u64,
    loose: BTreeMap<MemberId, Loose>,
    reported: Reported,
}

impl<K: Kv> Records<K> {
    pub fn new(kv: K, prefix: Prefix, lease: i64, fenced: CancellationToken) -> Self {
        Self {
            kv,
            prefix,
            lease,
            fenced,
            attempts: 0,
            applied: 0,
            loose: BTreeMap::new(),
            reported: Reported::default(),
        }
    }

    async fn write(&mut self, mut writes: Vec<Write>) -> Result<(), Error> {
        self.attempts += 1;
        let (key, number) = (self.prefix.key("sequence"), sequence(self.attempts));
        let mut conditions = vec![
            Condition::HasLease(self.prefix.key("leader"), self.lease),
            Condition::IsBelow(key.clone(), number.clone()),
        ];
        let before = self.applied.checked_sub(1).map(sequence);
        conditions.extend(before.map(|before| Condition::IsAbove(key.clone(), before)));
        writes.push(Write::put(key, number, 0));
        if self.kv.write_if(conditions, writes).await? {
            self.applied = self.attempts;
            return Ok(());
        }
        self.fenced.cancel();
        Err(Code::Unreachable.error("this coordinator does not lead any more"))
    }

    /// Frames can be read in any order, so their names need only differ.
    fn put_frame(&self, folder: Range, frame: Vec<u8>) -> Write {
        let name = format!("{:x}-{}", self.lease, self.attempts).into_bytes();
        Write::put([folder.key, name].concat(), frame, 0)
    }

    async fn add(&mut self, member: MemberId, missed: &Missed) -> Result<(), Error> {
        let loose = self.loose.entry(member).or_default();
        // If this fails it is tried again before anything else, so it can count as saved already.
        loose.missed.add(missed.clone());
        loose.frames += 1;
        let mut frames = format::encode_frames(missed);
        if frames.len() == 1 && loose.frames < K::MERGE_AT {
            let put = self.put_frame(self.prefix.loose(member), frames.remove(0));
            return self.write(vec![put]).await;
        }
        let mut frames = format::encode_frames(&loose.missed).into_iter().peekable();
        while let Some(frame) = frames.next() {
            let mut writes = vec![self.put_frame(self.prefix.missed(member), frame)];
            if frames.peek().is_none() {
                writes.push(Write::Delete(self.prefix.loose(member)));
            }
            self.write(writes).await?;
        }
        self.loose.remove(&member);
        Ok(())
    }

    /// Only this leader writes, so the pages need no common revision, and no compaction can fail
    /// them.
    async fn read(&mut self, instance: &str, member: MemberId) -> Result<Missed, Error> {
        let (mut rest, loose_folder) = (self.prefix.missed(member), self.prefix.loose(member).key);
        let (mut missed, mut loose, mut length) = (Missed::default(), Loose::default(), 1);
        loop {
            let page = self.kv.read(rest.clone(), length).await?;
            for entry in &page {
                let frame = decode(&entry.value, instance);
                if entry.key.starts_with(&loose_folder) {
                    loose.frames += 1;
                    loose.missed.add(frame.clone());
                }
                missed.add(frame);
            }
            let Some(last) = page.get(length - 1) else {
                self.loose.insert(member, loose);
                return Ok(missed);
            };
            rest.key = [&last.key[..], &[0]].concat();
            let bytes: usize = page.iter().map(|it| it.key.len() + it.value.len()).sum();
            length = (length * PAGE_BYTES / bytes).clamp(1, LONGEST_PAGE.min(length * 8));
        }
    }
}

fn decode(frame: &[u8], instance: &str) -> Missed {
    match format::decode_frames(frame) {
        Some((missed, used)) if used == frame.len() => missed,
        _ => {
            warn!(
                instance,
                "its record in etcd is damaged, so its files are set aside when it returns"
            );
            Missed::Unknown
        }
    }
}

impl<K: Kv> Metadata for Records<K> {
    async fn load(&mut self) -> Result<Saved, Error> {
        if self.attempts > 0 {
            // After this, no write that was given up can change what is read.
            self.write(Vec::new()).await?;
        }
        let mut saved = Saved::default();
        if let Some(found) = self.kv.get(self.prefix.key("roster")).await? {
            let place = format!("etcd key {}/roster", self.prefix.0);
            saved.roster = format::decode_roster(&found.value, &place)?;
        }
        for (instance, member) in saved.roster.absentees() {
            (saved.missed).insert(member, self.read(instance, member).await?);
        }
        Ok(saved)
    }

    async fn save(&mut self, change: Arc<Change>) -> Result<(), Error> {
        let outcome = match &*change {
            Change::Roster(roster) => {
                let (key, value) = (self.prefix.key("roster"), format::encode_roster(roster));
                self.write(vec![Write::put(key, value, 0)]).await
            }
            Change::Missed(member, missed) => self.add(*member, missed).await,
            Change::CaughtUp(member) => {
                self.loose.remove(member);
                (self.write(vec![Write::Delete(self.prefix.missed(*member))])).await
            }
        };
        // The first failure is logged by the caller.
        let is_repeat = !self.reported.is_empty();
        match &outcome {
            Ok(()) => self.reported = Reported::default(),
            Err(error) if self.reported.is_new(error) && is_repeat => {
                warn!(%error, "the cluster's state still cannot be saved");
            }
            Err(_) => {}
        }
        outcome
    }
}
