//! The members and their states, and all that is saved about them: the roster and missed writes.

mod copies;
mod instance;
mod journal;
mod member;
mod missed_writes;
mod mounts;
mod processes;

use std::{mem, ops::Index, sync::Arc};

use redistinto_proto::{Code, Error, v1};
use redistinto_store::Database;
use tracing::{info, warn};

use self::missed_writes::MissedWrites;
pub use self::{
    instance::{Instance, Lag},
    journal::{Journal, Subject},
    member::{Giving, Member, State},
    processes::Duplicate,
};
use crate::{
    model::{
        Attachment, Change, CopyRecord, Fingerprint, MemberId, Missed, Roster, Saved, Ticket,
        no_instances, ticks,
    },
    settings::Settings,
};

/// At start it waits this many failure time-outs for members that are attached and still loading.
const PATIENCE_FOR_LOADING: u32 = 10;

/// In ticks. However short the failure time-out, instances that are backing off need this to dial.
const LEAST_WAIT_AT_START: u32 = 20;

/// The topology epoch has this many bits, and is never 0.
pub const TOPOLOGY_BITS: u32 = 13;
const LAST_TOPOLOGY: u16 = (1 << TOPOLOGY_BITS) - 1;

pub struct Membership {
    config: Arc<Settings>,
    roster: Roster,
    members: Vec<Option<Member>>,
    missed: MissedWrites,
    journal: Journal,
    /// Numbers the stretches of time in which no member comes, goes, fails over or gives keys.
    topology: u16,
    /// How often a member has gone down.
    losses: u64,
    /// Whether other members may take new keys than before.
    changed: bool,
    has_leaving: bool,
    counts_references: bool,
    /// Ticks since the start, while it still waits for the members that it knew.
    starting: Option<u32>,
    /// Ticks since a member last left a mount point for another, or since the start.
    since_mount_left: u32,
}

impl Membership {
    pub fn new(config: Arc<Settings>, Saved { roster, mut missed }: Saved) -> Self {
        let records = roster.absentees();
        let records = records.map(|(_, id)| (id, missed.remove(&id).unwrap_or_default()));
        let mut membership = Self {
            missed: MissedWrites::new(records, config.limits.max_absence_keys),
            members: Vec::new(),
            journal: Journal::default(),
            // Apart from the numbers of the few coordinators before it.
            topology: (roster.epoch.wrapping_mul(512) % u64::from(LAST_TOPOLOGY)) as u16 + 1,
            losses: 0,
            changed: false,
            has_leaving: false,
            counts_references: false,
            starting: (!roster.members.is_empty()).then_some(0),
            since_mount_left: 0,
            roster,
            config,
        };
        for (name, id) in membership.roster.members.clone() {
            membership.insert(id, name, State::Unseen);
        }
        membership
    }

    fn insert(&mut self, id: MemberId, name: String, state: State) {
        let length = self.members.len().max(id.index() + 1);
        self.members.resize_with(length, || None);
        let shard = self.roster.shards.get(&id);
        let alone = CopyRecord {
            in_sync: true,
            ..CopyRecord::default()
        };
        let copies = shard.map_or([(name.clone(), alone)].into(), |it| it.copies.clone());
        let instance = |(name, copy)| Instance::new(name, copy, &self.config);
        let mut instances = Vec::from_iter(copies.into_iter().map(instance));
        instances.sort_by_key(|it| shard.is_some_and(|shard| shard.primary != it.name));
        self.members[id.index()] = Some(Member {
            name,
            state,
            instances,
            is_replicated: shard.is_some(),
            ..Member::default()
        });
    }

    #[inline]
    pub fn get(&self, id: MemberId) -> Option<&Member> {
        self.members.get(id.index())?.as_ref()
    }

    fn edit(&mut self, id: MemberId) -> &mut Member {
        (self.members[id.index()].as_mut()).expect("a member leaves only with all that names it")
    }

