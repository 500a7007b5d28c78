//! Which member an instance is, so that a mistyped `--name` or `--mount` costs nothing.
//!
//! It is a mount point's files that go out of date. So the record of what they miss goes with them
//! to another name, and goes on for a while when their instance starts with another folder.

use std::time::Duration;

use redistinto_proto::{Code, Error, link::v2::Hello};
use redistinto_store::Database;
use tracing::warn;

use super::{Membership, instance::Instance, member::State};
use crate::model::{Change, MemberId, Missed, TICK};

/// How long a former mount point can come back. Recording slows writes, and a lost disk never does.
const FORMER_MOUNTS_LAST: Duration = Duration::from_secs(600);
const MAX_FORMER_MOUNTS: usize = 8;

/// How many forgotten names, and mount points, are remembered.
const MAX_FORGOTTEN: usize = 1024;

fn remember<T>(forgotten: &mut Vec<T>, newest: T) {
    if forgotten.len() == MAX_FORGOTTEN {
        forgotten.remove(0);
    }
    forgotten.push(newest);
}

impl Membership {
    /// The instance that has this mount point under another name.
    pub(super) fn other_owner(&self, hello: &Hello) -> Option<(MemberId, &Instance)> {
        let has_it = |(id, instance): &(MemberId, &Instance)| match self[*id].is_replicated {
            true => instance.copy.mount == Some(hello.mount),
            false => self.roster.mounts.get(id) == Some(&hello.mount),
        };
        if self.named(&hello.name).as_ref().is_ok_and(has_it) {
            return None;
        }
        self.instances().find(has_it)
    }

    /// The member that an instance belongs to, or now joins. While a mount point's owner is
    /// attached, the instance can only have a copy, which counts as a new folder.
    pub fn recognise(&mut self, hello: &Hello) -> Result<MemberId, Error> {
        let (name, named) = (&hello.name, self.named(&hello.name).ok());
        if let Some((id, owner)) = self.other_owner(hello).filter(|it| it.1.process.is_none()) {
            return self.rename(id, owner.name.clone(), hello).map(|()| id);
        } else if let Some((id, _)) = named {
            self.end_replication(id);
            return Ok(id);
        }
        // A founder that was retired comes back to its shard.
        match (self.roster.members.get(name), &*hello.replica_of) {
            (Some(&id), other) if self.shard_of(other).is_some_and(|it| it != id) => {
                Err(Code::Busy.error(format!(
                    "{name} is the name of a shard, so it cannot join that of {other}; give it another --name"
                )))
            }
            (Some(&id), _) => self.add_copy(id, name),
            (None, "") => self.enrol(name),
            (None, other) => match self.shard_of(other) {
                Some(id) => self.add_copy(id, name),
                None => Err(Code::Unreachable.error(format!(
                    "--replica-of names {other:?}, but no instance is called so; {name} waits for one"
                ))),
            },
        }
    }

    /// The member that has an instance of this name, or the name itself.
    pub fn shard_of(&self, name: &str) -> Option<MemberId> {
        let named = self.named(name).ok().map(|(id, _)| id);
        named.or_else(|| self.roster.members.get(name).copied())
    }

    fn rename(&mut self, id: MemberId, old: String, hello: &Hello) -> Result<(), Error> {
        let (new, is_replicated) = (&hello.name, self[id].is_replicated);
        if self.named(new).is_ok() || self.shard_of(new).is_some_and(|other| other != id) {
            return Err(Code::Busy.error(format!(
                "this mount point has the values of instance {old}, not of {new}; check --mount \
                 and --name"
            )));
        } else if hello.replica_of == old
            || !hello.replica_of.is_empty() && self.shard_of(&hello.replica_of) != Some(id)
        {
            return Err(Code::Busy.error(format!(
                "this mount point has the values of instance {old}, and a new replica needs an \
                 empty one; check --mount and --replica-of"
            )));
        }
        warn!("instance {old} is now called {new}, since that has its mount point");
        self.edit_named(id, &old).name.clone_from(new);
        if is_replicated {
            self.save_copies(id);
        } else {
            self.edit(id).name.clone_from(new);
            self.roster.members.remove(&old);
            self.roster.members.insert(new.clone(), id);
            self.save_roster();
        }
        Ok(())
    }

    fn enrol(&mut self, name: &str) -> Result<MemberId, Error> {
        let id = self.unused_id().ok_or_else(|| {
            Code::Busy.error("the cluster has 256 shards; retire one with `admin forget`")
        })?;
        self.insert(id, name.into(), State::Down);
        self.begin_record(id);
        let forgotten = &mut self.roster.forgotten;
        if forgotten.extract_if(.., |old| old == name).count() > 0 {
            self.missed.add(id, Missed::Unknown, &mut self.journal);
        }
        self.roster.members.insert(name.into(), id);
        self.save_roster();
        Ok(id)
    }

