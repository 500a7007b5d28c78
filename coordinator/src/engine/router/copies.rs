//! Copies of a key that are not its value, or may not be: how they are told apart and removed.

use redistinto_proto::{
    Code, Error,
    wire::{Action, Answer, Effect, Instruction, Op, Traits, UNDUMPED},
};
use redistinto_store::Database;

use super::Router;
use crate::{
    engine::{
        conflicts::Version,
        directory::Slot,
        links::Purpose,
        membership::{Member, Subject},
    },
    model::{Command, Fingerprint, MemberId, Missed, SessionId},
};

impl Router {
    /// Makes sure that a member's copy of a key never comes back, whatever crashes.
    pub(in crate::engine) fn supersede(&mut self, member: MemberId, key: Fingerprint, name: &[u8]) {
        if self.membership.get(member).is_some() {
            self.membership.note_outdated(member, key);
            self.tell(member, Instruction::Discard(name));
        }
    }

    /// Ends a key's conflict. Every copy goes, except the `winner`'s.
    pub(super) fn supersede_all(&mut self, key: Fingerprint, winner: Option<MemberId>) {
        let Some(conflict) = self.conflicts.close(key) else {
            return;
        };
        for copy in conflict.copies.iter().filter(|c| Some(c.member) != winner) {
            self.supersede(copy.member, key, &conflict.name);
        }
        self.gates.note_change();
    }

    /// Sends an operation whose answer nobody needs.
    pub(in crate::engine) fn tell(&mut self, member: MemberId, instruction: Instruction) {
        (self.links).send(member, &instruction, Purpose::Question, None);
    }

    /// Turns what the directory has of a key into one copy in a conflict.
    pub(in crate::engine) fn open_conflict(&mut self, key: Fingerprint, name: &[u8], slot: Slot) {
        if slot.is_present() {
            (self.conflicts).add_copy(key, name, slot.member(), slot.size());
        }
        self.directory.remove(key);
    }

    pub(super) fn is_out_of_reach(&self, key: Fingerprint) -> bool {
        let is_down = |slot: Slot| !self.membership[slot.member()].is_up();
        self.directory.get(key).is_some_and(is_down) || self.conflicts.get(key).is_some()
    }

    pub(super) fn inaccessible(&self, key: Fingerprint, slot: Option<Slot>) -> Error {
        if let Some(slot) = slot {
            return self.membership[slot.member()].inaccessible();
        }
        let copies = self.conflicts.get(key).into_iter().flat_map(|c| &c.copies);
        let names = Vec::from_iter(copies.map(|copy| self.membership[copy.member].name()));
        Code::KeyInaccessible.error(format!(
            "instances {} each have a copy of this key, and they cannot be compared while one is \
             down or its disk fails; start or mend that one, or write the key afresh",
            names.join(" and ")
        ))
    }

    /// In one request with the write that takes its key elsewhere, a command cannot wait to see
    /// whether that is refused. So the instance is told not to take the key for missing.
    /// Tells whether it has deleted the value that was out of reach.
    pub(super) fn follow_relocation(
        &mut self,
        command: &Command,
        traits: Traits,
        to: MemberId,
    ) -> bool {
        if self.conflicts.get(command.key).is_none() {
            return false;
        }
        if traits.needs_old_value {
            // The instance's own copy must not pass for what that write left.
            self.tell(
                to,
                Instruction::Op(Op::new(&command.stored_key(), Action::Require)),
            );
        } else if command.op.action == Action::Delete {
            self.supersede_all(command.key, Some(to));
            return true;
        }
        false
    }

    /// A write to a key in conflict is answered, or lost. If it was `decisive`, it is the value.
    pub(super) fn conclude_write(
        &mut self,
        member: MemberId,
        key: Fingerprint,
        effect: Option<Effect>,
        decisive: bool,
    ) {
        let Some(name) = self.conflicts.get(key).map(|c| c.name.clone()) else {
            return;
        };
        if decisive {
            return self.supersede_all(key, Some(member));
        }
        // What a lost write may have left is compared when its instance returns.
        match effect.map(|effect| effect.size) {
            Some(Some(size)) => self.conflicts.add_copy(key, &name, member, size),
            Some(None) => _ = self.conflicts.remove_copy(key, member),
            None => {}
        }
        self.directory.remove(key);
        self.compare(key);
        self.gates.note_change();
    }

    /// A value has left an instance by itself. Tells whether it was its key's value.
    pub(in crate::engine) fn lose(&mut self, member: MemberId, key: Fingerprint) -> bool {
        self.gates.lose_copy(key, member);
        let slot = (self.directory.get(key)).filter(|slot| slot.member() == member);
        if slot.is_some() {
            self.directory.remove(key);
            (self.invalidation).changed(key, Some(member), &mut self.sessions);
        }
        let had_one = self.lose_copy(key, member) || slot.is_some();
        // A record would delete what a write on its way leaves. None is needed then, since the
        // member runs that write before its farewell, which removes the old file.
        let is_being_written = slot.is_some_and(|slot| slot.is_being_written());
        // It may stop before it removes the file, and its record covers only keys that it has.
        if had_one && !is_being_written && self.membership[member].is_leaving() {
            self.membership.note_outdated(member, key);
        }
        slot.is_some()
    }

