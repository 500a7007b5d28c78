//! What the router knows of members, and what it drops when one goes.

use redistinto_proto::{
    Code, Error, v1,
    wire::{Answer, Instruction, Op},
};
use redistinto_store::Database;

use super::Router;
use crate::{
    engine::{
        gates::Wait,
        links::{Purpose, Step},
        membership::{Instance, Member, State, Subject},
        placement::Choice,
    },
    model::{MemberId, SessionId, Ticket, no_instances},
};

impl Router {
    /// Keeps the rotation to the members that may be given new keys.
    #[inline]
    pub(in crate::engine) fn review_placement(&mut self) {
        if let Some(open) = self.membership.take_open_to_new_keys() {
            self.placement.set_live(open);
            self.gates.note_change();
        }
    }

    #[inline]
    pub(super) fn choose_place(&self, key: &[u8]) -> Option<Choice> {
        self.placement.choose(key, |id| self.free_entries(id))
    }

    #[inline]
    pub(super) fn place(&mut self, key: &[u8]) -> Result<MemberId, Error> {
        self.review_placement();
        match self.choose_place(key) {
            Some(choice) => Ok(self.placement.take(choice)),
            None => Err(self.membership.no_place().unwrap_or_else(no_instances)),
        }
    }

    /// A member's free entries, less those that new keys on their way may take.
    pub(in crate::engine) fn free_entries(&self, id: MemberId) -> u64 {
        let promised = self.links.outstanding(id).new_entries;
        self.membership[id]
            .usage()
            .free_entries
            .saturating_sub(promised)
    }

    /// Whether a write that the member has not answered may replace a value.
    #[inline]
    pub(super) fn may_replace(&self, id: MemberId) -> bool {
        let member = &self.membership[id];
        (self.links).may_replace(id, member.usage(), member.affordable_entries())
    }

    /// Whether a member has too much to answer, or is leaving and has yet to say what it has.
    pub(super) fn is_busy(&self, id: MemberId) -> bool {
        let outstanding = self.links.outstanding(id);
        self.links.is_backed_up(id)
            || !self.membership[id].is_up() && outstanding.writes + outstanding.flushes > 0
    }

    /// Takes a member out of service. It still answers what it was asked.
    pub(in crate::engine) fn withdraw(&mut self, id: MemberId) {
        self.membership.set_state(id, State::Leaving);
        self.links.set_in_service(id, false);
        self.invalidate_member(id);
    }

    /// The member's values have gone out of reach, so nothing that is known of them holds.
    pub(in crate::engine) fn invalidate_member(&mut self, id: MemberId) {
        self.invalidation.all_may_change(&mut self.sessions);
        self.spoil_watches_on(id);
        self.gates.note_change();
    }

    pub(in crate::engine) fn spoil_watches_on(&mut self, id: MemberId) {
        let is_there = |key| (self.directory.get(key)).is_some_and(|slot| slot.member() == id);
        self.invalidation.watches.spoil_if(None, is_there);
    }

    /// The member, which is not up, has none of its values any more, or none in `only` one database.
    pub(in crate::engine) fn drop_keys(&mut self, only: Option<Database>, id: MemberId) {
        let is_there = |key| (self.directory.get(key)).is_some_and(|slot| slot.member() == id);
        (self.invalidation.watches).spoil_if(None, |key| key.is_in(only) && is_there(key));
        self.gates.lose_copies(id);
        self.forget_keys(only, id);
    }

    pub(super) fn forget_keys(&mut self, only: Option<Database>, id: MemberId) {
        self.directory.clear(only, id);
        for key in self
            .conflicts
            .keys_on(id)
            .into_iter()
            .filter(|key| key.is_in(only))
        {
            self.lose_copy(key, id);
        }
    }

    /// Removes a member that is not attached, and all that names it. Gives how many keys it had.
    pub(in crate::engine) fn retire(&mut self, id: MemberId, forgotten: bool) -> u64 {
        let keys = self.directory.keys_on(id);
        self.drop_keys(None, id);
        self.membership.remove(id, forgotten);
        self.explanations.forget_victims(id);
        self.review_placement();
        keys
    }