    /// Starts the record of a new id, under which a crash may have left an earlier one.
    fn begin_record(&mut self, id: MemberId) {
        self.missed.begin(id);
        self.journal.push(Change::CaughtUp(id));
    }

    /// Notes the mount point that an absent member returns with, and all that its files missed.
    pub(super) fn note_mount(&mut self, id: MemberId, mount: u64) {
        let left = self.roster.mounts.get(&id).copied();
        if left == Some(mount) {
            return;
        }
        self.missed.begin(id);
        let inherited = self.missed.get(id).cloned().unwrap_or_default();
        if let Some(left) = left {
            warn!(
                instance = self[id].name,
                "it has another mount point; started with the one before within \
                 {FORMER_MOUNTS_LAST:?}, it gets that one's keys back"
            );
            self.keep_recording(left, inherited.clone());
            self.roster.mounts.remove(&id);
            self.save_roster();
        }
        let former = (self.roster.former_mounts()).find(|id| self.roster.mounts[id] == mount);
        let forgotten = &mut self.roster.forgotten_mounts;
        let missed = match former {
            _ if forgotten.extract_if(.., |old| *old == mount).count() > 0 => Some(Missed::Unknown),
            Some(former) => self.missed.get(former).cloned(),
            // It may be a copy of the member's files, or it may be somebody else's.
            None => (inherited == Missed::Flush
                || Database::all().any(|it| inherited.has_flush_of(it)))
            .then_some(Missed::Unknown),
        };
        if let Some(missed) = missed {
            self.missed.end(id, &mut self.journal);
            self.missed.begin(id);
            self.missed.add(id, missed, &mut self.journal);
        }
        self.roster.mounts.insert(id, mount);
        self.roster.mounts.retain(|other, _| Some(*other) != former);
        self.save_roster();
        (former.into_iter()).for_each(|former| _ = self.missed.end(former, &mut self.journal));
        self.edit(id).awaits_journal = self.journal.length();
    }

    fn keep_recording(&mut self, mount: u64, missed: Missed) {
        if self.roster.former_mounts().count() >= MAX_FORMER_MOUNTS {
            self.forget_former_mounts();
        }
        let Some(id) = self.unused_id() else {
            return remember(&mut self.roster.forgotten_mounts, mount);
        };
        self.begin_record(id);
        self.missed.add(id, missed, &mut self.journal);
        self.roster.mounts.insert(id, mount);
        self.since_mount_left = 0;
    }

    /// Former mount points give up their ids if there is no other.
    fn unused_id(&mut self) -> Option<MemberId> {
        if self.roster.mounts.len() > u8::MAX.into() {
            self.forget_former_mounts();
        }
        let mut ids = (0..=u8::MAX).map(MemberId);
        ids.find(|id| self.get(*id).is_none() && !self.roster.mounts.contains_key(id))
    }

    pub(super) fn age_former_mounts(&mut self) {
        self.since_mount_left = self.since_mount_left.saturating_add(1);
        if TICK * self.since_mount_left == FORMER_MOUNTS_LAST {
            self.forget_former_mounts();
        }
    }

    fn forget_former_mounts(&mut self) {
        for id in Vec::from_iter(self.roster.former_mounts()) {
            self.forget(id);
            self.save_roster();
            self.missed.end(id, &mut self.journal);
        }
    }

    /// Its files are set aside if it ever returns, under this name or another.
    pub(super) fn forget(&mut self, id: MemberId) {
        let (instance, mount) = (
            self.get(id).map(|it| it.primary()),
            self.roster.mounts.get(&id),
        );
        let mount = mount.copied().or(instance.and_then(|it| it.copy.mount));
        self.remember_as_forgotten(instance.map(|it| it.name.clone()), mount);
        self.roster.mounts.remove(&id);
    }

    /// Whether it runs on a mount point that was drained or forgotten.
    pub fn has_retired_mount(&self, instance: &Instance) -> bool {
        (instance.process()).is_some_and(|it| self.roster.forgotten_mounts.contains(&it.mount))
    }

    pub(super) fn remember_as_forgotten(&mut self, name: Option<String>, mount: Option<u64>) {
        (name.into_iter()).for_each(|name| remember(&mut self.roster.forgotten, name));
        (mount.into_iter()).for_each(|mount| remember(&mut self.roster.forgotten_mounts, mount));
    }
}
