//! What is kept only to be shown: the reasons behind scripts' writes, and the latest victims.

use std::{collections::VecDeque, time::Duration};

use prost::Message;
use redistinto_proto::{link::v2::Explained, v1};
use redistinto_store::LARGE_STORE_ENTRIES;

use crate::model::{Findings, Map, MemberId, SessionId};

/// The victims that are remembered for each member.
const LATEST_VICTIMS: usize = 8;

/// For how long a look at a large store's victims has them remembered.
const INTEREST: Duration = Duration::from_secs(10);

pub struct Explanations {
    /// Of each session's last explained write, with its weight. A script has one write at a time.
    writes: Map<u64, (Findings, usize)>,
    held_bytes: usize,
    /// Stored keys, the latest first.
    victims: Map<MemberId, VecDeque<Vec<u8>>>,
    notes_victims_until: Duration,
}

fn id_of(session: SessionId) -> u64 {
    u64::from(session.serial) << 32 | u64::from(session.index)
}

impl Explanations {
    /// Stores of so many `entries` have their victims remembered always if they are small, and else
    /// only while somebody looks.
    pub fn new(entries: u64) -> Self {
        Self {
            writes: Map::default(),
            held_bytes: 0,
            victims: Map::default(),
            notes_victims_until: match entries < LARGE_STORE_ENTRIES.into() {
                true => Duration::MAX,
                false => Duration::ZERO,
            },
        }
    }

    /// A session's write is on its way. Gives the id under which its instance is to explain it.
    pub fn begin(&mut self, session: SessionId, findings: Findings) -> u64 {
        self.take(session);
        self.writes.insert(id_of(session), (findings, 0));
        id_of(session)
    }

    #[cold]
    pub fn complete(&mut self, Explained { id, write }: Explained) {
        if let (Some((findings, weight)), Some(write)) = (self.writes.get_mut(&id), write) {
            let listed = write.victims.len() * size_of::<v1::Victim>();
            self.held_bytes -= *weight;
            *weight = write.encoded_len() + listed;
            self.held_bytes += *weight;
            findings.write = Some(write.into());
        }
    }

    pub fn take(&mut self, session: SessionId) -> Option<Findings> {
        let (findings, weight) = self.writes.remove(&id_of(session))?;
        self.held_bytes -= weight;
        Some(findings)
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    #[inline]
    pub fn note_victim(&mut self, member: MemberId, key: &[u8], now: Duration) {
        if now < self.notes_victims_until {
            self.remember(member, key);
        }
    }

    #[inline(never)]
    fn remember(&mut self, member: MemberId, key: &[u8]) {
        let latest = self.victims.entry(member).or_default();
        let oldest = (latest.len() == LATEST_VICTIMS).then(|| latest.pop_back());
        let mut kept = oldest.flatten().unwrap_or_default();
        key.clone_into(&mut kept);
        latest.push_front(kept);
    }

    /// Each member's victims, the latest first.
    pub fn look_at_victims(
        &mut self,
        now: Duration,
    ) -> impl Iterator<Item = (MemberId, &VecDeque<Vec<u8>>)> {
        if now >= self.notes_victims_until {
            // Others may have been replaced since, so they are no longer the latest.
            self.victims.clear();
        }
        self.notes_victims_until = self.notes_victims_until.max(now + INTEREST);
        self.victims.iter().map(|(member, keys)| (*member, keys))
    }

    pub fn forget_victims(&mut self, member: MemberId) {
        self.victims.remove(&member);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn look(explanations: &mut Explanations, second: u64) -> Vec<u8> {
        let members = explanations.look_at_victims(Duration::from_secs(second));
        (members.flat_map(|(_, keys)| keys.iter().flatten().copied())).collect()
    }

    fn replace(explanations: &mut Explanations, keys: &str, second: u64) {
        for key in keys.bytes() {
            explanations.note_victim(MemberId(0), &[key], Duration::from_secs(second));
        }
    }

    #[test]
    fn a_small_store_always_has_its_latest_victims() {
        let mut small = Explanations::new(8);
        replace(&mut small, "abcdefghij", 1);
        assert_eq!(look(&mut small, 1000), b"jihgfedc");
    }

    #[test]
    fn a_large_store_has_them_only_while_somebody_looks() {
        let mut large = Explanations::new(1 << 20);
        replace(&mut large, "a", 1);
        assert_eq!(look(&mut large, 2), b"");
        replace(&mut large, "bc", 3);
        assert_eq!(look(&mut large, 4), b"cb");
        replace(&mut large, "d", 60);
        assert_eq!(look(&mut large, 61), b"");
    }
}