    fn edit_named(&mut self, id: MemberId, name: &str) -> &mut Instance {
        let mut instances = self.edit(id).instances.iter_mut();
        (instances.find(|it| it.name == name)).expect("an instance leaves only once it is detached")
    }

    /// In order of id.
    pub fn iter(&self) -> impl Iterator<Item = (MemberId, &Member)> {
        let members = self.members.iter().enumerate();
        members.filter_map(|(id, member)| Some((MemberId(id as u8), member.as_ref()?)))
    }

    pub fn ids(&self, wanted: impl Fn(&Member) -> bool) -> Vec<MemberId> {
        let members = self.iter().filter(|(_, member)| wanted(member));
        members.map(|(id, _)| id).collect()
    }

    fn instances(&self) -> impl Iterator<Item = (MemberId, &Instance)> {
        (self.iter()).flat_map(|(id, member)| member.instances.iter().map(move |it| (id, it)))
    }

    /// An instance, and the member that it belongs to.
    pub fn named(&self, name: &str) -> Result<(MemberId, &Instance), Error> {
        self.instances()
            .find(|(_, it)| it.name == name)
            .ok_or_else(|| {
                Code::NoSuchInstance.error(format!(
                    "no instance is called {name:?}; `admin instances` lists them"
                ))
            })
    }

    pub fn topology(&self) -> u16 {
        self.topology
    }

    pub fn losses(&self) -> u64 {
        self.losses
    }

    #[inline]
    pub fn is_starting(&self) -> bool {
        self.starting.is_some()
    }

    #[inline]
    pub fn has_leaving(&self) -> bool {
        self.has_leaving
    }

    /// Whether any instance counts references, and so has to hear of hits in the read cache.
    #[inline]
    pub fn counts_references(&self) -> bool {
        self.counts_references
    }

    /// The instances in name order.
    pub fn describe(&self, unix_millis: u64) -> Vec<v1::Member> {
        let mut instances = Vec::from_iter(self.instances());
        instances.sort_by_key(|(_, instance)| instance.name());
        let describe = |(id, instance): (MemberId, &Instance)| {
            let member = &self[id];
            let is_primary = member.primary().name == instance.name;
            let is_up = match is_primary {
                true => {
                    member.state == State::Up && instance.process().is_some_and(|it| it.has_led)
                }
                false => instance.process().is_some_and(|it| it.is_loaded),
            };
            let mut described = instance.describe(is_up, &self.config, unix_millis);
            (described.instance.iter_mut()).for_each(|it| it.draining = member.is_draining());
            described.shard.clone_from(&member.name);
            described.role = if is_primary { "primary" } else { "replica" }.into();
            described.in_sync = self.is_in_sync(instance);
            described
        };
        instances.into_iter().map(describe).collect()
    }

    /// Takes a member down, and gives the attachments that this ends.
    pub fn take_down(&mut self, id: MemberId) -> Vec<Attachment> {
        match self[id].state {
            State::CatchingUp | State::Up | State::Leaving => self.set_state(id, State::Down),
            State::Unseen | State::Down => {}
        }
        let instances = self.edit(id).instances.iter_mut();
        Vec::from_iter(instances.filter_map(|it| Some(it.process.take()?.attachment)))
    }

    pub fn set_state(&mut self, id: MemberId, state: State) {
        let was_up = self[id].is_up();
        self.edit(id).state = state;
        self.edit(id).is_forced = false;
        self.edit(id).failure.take_if(|_| !was_up);
        match (was_up, self[id].is_up()) {
            (true, false) => {
                self.losses += 1;
                self.missed.begin(id);
            }
            (false, true) => self.missed.narrow(id),
            _ => {}
        }
        self.review(was_up != self[id].is_up());
    }

    pub fn set_giving(&mut self, id: MemberId, giving: Giving) {
        self.edit(id).giving = giving;
        self.review(true);
    }

