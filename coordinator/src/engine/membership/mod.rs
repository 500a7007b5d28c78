//! The members and their states, and all that is saved about them: the roster and missed writes.

mod journal;
mod member;
mod missed_writes;
mod mounts;

use std::{mem, ops::Index, sync::Arc};

use redistinto_proto::{
    Code, Error,
    link::v2::{Hello, Storage},
    v1,
};
use tracing::{info, warn};

pub use self::{
    journal::{Journal, Subject},
    member::{Member, State},
};
use self::{member::Process, missed_writes::MissedWrites};
use crate::{
    model::{Change, Fingerprint, MemberId, Missed, Roster, Saved, Ticket, no_instances, ticks},
    settings::Settings,
};

/// At start it waits this many failure time-outs for members that are attached and still loading.
const PATIENCE_FOR_LOADING: u32 = 10;

/// In ticks. However short the failure time-out, instances that are backing off need this to dial.
const LEAST_WAIT_AT_START: u32 = 20;

/// The topology epoch has this many bits, and is never 0.
pub const TOPOLOGY_BITS: u32 = 13;
const LAST_TOPOLOGY: u16 = (1 << TOPOLOGY_BITS) - 1;

/// Another process that is attached under the same name, or with the same mount point or a copy.
pub struct Duplicate {
    pub has_the_name: bool,
    /// How many have been heard from it.
    pub beats: u64,
}

