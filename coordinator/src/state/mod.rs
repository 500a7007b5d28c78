//! The little that a coordinator must remember: its members, and what absent ones have missed.

mod etcd;
mod folder;
mod format;

use std::collections::BTreeMap;

use hashbrown::HashMap;
use redistinto_proto::{Code, Error};
use serde::{Deserialize, Serialize};

pub use self::{etcd::Etcd, folder::Folder};
use crate::core::{MemberId, Missed};

/// The cluster's identity and members.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub cluster: u64,
    /// The secret of the directory's fingerprints.
    pub hash_key: [u64; 2],
    /// How many times a coordinator has started to serve.
    pub epoch: u64,
    pub members: BTreeMap<String, MemberId>,
    /// Members that were given up, oldest first. Nothing records what they miss.
    pub forgotten: Vec<String>,
    /// Each member's mount point. One whose id is no member's was left for another a while ago,
    /// and what it misses is recorded under that id.
    pub mounts: BTreeMap<MemberId, u64>,
    /// Mount points that were given up, oldest first.
    pub forgotten_mounts: Vec<u64>,
}

impl Roster {
    pub fn new() -> Result<Self, Error> {
        let random = || {
            getrandom::u64().map_err(|e| Code::Internal.error(format!("no random numbers: {e}")))
        };
        Ok(Self {
            cluster: random()?,
            hash_key: [random()?, random()?],
            epoch: 0,
            members: BTreeMap::new(),
            forgotten: Vec::new(),
            mounts: BTreeMap::new(),
            forgotten_mounts: Vec::new(),
        })
    }

    /// The ids of the mount points that no member has any more.
    pub fn former_mounts(&self) -> impl Iterator<Item = MemberId> {
        let ids = self.mounts.keys().copied();
        ids.filter(|id| !self.members.values().any(|member| member == id))
    }

    /// All that may have an absence, with a name for messages.
    pub fn absentees(&self) -> impl Iterator<Item = (&str, MemberId)> {
        let members = self.members.iter().map(|(name, id)| (name.as_str(), *id));
        members.chain(self.former_mounts().map(|id| ("a former mount point", id)))
    }
}

/// All that is saved.
#[derive(Debug, PartialEq, Eq)]
pub struct Saved {
    pub roster: Roster,
    pub absences: HashMap<MemberId, Missed>,
}

/// One change to it. Saving a change twice does no harm.
#[derive(Clone, Debug)]
pub enum Change {
    Roster(Roster),
    /// A member has missed this too.
    Missed(MemberId, Missed),
    /// A member has caught up, or has left.
    Returned(MemberId),
}

impl Change {
    pub fn member(&self) -> Option<MemberId> {
        match self {
            Self::Roster(_) => None,
            Self::Missed(member, _) | Self::Returned(member) => Some(*member),
        }
    }
}

/// Where it is saved.
pub enum Backend {
    Folder(Folder),
    Etcd(Box<etcd::Leadership>),
}

impl Backend {
    /// Reads the state, and saves the next epoch before anything is served under it.
    pub async fn begin_epoch(&mut self) -> Result<Saved, Error> {
        let mut saved = match self {
            Self::Folder(folder) => folder.load()?,
            Self::Etcd(leadership) => leadership.load().await?,
        };
        saved.roster.epoch += 1;
        self.save(&[Change::Roster(saved.roster.clone())]).await?;
        Ok(saved)
    }

    /// Returns once the changes would survive a crash.
    pub async fn save(&mut self, changes: &[Change]) -> Result<(), Error> {
        match self {
            Self::Folder(folder) => {
                let (folder, changes) = (folder.clone(), changes.to_vec());
                let saving = tokio::task::spawn_blocking(move || folder.save(&changes));
                saving
                    .await
                    .map_err(|error| Code::Internal.error(error.to_string()))?
            }
            Self::Etcd(leadership) => leadership.save(changes).await,
        }
    }
}