    fn review(&mut self, moves_keys: bool) {
        if moves_keys {
            self.topology = self.topology % LAST_TOPOLOGY + 1;
        }
        self.changed = true;
        self.has_leaving = !self.ids(Member::is_leaving).is_empty();
        let counts_references = self.instances().any(|(_, it)| it.counts_references);
        self.counts_references = counts_references;
        if self.iter().all(|(_, member)| member.state == State::Up) {
            self.starting = None;
        }
    }

    /// Gives the attachments that have been silent for the failure time-out.
    pub fn tick(&mut self) -> Vec<Attachment> {
        let timeout = ticks(self.config.failure_timeout);
        self.age_former_mounts();
        if let Some(waited) = self.starting.map(|waited| waited + 1) {
            let loading = self
                .ids(|m| m.state != State::Up && m.instances.iter().any(Instance::is_on_its_way))
                .len();
            let patience = if loading > 0 { PATIENCE_FOR_LOADING } else { 1 };
            self.starting =
                Some(waited).filter(|_| waited <= timeout.max(LEAST_WAIT_AT_START) * patience);
            for (_, member) in self
                .iter()
                .filter(|(_, m)| !m.is_up() && !self.is_starting())
            {
                warn!(
                    instance = member.name,
                    "serving without it; its keys read as missing until it returns, and `admin forget` retires it"
                );
            }
        }
        self.count_silence()
    }

    /// Removes a member that is not attached. If it is `forgotten`, its files are set aside should
    /// it ever return.
    pub fn remove(&mut self, id: MemberId, forgotten: bool) {
        info!(instance = self[id].primary().name, "instance is retired");
        if forgotten {
            self.forget(id);
        }
        self.members[id.index()] = None;
        self.roster.members.retain(|_, member| *member != id);
        self.roster.mounts.remove(&id);
        self.roster.shards.remove(&id);
        self.save_roster();
        self.missed.end(id, &mut self.journal);
        self.review(true);
    }

    fn save_roster(&mut self) {
        self.journal.push(Change::Roster(self.roster.clone()));
    }

    /// Whether a restart of the coordinator would leave alone whatever the member is given now.
    pub fn has_caught_up(&self, id: MemberId) -> bool {
        self.missed.get(id).is_none() && self.journal.has_saved(self[id].awaits_journal)
    }

    /// Why a member that is up is not about to catch up.
    pub fn obstacle(&self, id: MemberId) -> Option<&Error> {
        self[id].failure.as_ref().or(self.journal.failure())
    }

    /// The members that take new keys, if they may have changed since the last call.
    #[inline]
    pub fn take_open_to_new_keys(&mut self) -> Option<Vec<(String, MemberId)>> {
        mem::take(&mut self.changed).then(|| {
            let open = self.wanting_keys().filter(|id| self.has_caught_up(*id));
            let open = open.filter(|id| self.lack_of_copies(&self[*id]).is_none());
            open.map(|id| (self[id].name.clone(), id)).collect()
        })
    }

    fn wanting_keys(&self) -> impl Iterator<Item = MemberId> {
        let members = self.iter().filter(|(_, m)| m.is_up() && !m.is_draining());
        members.map(|(id, _)| id)
    }

    /// Why no member takes new keys, or `None` if one soon will.
    pub fn no_place(&self) -> Option<Error> {
        let mut cause = no_instances();
        for id in self.wanting_keys() {
            if let Some(lack) = self.lack_of_copies(&self[id]) {
                cause = lack;
                continue;
            }
            cause = Code::DiskError.error(format!(
                "instance {} takes no new key until its return is on disk: {}",
                self[id].name,
                self.obstacle(id)?.message
            ));
        }
        Some(cause)
    }

    pub fn missed(&self, id: MemberId) -> Option<&Missed> {
        self.missed.get(id)
    }

    /// The members that are up and have outdated files, each with the revision of its record.
    #[inline]
    pub fn unsettled(&self) -> impl Iterator<Item = (MemberId, u64)> {
        let revisions = self.missed.revisions();
        revisions.filter(|(id, _)| self.get(*id).is_some_and(Member::is_up))
    }