pub struct Membership {
    config: Arc<Settings>,
    roster: Roster,
    members: Vec<Option<Member>>,
    missed: MissedWrites,
    journal: Journal,
    /// Numbers the stretches of time in which no member comes, goes or starts to drain.
    topology: u16,
    /// Whether other members may take new keys than before.
    changed: bool,
    has_leaving: bool,
    has_lru: bool,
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
            changed: false,
            has_leaving: false,
            has_lru: false,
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
        let mut member = Member::default();
        (member.name, member.state) = (name, state);
        member.usage.free_entries = self.config.entries;
        self.members[id.index()] = Some(member);
    }

    #[inline]
    pub fn get(&self, id: MemberId) -> Option<&Member> {
        self.members.get(id.index())?.as_ref()
    }

    fn edit(&mut self, id: MemberId) -> &mut Member {
        (self.members[id.index()].as_mut()).expect("a member leaves only with all that names it")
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

    pub fn named(&self, name: &str) -> Result<MemberId, Error> {
        self.roster.members.get(name).copied().ok_or_else(|| {
            Code::NoSuchInstance.error(format!(
                "no instance is called {name:?}; `admin instances` lists them"
            ))
        })
    }

    pub fn topology(&self) -> u16 {
        self.topology
    }

    #[inline]
    pub fn is_starting(&self) -> bool {
        self.starting.is_some()
    }

    #[inline]
    pub fn has_leaving(&self) -> bool {
        self.has_leaving
    }

    /// Whether any member replaces by `lru`, and so has to hear of hits in the read cache.
    #[inline]
    pub fn has_lru(&self) -> bool {
        self.has_lru
    }

    /// The members in name order.
    pub fn describe(&self, unix_millis: u64) -> Vec<v1::Member> {
        let ids = self.roster.members.values();
        ids.map(|&id| self[id].describe(&self.config, unix_millis))
            .collect()
    }

    pub fn duplicate(&self, hello: &Hello) -> Option<Duplicate> {
        let duplicate = |id: Option<MemberId>, has_the_name| {
            let process = self[id?].process.as_ref()?;
            (process.incarnation != hello.incarnation).then_some(Duplicate {
                has_the_name,
                beats: process.beats,
            })
        };
        duplicate(self.named(&hello.name).ok(), true)
            .or_else(|| duplicate(self.other_owner(hello), false))
    }

    /// Notes the process that a member, which is not attached, returns as.
    pub fn attach(&mut self, id: MemberId, hello: &Hello, address: Option<String>) {
        self.note_mount(id, hello.mount);
        let member = self.edit(id);
        member.process = Some(Process {
            incarnation: hello.incarnation,
            ..Process::default()
        });
        member.address = address;
        member.release = Some(hello.release.clone());
        member.storage = Storage::default();
        member.replacement = Some(hello.replacement.clone());
    }

    pub fn detach(&mut self, id: MemberId) {
        match self[id].state {
            State::CatchingUp | State::Up | State::Leaving => self.set_state(id, State::Down),
            State::Unseen | State::Down => {}
        }
        self.edit(id).process = None;
    }

    pub fn set_state(&mut self, id: MemberId, state: State) {
        let was_up = self[id].is_up();
        self.edit(id).state = state;
        self.edit(id).failure.take_if(|_| !was_up);
        match (was_up, self[id].is_up()) {
            (true, false) => self.missed.begin(id),
            (false, true) => self.missed.narrow(id),
            _ => {}
        }
        self.review(was_up != self[id].is_up());
    }

    pub fn set_draining(&mut self, id: MemberId, draining: bool) {
        self.edit(id).draining = draining;
        self.review(true);
    }

    #[inline]
    pub fn set_usage(&mut self, id: MemberId, usage: Option<v1::Usage>) {
        if let Some(usage) = usage {
            self.edit(id).usage = usage;
        }
    }

    pub fn set_storage(&mut self, id: MemberId, storage: Storage) {
        let Member {
            name,
            storage: known,
            ..
        } = self.edit(id);
        if storage.set_aside > known.set_aside {
            warn!(
                "instance {name} has set aside {} values, which are missing meanwhile; its log \
                 says why, and `admin recover {name}` puts them back",
                storage.set_aside
            );
        }
        match (&known.failure, &storage.failure) {
            (None, Some(failure)) => warn!(instance = name, "instance has a failure: {failure}"),
            (Some(_), None) => info!(instance = name, "instance's failure is over"),
            _ => {}
        }
        *known = storage;
    }

    fn review(&mut self, moves_keys: bool) {
        if moves_keys {
            self.topology = self.topology % LAST_TOPOLOGY + 1;
        }
        self.changed = true;
        self.has_leaving = !self.ids(Member::is_leaving).is_empty();
        self.has_lru = !self.ids(Member::is_lru).is_empty();
        if self.iter().all(|(_, member)| member.state == State::Up) {
            self.starting = None;
        }
    }

    pub fn beat(&mut self, id: MemberId, stuck: bool) {
        let Member { name, process, .. } = self.edit(id);
        let Some(process) = process else { return };
        (process.silent_ticks, process.beats) = (0, process.beats + 1);
        match (mem::replace(&mut process.stuck, stuck), stuck) {
            (false, true) => warn!(
                instance = name,
                "instance is stuck: its disk does not answer"
            ),
            (true, false) => info!(instance = name, "instance's disk answers again"),
            _ => {}
        }
    }

    /// Gives the members that have been silent for the failure time-out.
    pub fn tick(&mut self) -> Vec<MemberId> {
        let timeout = ticks(self.config.failure_timeout);
        for process in (self.members.iter_mut().flatten()).filter_map(|m| m.process.as_mut()) {
            process.silent_ticks += 1;
        }
        self.age_former_mounts();
        if let Some(waited) = self.starting.map(|waited| waited + 1) {
            let loading = self.ids(|m| m.is_attached() && m.state != State::Up).len();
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
        self.ids(|member| (member.process.as_ref()).is_some_and(|p| p.silent_ticks > timeout))
    }

    /// Removes a member that is not attached. If it is `forgotten`, its files are set aside should
    /// it ever return.
    pub fn remove(&mut self, id: MemberId, forgotten: bool) {
        info!(instance = self[id].name, "instance is retired");
        if forgotten {
            self.forget(id);
        }
        self.members[id.index()] = None;
        self.roster.members.retain(|_, member| *member != id);
        self.roster.mounts.remove(&id);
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
            open.map(|id| (self[id].name.clone(), id)).collect()
        })
    }

    fn wanting_keys(&self) -> impl Iterator<Item = MemberId> {
        let members = self.iter().filter(|(_, m)| m.is_up() && !m.draining);
        members.map(|(id, _)| id)
    }

    /// Why no member takes new keys, or `None` if one soon will.
    pub fn no_place(&self) -> Option<Error> {
        let mut cause = no_instances();
        for id in self.wanting_keys() {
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
            self.missed.end(id, &mut self.journal);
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
    pub fn note_flush(&mut self) -> Vec<MemberId> {
        let absent = self.ids(|member| !member.is_up());
        for id in Vec::from_iter(self.roster.former_mounts().chain(absent.clone())) {
            self.miss_flush(id);
        }
        absent
    }

    pub fn miss_flush(&mut self, id: MemberId) {
        self.missed.add(id, Missed::Flush, &mut self.journal);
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

    pub fn note_saving(&mut self, outcome: Result<(), Error>) {
        if let (Err(error), None) = (&outcome, self.journal.failure()) {
            warn!(%error, "cannot save the cluster's state; trying again until it works");
        }
        self.journal.note_outcome(outcome);
        self.changed |= self.members.iter().flatten().any(|m| m.awaits_journal > 0);
        for member in self.members.iter_mut().flatten() {
            member.awaits_journal *= u64::from(!self.journal.has_saved(member.awaits_journal));
        }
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
