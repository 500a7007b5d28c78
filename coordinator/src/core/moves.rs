//! The steps by which a drain moves keys between instances while clients go on.

use bytes::Bytes;
use redistinto_proto::{
    Code, Error,
    link::to_instance::Kind,
    wire::{Action, Answer, Condition, Effect, Expiry, Op, SetOptions, Value},
};

use super::{
    Core, Departure, Fingerprint, MemberId, SessionId,
    directory::{Flag, Slot},
    link::Purpose,
    members::Standing,
};

impl Core {
    /// Stops placing new keys on an instance.
    pub fn begin_drain(&mut self, name: &str) -> Result<MemberId, Error> {
        let id = self.members.named(name)?;
        if !self.members[id].is_up() {
            return Err(self.members[id].inaccessible());
        }
        if self.placement.live().all(|live| live == id) {
            return Err(Code::NoInstances.error(format!(
                "no other instance is up to take the keys of {name}; start one first"
            )));
        }
        self.members[id].draining = true;
        self.review_lineup();
        Ok(id)
    }

    /// Puts an instance whose drain failed back into the rotation.
    pub fn abandon_drain(&mut self, id: MemberId) {
        self.thaw();
        if self.members.get(id).is_some() {
            self.members[id].draining = false;
            self.review_lineup();
        }
    }

    /// Holds back writes to as many of `keys` as fit in about `bytes`, and takes those from the
    /// list. A listed key that the directory has elsewhere is a stale copy, and is dropped.
    pub fn freeze(&mut self, from: MemberId, keys: &mut Vec<Bytes>, mut bytes: u64) -> Vec<Bytes> {
        let mut frozen = Vec::new();
        while bytes > 0
            && let Some(name) = keys.pop()
        {
            let key = self.fingerprinter.of(&name);
            match self.directory.get(key).filter(|slot| slot.member == from) {
                Some(slot) => {
                    bytes = bytes.saturating_sub(slot.size());
                    self.moving.insert(key);
                    frozen.push(name);
                }
                None => self.discard(from, &name),
            }
        }
        frozen
    }

    pub fn thaw(&mut self) {
        self.moving.clear();
        self.unpark();
    }

    /// Copies a frozen key's value to the emptiest instance that has room and has not `refused` it.
    /// The answer is 1 if the copy is there, and the directory then points to it.
    pub fn copy(
        &mut self,
        session: SessionId,
        name: &[u8],
        value: &Value,
        refused: &[MemberId],
    ) -> Option<MemberId> {
        let others = self.placement.live().filter(|id| !refused.contains(id));
        let entries = self.config.entries_for(value.data.len() as u64);
        let target = others.max_by_key(|id| self.members[*id].free_entries());
        let target = target.filter(|id| self.members[*id].free_entries() >= entries)?;
        // Counted at once, so that one slice spreads out. The next answer corrects it.
        self.members[target].usage.free_entries -= entries;
        let options = SetOptions {
            condition: Condition::IfRoom,
            expiry: value.deadline.map_or(Expiry::Never, Expiry::At),
            pin: value.pinned,
            ..SetOptions::default()
        };
        let ticket = self.sessions.reserve(session, 1, 0);
        let purpose = Purpose::Move(self.fingerprinter.of(name));
        self.send(
            target,
            &Op::new(name, Action::Set(&value.data, options)),
            purpose,
            Some(ticket),
        );
        Some(target)
    }

    pub(super) fn was_copied(
        &mut self,
        target: MemberId,
        key: Fingerprint,
        answer: &Answer,
        effect: Effect,
    ) {
        if let (Answer::Number(1), Some(size)) = (answer, effect.size) {
            self.point_to(target, key, size).set(Flag::Copied, true);
        }
    }

    /// Ends a key's move: the copy at `loser` goes, and the one at `keeper` is the value.
    pub fn keep(&mut self, name: &[u8], keeper: MemberId, loser: MemberId) {
        let key = self.fingerprinter.of(name);
        if let Some(slot) = self.directory.get(key).filter(|slot| slot.member == loser)
            && self.members.get(keeper).is_some()
        {
            self.point_to(keeper, key, slot.size());
        }
        self.directory
            .update(key, |slot| slot.set(Flag::Copied, false));
        self.discard(loser, name);
    }

    fn point_to(&mut self, member: MemberId, key: Fingerprint, size: u64) -> &mut Slot {
        // That instance may be down, and the cache holds no key of one that is.
        self.cache.remove(key);
        let slot = self.directory.place(key, member);
        slot.set_size(size);
        slot.set(Flag::Present, true);
        slot.set(Flag::Written, true);
        slot
    }

    /// Takes an instance out of service if it has no key left. Gives its attachment if so.
    pub fn withdraw_if_empty(&mut self, id: MemberId) -> Option<u64> {
        if !self.members.get(id)?.is_up() {
            return None;
        }
        if self.members[id].usage.keys == 0 {
            self.directory.clear(id);
        }
        if self.directory.keys_on(id) > 0 {
            return None;
        }
        self.members[id].standing = Standing::Leaving;
        self.review_lineup();
        self.members.link(id).map(|link| link.attachment)
    }

    /// Tells an instance to stop, whatever it has yet to answer.
    pub fn dismiss(&mut self, attachment: u64) {
        let member = self.members.attached(attachment);
        if let Some(link) = member.and_then(|id| self.members.link(id)) {
            link.send_control(Kind::Retire(true));
        }
    }

    pub fn is_attached(&self, attachment: u64) -> bool {
        self.members.attached(attachment).is_some()
    }

    /// Removes a drained instance from the cluster.
    pub fn retire(&mut self, id: MemberId) {
        if self.members.get(id).is_some_and(|member| member.draining) {
            self.depart(id, Departure::Left);
            self.remove_member(id);
        }
    }
}
