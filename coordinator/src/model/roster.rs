//! The little that a coordinator must remember: its members, and the writes that they missed.

use std::collections::BTreeMap;

use redistinto_store::Database;
use serde::{Deserialize, Serialize};

use super::{fingerprint::Fingerprint, ids::MemberId, sharded::ShardedSet};

/// The cluster's identity and members.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub cluster: u64,
    /// The secret of the directory's fingerprints.
    pub hash_key: [u64; 2],
    /// How many times a coordinator has started to serve.
    pub epoch: u64,
    /// Numbers the last record of missed writes that ended, with the epoch in its upper half. An
    /// instance that was told a higher number shows that this is an older copy.
    #[serde(skip)]
    pub caught_up: u64,
    /// The shards by name. One with no replica is just its instance.
    pub members: BTreeMap<String, MemberId>,
    /// Members that were given up, oldest first. Nothing records what they miss.
    pub forgotten: Vec<String>,
    /// Each member's mount point. One whose id is no member's was left for another a while ago,
    /// and what it misses is recorded under that id.
    pub mounts: BTreeMap<MemberId, u64>,
    /// Mount points that were given up, oldest first.
    pub forgotten_mounts: Vec<u64>,
    /// The members that have replicas, or had. Their mount points are here and not in `mounts`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub shards: BTreeMap<MemberId, ShardRecord>,
}

/// A replicated member's instances, by name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardRecord {
    pub primary: String,
    pub copies: BTreeMap<String, CopyRecord>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyRecord {
    /// Whether it has every write that was acknowledged, or had until it restarted.
    pub in_sync: bool,
    /// The mount point that the shard's values are on. It has none until it is first sent any.
    pub mount: Option<u64>,
    /// The one before that, which may be overwritten too if it returns.
    pub former_mount: Option<u64>,
    /// The lowest term and number from which its shard has started again without it. If it has got
    /// further than that, it has writes that the shard has lost.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restarted_at: Option<(u64, u64)>,
}

impl Roster {
    /// That of a new cluster, from three random numbers.
    pub fn new([cluster, hash_key @ ..]: [u64; 3]) -> Self {
        Self {
            cluster,
            hash_key,
            ..Self::default()
        }
    }

    /// The ids of the mount points that no member has any more.
    pub fn former_mounts(&self) -> impl Iterator<Item = MemberId> {
        let ids = self.mounts.keys().copied();
        ids.filter(|id| !self.members.values().any(|member| member == id))
    }

    /// All that may have missed writes, with a name for messages.
    pub fn absentees(&self) -> impl Iterator<Item = (&str, MemberId)> {
        let members = self.members.iter().map(|(name, id)| (name.as_str(), *id));
        members.chain(self.former_mounts().map(|id| ("a former mount point", id)))
    }
}

/// What one instance has missed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Missed {
    /// These keys were rewritten or deleted. One can stand for a whole database that was flushed.
    Keys(ShardedSet<Fingerprint>),
    /// Every key was deleted.
    Flush,
    /// Too much to record, so none of its values can be trusted.
    Unknown,
}

impl Default for Missed {
    fn default() -> Self {
        Self::Keys(ShardedSet::default())
    }
}

impl Missed {
    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Keys(keys) if keys.is_empty())
    }

    /// A flush of all databases, or of `only` one.
    pub fn flush(only: Option<Database>) -> Self {
        only.map_or(Self::Flush, |it| {
            Self::Keys([Fingerprint::of_all(it)].into_iter().collect())
        })
    }

    /// Whether it names this database as flushed.
    pub fn has_flush_of(&self, database: Database) -> bool {
        matches!(self, Self::Keys(keys) if keys.contains(&Fingerprint::of_all(database)))
    }

    /// Adds what was missed later.
    pub fn add(&mut self, later: Self) {
        match (&mut *self, later) {
            (Self::Keys(keys), Self::Keys(more)) if !keys.is_empty() => {
                keys.extend(more.iter().copied())
            }
            (Self::Flush, _) | (Self::Unknown, Self::Keys(_)) => {}
            (_, all) => *self = all,
        }
    }
}

/// All that is saved.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Saved {
    pub roster: Roster,
    pub missed: BTreeMap<MemberId, Missed>,
}

/// One change to it. Saving a change twice in a row does no harm.
#[derive(Clone, Debug)]
pub enum Change {
    Roster(Roster),
    /// A member has missed this too.
    Missed(MemberId, Missed),
    /// A member has caught up, or has left.
    CaughtUp(MemberId),
}

impl Change {
    pub fn member(&self) -> Option<MemberId> {
        match self {
            Self::Roster(_) => None,
            Self::Missed(member, _) | Self::CaughtUp(member) => Some(*member),
        }
    }
}
