//! The copies of a replicated member: which there are, which are in sync, and which is the primary.
//! Every change to those is saved with the roster.

use redistinto_proto::{Code, Error, wire::Position};
use tracing::{info, warn};

use super::{Membership, instance::Instance, member::Member};
use crate::{
    model::{CopyRecord, MemberId, ShardRecord},
    settings::Settings,
};

impl Membership {
    /// Gives a member a new replica. It has to wait unless there is a primary to copy.
    pub(super) fn add_copy(&mut self, id: MemberId, name: &str) -> Result<MemberId, Error> {
        let shard = self[id].name();
        if !self[id].is_up() || self[id].is_draining() {
            return Err(Code::Unreachable.error(format!(
                "{name} is to be a replica in shard {shard}, and waits for that to be up"
            )));
        } else if self[id].instances.len() == Settings::MAX_COPIES {
            return Err(Code::Busy.error(format!(
                "shard {shard} has {} copies already; retire one with `admin drain` or `admin forget`",
                Settings::MAX_COPIES
            )));
        }
        let instance = Instance::new(name.into(), CopyRecord::default(), &self.config);
        let (mount, member) = (self.roster.mounts.remove(&id), self.edit(id));
        if !std::mem::replace(&mut member.is_replicated, true) {
            member.instances[0].copy.mount = mount;
        }
        member.instances.push(instance);
        self.save_copies(id);
        Ok(id)
    }

    /// A founder that returns alone to its shard is an instance like any other again.
    pub(super) fn end_replication(&mut self, id: MemberId) {
        let member = self.edit(id);
        if member.is_replicated
            && member.instances.len() == 1
            && member.primary().name == member.name
        {
            member.is_replicated = false;
            let mount = member.primary().copy.mount;
            self.roster.mounts.extend(mount.map(|mount| (id, mount)));
            self.roster.shards.remove(&id);
            self.save_roster();
        }
    }

    /// Removes a copy that is not attached, and is not the last in sync.
    pub fn remove_copy(&mut self, id: MemberId, name: &str) {
        let gone = self
            .edit(id)
            .instances
            .extract_if(.., |it| it.name == name)
            .next();
        if let Some(gone) = gone.filter(|it| it.copy.mount.is_some()) {
            info!(instance = name, "instance is retired");
            self.remember_as_forgotten(Some(gone.name), gone.copy.mount);
        }
        self.save_fewer_copies(id);
    }

    pub fn join_set(&mut self, id: MemberId, name: &str) {
        info!(instance = name, shard = self[id].name, "replica is in sync");
        self.edit_named(id, name).copy.in_sync = true;
        self.save_copies(id);
        self.edit_named(id, name).joined_at = self.journal.length();
    }

    /// Takes a replica out of the set of copies in sync, if it is there.
    pub fn leave_set(&mut self, id: MemberId, name: &str, reason: &str) {
        if std::mem::take(&mut self.edit_named(id, name).copy.in_sync) {
            warn!(
                instance = name,
                shard = self[id].name,
                "replica is not in sync: {reason}"
            );
            self.save_fewer_copies(id);
        }
    }

    /// The mount point that a copy runs on is the one for the shard's values from now on. Its last
    /// one can be `overwritten` too, should it return.
    pub fn adopt_mount(&mut self, id: MemberId, name: &str, overwritten: bool) {
        let instance = self.edit_named(id, name);
        instance.copy.former_mount = instance.copy.mount.filter(|_| overwritten);
        let mount = instance.process().map(|process| process.mount);
        instance.copy.mount = mount;
        self.roster.forgotten_mounts.retain(|it| Some(*it) != mount);
        self.save_fewer_copies(id);
    }

    pub fn make_primary(&mut self, id: MemberId, name: &str) {
        let instances = &mut self.edit(id).instances;
        if let Some(index @ 1..) = instances.iter().position(|it| it.name == name) {
            instances.swap(0, index);
            self.save_copies(id);
        }
        (self.edit(id).instances[0].process.iter_mut()).for_each(|it| it.has_led = true);
        // A scan's cursor means nothing to another instance.
        self.review(true);
    }

    pub fn set_forced(&mut self, id: MemberId, is_forced: bool) {
        self.edit(id).is_forced = is_forced;
    }

    /// Makes the primary the only copy in sync, whatever it has.
    pub fn trust_primary(&mut self, id: MemberId) {
        for (index, instance) in self.edit(id).instances.iter_mut().enumerate() {
            instance.copy.in_sync = index == 0;
        }
        let name = self[id].primary().name.clone();
        self.adopt_mount(id, &name, false);
    }

    /// The primary starts from what it had on disk, which another copy may be ahead of.
    pub fn note_restart(&mut self, id: MemberId, Position { term, number }: Position) {
        let instances = &mut self.edit(id).instances;
        let mut is_news = instances[0].copy.restarted_at.take().is_some();
        for Instance { copy, .. } in &mut instances[1..] {
            if copy.restarted_at.is_none_or(|it| (term, number) < it) {
                (copy.restarted_at, is_news) = (Some((term, number)), true);
            }
        }
        if is_news {
            self.save_fewer_copies(id);
        }
    }

    /// The copy has nothing that its shard has lost, and may be overwritten once that is saved.
    pub fn forget_restarts(&mut self, id: MemberId, name: &str) {
        if self.edit_named(id, name).copy.restarted_at.take().is_some() {
            self.save_fewer_copies(id);
        }
    }

    pub(super) fn save_copies(&mut self, id: MemberId) {
        let copies = self[id].instances.iter();
        let record = ShardRecord {
            primary: self[id].primary().name.clone(),
            copies: copies.map(|it| (it.name.clone(), it.copy)).collect(),
        };
        self.roster.shards.insert(id, record);
        self.save_roster();
        self.changed = true;
    }

    fn save_fewer_copies(&mut self, id: MemberId) {
        self.save_copies(id);
        self.edit(id).copies_await_journal = self.journal.length();
    }

    /// Whether a restart of the coordinator would trust no copy that has left the set.
    #[inline]
    pub fn has_saved_copies(&self, id: MemberId) -> bool {
        self.journal.has_saved(self[id].copies_await_journal)
    }

    pub(super) fn is_in_sync(&self, instance: &Instance) -> bool {
        instance.copy.in_sync && self.journal.has_saved(instance.joined_at)
    }

    /// Those that run.
    pub fn copies_in_sync(&self, member: &Member) -> usize {
        let counts = |it: &&Instance| it.process.is_some() && self.is_in_sync(it);
        member.instances.iter().filter(counts).count()
    }

    /// Why a member that is up may not be written to, if `--min-copies` forbids it.
    #[inline]
    pub fn lack_of_copies(&self, member: &Member) -> Option<Error> {
        let needed = Some(self.config.min_copies).filter(|needed| *needed > 1)?;
        let copies = self.copies_in_sync(member);
        (copies < needed).then(|| {
            Code::TooFewCopies.error(format!(
                "shard {} has {copies} of the {needed} copies in sync that --min-copies asks for; \
                 start its replicas, or add one with --replica-of",
                member.name
            ))
        })
    }
}