    /// Takes the outcome of removing the files that were outdated at `revision`.
    pub fn settled(&mut self, id: MemberId, revision: u64, outcome: Result<(), Error>) {
        if outcome.is_ok() && self.unsettled().any(|record| record == (id, revision)) {
            if self.missed.end(id, &mut self.journal) {
                self.roster.caught_up = self.roster.caught_up.max(self.roster.epoch << 32) + 1;
                self.edit(id).caught_up = Some(self.roster.caught_up);
                self.save_roster();
            }
            self.edit(id).awaits_journal = self.journal.length();
        }
        self.edit(id).failure = outcome.err();
        self.changed = true;
    }

    /// A member that is leaving has no files but those of its keys in the directory.
    pub fn left_cleanly(&mut self, id: MemberId) {
        self.missed.narrow(id);
    }

    #[inline]
    pub fn note_write(&mut self, key: Fingerprint, at: Option<MemberId>) {
        if !self.missed.is_empty() {
            self.missed.note_write(key, at, &mut self.journal);
        }
    }

    /// The member has a value or a file of `key` that must not come back.
    pub fn note_outdated(&mut self, id: MemberId, key: Fingerprint) {
        self.changed |= self.missed.get(id).is_none();
        self.missed.add_key(id, key, &mut self.journal);
    }

    /// Notes a flush for those that are not sent it, and gives the members among them.
    pub fn note_flush(&mut self, only: Option<Database>) -> Vec<MemberId> {
        let absent = self.ids(|member| !member.is_up());
        for id in Vec::from_iter(self.roster.former_mounts().chain(absent.clone())) {
            self.miss_flush(only, id);
        }
        absent
    }

    pub fn miss_flush(&mut self, only: Option<Database>, id: MemberId) {
        self.missed.add(id, Missed::flush(only), &mut self.journal);
    }

    /// Refuses a write that some member would miss while that cannot be saved. Every write is one
    /// while a member's keys are not known, and the caller says if this one is anyway.
    #[inline]
    pub fn check_recording(&self, is_missed: impl FnOnce() -> bool) -> Result<(), Error> {
        match self.journal.failure() {
            Some(error) if is_missed() || self.missed.takes_all() => {
                Err(Code::DiskError.error(format!(
                    "an instance is away, and what it misses cannot be recorded: {}",
                    error.message
                )))
            }
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    pub fn next_change(&mut self) -> Option<Arc<Change>> {
        self.journal.next_change()
    }

    /// Gives the members whose records' ends are now saved, each with the number to tell it.
    pub fn note_saving(&mut self, outcome: Result<(), Error>) -> Vec<(MemberId, u64)> {
        if let (Err(error), None) = (&outcome, self.journal.failure()) {
            warn!(%error, "cannot save the cluster's state; trying again until it works");
        }
        self.journal.note_outcome(outcome);
        let waits = |member: &Member| member.awaits_journal > 0 || member.is_replicated;
        self.changed |= self.members.iter().flatten().any(waits);
        let saved = self.ids(|member| self.journal.has_saved(member.awaits_journal));
        let conclude = |id| {
            self.edit(id).awaits_journal = 0;
            Some((id, self.edit(id).caught_up.take()?))
        };
        saved.into_iter().filter_map(conclude).collect()
    }

    pub fn hold(&mut self, ticket: Ticket, subject: Subject) {
        self.journal.hold(ticket, subject);
    }

    pub fn next_released(&mut self) -> Option<(Ticket, Option<Error>)> {
        self.journal.next_released()
    }
}

/// Takes an id that is known to be in use.
impl Index<MemberId> for Membership {
    type Output = Member;

    #[inline]
    fn index(&self, id: MemberId) -> &Member {
        self.get(id)
            .expect("a member leaves only with all that names it")
    }
}