    /// Retires an instance that is down, and answers with how many keys went with it. If it ever
    /// returns, its files are set aside.
    pub fn forget(&mut self, session: SessionId, name: &str) -> Result<(), Error> {
        let (id, instance) = self.membership.named(name)?;
        let others = self.membership[id].instances().iter();
        let others = Vec::from_iter(others.filter(|other| other.name() != name));
        let has_the_values =
            |it: &&Instance| it.copy().in_sync && (it.process().is_none() || it.has_its_mount());
        let keys = if instance.attachment().is_some() {
            return Err(Code::Busy.error(format!(
                "instance {name} is running; retire it with `admin drain {name}`, or stop it first"
            )));
        } else if others.is_empty() {
            self.retire(id, true)
        } else if others.iter().any(has_the_values) {
            self.membership.remove_copy(id, name);
            0
        } else {
            return Err(Code::Busy.error(format!(
                "{name} is its shard's only copy in sync; first go on with another, by `admin \
                 promote --force {0}`, or forget the others to give up the shard's keys",
                others[0].name()
            )));
        };
        self.answer_now(session, Answer::Number(keys as i64), Subject::Roster);
        Ok(())
    }

    /// Asks a member's primary about its whole store.
    pub(in crate::engine) fn ask(
        &mut self,
        id: MemberId,
        question: &Instruction,
        ticket: Ticket,
    ) -> Result<(), Error> {
        if !self.membership[id].is_up() {
            return Err(self.membership[id].inaccessible());
        }
        (self.links).send(id, question, Purpose::Question, Some(ticket));
        Ok(())
    }

    /// Sends one step of a task. False if the member is not attached.
    pub(in crate::engine) fn send_step(&mut self, to: MemberId, op: Op, step: Step) -> bool {
        (self.links).send(to, &Instruction::Op(op), Purpose::Task(step), None)
    }

    /// The instances in name order.
    pub fn instances(&self) -> Vec<v1::Instance> {
        Vec::from_iter(self.members().into_iter().filter_map(|it| it.instance))
    }

    pub fn members(&self) -> Vec<v1::Member> {
        self.membership.describe(self.now.unix_millis)
    }

    /// Why a write of a new key would be refused now.
    pub fn check_ready(&mut self) -> Result<(), Error> {
        self.review_placement();
        let refusal = self
            .membership
            .no_place()
            .filter(|_| self.placement.is_empty());
        refusal.map_or(Ok(()), Err)
    }

    /// How many replicas have every write that was acknowledged, in the shard that has the fewest.
    pub fn replicas_in_sync(&self) -> usize {
        let up = self.membership.iter().filter(|(_, member)| member.is_up());
        let copies = up.map(|(_, member)| self.membership.copies_in_sync(member));
        copies.min().unwrap_or(0).saturating_sub(1)
    }

    /// Has the session woken at the next tick, or at any change before.
    pub fn wake_soon(&mut self, session: SessionId) {
        self.gates.wait(session, Wait::Change);
    }

    pub fn wake(&mut self, session: SessionId) {
        self.sessions.wake(session);
    }

    pub fn check_instance(&self, name: &str) -> Result<(), Error> {
        self.membership.named(name).map(drop)
    }

    fn holder(&self, key: &[u8]) -> Option<&Member> {
        let slot = self.directory.get(self.fingerprinter.of(key))?;
        Some(&self.membership[slot.member()])
    }

    /// The name of the member that has a key, be it up or down.
    pub fn instance_of(&self, key: &[u8]) -> Option<String> {
        self.holder(key).map(|member| member.name().into())
    }

    /// Whether an instance, up or down, has a value for a key.
    pub fn is_placed(&self, key: &[u8]) -> bool {
        self.holder(key).is_some()
    }

    /// Whether a live instance has a value for a key.
    pub fn is_reachable(&self, key: &[u8]) -> bool {
        self.holder(key).is_some_and(Member::is_up)
    }

    /// Where a key is and in what state that instance is, or else where a write would put it.
    pub fn whereabouts(&mut self, key: &[u8]) -> v1::KeyStatus {
        self.review_placement();
        let holder = self.holder(key);
        let choice = self.choose_place(key).filter(|_| !self.is_reachable(key));
        v1::KeyStatus {
            instance: holder.map(|member| member.name().into()),
            instance_state: holder.map(|member| if member.is_up() { "up" } else { "down" }.into()),
            would_place_on: choice.map(|choice| self.membership[choice.member].name().into()),
            ..Default::default()
        }
    }
}