    /// Tells the holder of a stored key's lock that the value has gone.
    pub(in crate::engine) fn note_replaced(&mut self, key: &[u8]) {
        if let (Database::ZERO, name) = Database::split(key) {
            self.scripts.value_replaced(name);
        }
    }

    /// Tells whether the member had a copy in a conflict.
    #[inline]
    pub(in crate::engine) fn lose_copy(&mut self, key: Fingerprint, member: MemberId) -> bool {
        let had_one = !self.conflicts.is_empty() && self.conflicts.remove_copy(key, member);
        if had_one {
            self.compare(key);
        }
        had_one
    }

    /// Decides a conflict, or asks for the versions that are missing if all can be had.
    pub(in crate::engine) fn compare(&mut self, key: Fingerprint) {
        let is_being_written = self.directory.get(key).is_some();
        let Some(conflict) = self.conflicts.get(key).filter(|_| !is_being_written) else {
            return;
        };
        // One that is about to give up all its values cannot win.
        let is_trusted = |id| self.membership.missed(id) != Some(&Missed::Unknown);
        if conflict.is_decided() {
            let latest = conflict.latest();
            if conflict.copies.len() > 1 && !latest.is_some_and(|copy| is_trusted(copy.member)) {
                return;
            }
            self.supersede_all(key, latest.map(|copy| copy.member));
            if let Some(copy) = latest {
                self.directory.insert(key, copy.member, copy.size, false);
            }
            return self.invalidation.changed(key, None, &mut self.sessions);
        }
        let unknown = conflict
            .copies
            .iter()
            .filter(|c| c.version == Version::Unknown);
        let unknown = Vec::from_iter(unknown.map(|copy| copy.member));
        if (unknown.iter()).all(|id| self.links.is_loaded(*id) && is_trusted(*id)) {
            (unknown.into_iter()).for_each(|member| self.ask_version(member, key, false));
        }
    }

    fn ask_version(&mut self, member: MemberId, key: Fingerprint, syncs: bool) {
        let Some(conflict) = self.conflicts.get(key) else {
            return;
        };
        let op = Op::new(
            &conflict.name,
            if syncs { Action::Store } else { Action::Stamp },
        );
        let conflict = conflict.number;
        let purpose = Purpose::Version {
            key,
            conflict,
            syncs,
        };
        if self.links.send(member, &Instruction::Op(op), purpose, None) {
            self.conflicts.begin_question(key, member);
        }
    }

    pub(super) fn take_version(
        &mut self,
        member: MemberId,
        key: Fingerprint,
        conflict: u32,
        synced: bool,
        answer: &Answer,
    ) {
        if !self.conflicts.end_question(key, member, conflict) {
            return;
        }
        match (answer, synced) {
            // The loser's file may be the only one, so a copy in memory is synced before it wins.
            (Answer::Number(UNDUMPED), false) => return self.ask_version(member, key, true),
            (Answer::Missing, _) | (Answer::Number(0), true) => {
                self.conflicts.remove_copy(key, member);
            }
            (&Answer::Number(version), _) => {
                let version = if synced { UNDUMPED } else { version };
                self.conflicts
                    .set_version(key, member, Version::Known(version));
            }
            _ => {
                self.conflicts.set_version(key, member, Version::Unknown);
                self.conflicts.postpone(key);
                return self.gates.note_change();
            }
        }
        if self.conflicts.get(key).is_some_and(|c| c.is_decided()) {
            self.compare(key);
        }
    }

    /// Every instance is asked, because one that had the key earlier may still have its old file.
    /// One that is absent is noted as having missed the key.
    pub(super) fn store(
        &mut self,
        session: SessionId,
        command: &Command,
        holder: Option<MemberId>,
    ) {
        let (key, has_value) = (command.key, holder.is_some());
        if has_value && self.conflicts.get(key).is_none() {
            self.membership.note_write(key, holder);
        }
        let (others, stored) = (self.membership.ids(Member::is_up), command.stored_key());
        let ticket = self.sessions.reserve(session, others.len() as u32 + 1, 0);
        // The holder's goes first, since it may follow a `Require`.
        if let Some(holder) = holder {
            let store = Instruction::Op(command.on(&stored));
            (self.links).send(holder, &store, Purpose::Store(key), Some(ticket));
        }
        for member in others.into_iter().filter(|id| Some(*id) != holder) {
            let (unlink, purpose) = (
                Instruction::Unlink(&stored),
                Purpose::Unlink { key, has_value },
            );
            self.links.send(member, &unlink, purpose, Some(ticket));
        }
        self.complete(ticket, Answer::Number(0), Subject::Write(key));
    }

    /// An instance that could not remove its old file does not fail the STORE, if it can be noted
    /// as having missed the key. That is not so once the key may be its own again.
    pub(super) fn was_unlinked(
        &mut self,
        member: MemberId,
        key: Fingerprint,
        has_value: bool,
        answer: Answer,
    ) -> Answer {
        if has_value && matches!(answer, Answer::Failed(_)) {
            if (self.directory.get(key)).is_some_and(|slot| slot.member() == member)
                || self.conflicts.has_copy(key, member)
                || self.gates.move_of(key).is_some()
            {
                return answer;
            }
            self.membership.note_outdated(member, key);
        }
        Answer::Number(0)
    }
}
