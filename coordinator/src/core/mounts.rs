//! Which mount point each member has, so that a mistyped `--name` or `--mount` costs nothing.
//!
//! It is a mount point's files that go out of date. So the record of what they miss goes with them
//! to another name, and goes on for a while when their instance starts with another folder.

use std::time::Duration;

use redistinto_proto::{Code, Error, link::Hello};
use tracing::warn;

use super::{Core, MemberId, Missed, TICK, membership::remember};

/// How long a former mount point can come back. Recording slows writes, and a lost disk never does.
pub(super) const FORMER_MOUNTS_LAST: Duration = Duration::from_secs(600);
const MAX_FORMER_MOUNTS: usize = 8;

impl Core {
    /// The member that has this mount point under another name.
    pub(super) fn other_owner(&self, hello: &Hello) -> Option<MemberId> {
        let has_it = |id: &MemberId| self.roster.mounts.get(id) == Some(&hello.mount);
        if self.roster.members.get(&hello.name).is_some_and(has_it) {
            return None;
        }
        self.roster.members.values().copied().find(has_it)
    }

    /// The member that an instance is, if it is one. While a mount point's owner is attached, the
    /// instance can only have a copy, which counts as a new folder.
    pub(super) fn recognise(&mut self, hello: &Hello) -> Result<Option<MemberId>, Error> {
        let named = self.members.named(&hello.name).ok();
        let owner = self.other_owner(hello);
        let Some(owner) = owner.filter(|id| self.members[*id].link.is_none()) else {
            return Ok(named);
        };
        let (old, new) = (self.members[owner].name.clone(), &hello.name);
        if named.is_some() {
            return Err(Code::Busy.error(format!(
                "this mount point has the values of instance {old}, not of {new}; check --mount \
                 and --name"
            )));
        }
        warn!("instance {old} is now called {new}, since that has its mount point");
        self.members[owner].name.clone_from(new);
        self.roster.members.remove(&old);
        self.roster.members.insert(new.clone(), owner);
        self.journal.roster(self.roster.clone());
        Ok(Some(owner))
    }

    /// Notes the mount point that an absent member returns with, and all that its files missed.
    pub(super) fn note_mount(&mut self, id: MemberId, mount: u64) {
        let left = self.roster.mounts.get(&id).copied();
        if left == Some(mount) {
            return;
        }
        if left.is_some() {
            warn!(
                instance = self.members[id].name,
                "it has another mount point; the one before can take its place again within \
                 {FORMER_MOUNTS_LAST:?}, and after that has its files set aside"
            );
        }
        let missed_by_left = self.absences.missed(id).cloned();
        let former = (self.roster.former_mounts()).find(|id| self.roster.mounts[id] == mount);
        let forgotten = &mut self.roster.forgotten_mounts;
        let missed = match forgotten.extract_if(.., |old| *old == mount).count() {
            0 => former.and_then(|former| self.absences.missed(former).cloned()),
            _ => Some(Missed::Unknown),
        };
        if let Some(missed) = missed {
            self.absences.record_all(id, missed, &mut self.journal);
        }
        self.roster.mounts.insert(id, mount);
        let former = former.filter(|former| self.roster.mounts.remove(former).is_some());
        if let Some(former) = former {
            self.journal.roster(self.roster.clone());
            self.absences.end(former, &mut self.journal);
        }
        if let Some(left) = left {
            self.keep_recording(left, missed_by_left.unwrap_or_default());
        }
        self.journal.roster(self.roster.clone());
    }

    fn keep_recording(&mut self, mount: u64, missed: Missed) {
        if self.roster.former_mounts().count() >= MAX_FORMER_MOUNTS {
            self.forget_former_mounts();
        }
        let Some(id) = self.unused_id() else {
            return remember(&mut self.roster.forgotten_mounts, mount);
        };
        self.begin_record(id);
        self.absences.record_all(id, missed, &mut self.journal);
        self.roster.mounts.insert(id, mount);
        self.since_mount_left = 0;
    }

    /// Former mount points give up their ids if there is no other.
    pub(super) fn unused_id(&mut self) -> Option<MemberId> {
        if self.roster.mounts.len() > u8::MAX.into() {
            self.forget_former_mounts();
        }
        let mut ids = (0..=u8::MAX).map(MemberId);
        ids.find(|id| self.members.get(*id).is_none() && !self.roster.mounts.contains_key(id))
    }

    pub(super) fn age_former_mounts(&mut self) {
        self.since_mount_left = self.since_mount_left.saturating_add(1);
        if TICK * self.since_mount_left == FORMER_MOUNTS_LAST {
            self.forget_former_mounts();
        }
    }

    fn forget_former_mounts(&mut self) {
        for id in Vec::from_iter(self.roster.former_mounts()) {
            self.forget_mount(id);
            self.journal.roster(self.roster.clone());
            self.absences.end(id, &mut self.journal);
        }
    }

    /// Its files are set aside if it ever returns.
    pub(super) fn forget_mount(&mut self, id: MemberId) {
        if let Some(mount) = self.roster.mounts.remove(&id) {
            remember(&mut self.roster.forgotten_mounts, mount);
        }
    }
}
