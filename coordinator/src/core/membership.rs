//! Instances attaching, falling silent and leaving.

use std::{
    task::{Poll, Waker},
    time::Duration,
};

use redistinto_proto::{
    Code, Error, check_instance_name,
    link::{Hello, to_instance::Kind},
    v1,
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{
    Core, MemberId, Missed,
    link::Link,
    members::{Member, Standing},
};

/// How often [`Core::tick`] is called. Silence is counted in ticks, not read from a clock, so that
/// a coordinator that was frozen itself does not blame its instances.
pub const TICK: Duration = Duration::from_millis(50);

/// At start it waits this many failure time-outs for members that are attached and still loading.
const PATIENCE_FOR_LOADING: u32 = 10;

/// In ticks. However short the failure time-out, instances that are backing off need this to dial.
const LEAST_WAIT_AT_START: u32 = 20;

/// How many forgotten names, and mount points, are remembered.
const MAX_FORGOTTEN: usize = 1024;

/// Another process that is attached under the same name, or with the same mount point or a copy.
pub struct Rival {
    pub has_the_name: bool,
    /// How many have been heard from it.
    pub beats: u64,
}

pub(super) fn remember<T>(forgotten: &mut Vec<T>, newest: T) {
    if forgotten.len() == MAX_FORGOTTEN {
        forgotten.remove(0);
    }
    forgotten.push(newest);
}

/// How an attachment ends.
pub enum Departure {
    /// The instance stopped cleanly, or was drained.
    Left,
    /// It failed, for this reason.
    Lost(String),
}

impl Core {
    pub fn rival(&self, hello: &Hello) -> Option<Rival> {
        let rival = |id: Option<MemberId>, has_the_name| {
            let link = self.members[id?].link.as_ref()?;
            (link.incarnation != hello.incarnation).then_some(Rival {
                has_the_name,
                beats: link.beats,
            })
        };
        rival(self.members.named(&hello.name).ok(), true)
            .or_else(|| rival(self.other_owner(hello), false))
    }

    /// Admits an instance in place of any earlier attachment of its name. `ended` is cancelled when
    /// the attachment ends.
    pub fn attach(
        &mut self,
        hello: &Hello,
        address: Option<String>,
        ended: CancellationToken,
    ) -> Result<u64, Error> {
        check_instance_name(&hello.name)?;
        let id = match self.recognise(hello)? {
            Some(id) => id,
            None => self.enrol(&hello.name)?,
        };
        self.take_down(id, "it dialled again");
        self.note_mount(id, hello.mount);
        self.attachments += 1;
        let member = &mut self.members[id];
        member.link = Some(Link::new(self.attachments, hello.incarnation, ended));
        member.address = address;
        member.replacement = Some(hello.replacement.clone());
        self.cache.reports_hits = self.members.iter().any(|(_, member)| member.is_lru());
        self.begin_inventory(id);
        Ok(self.attachments)
    }

    fn enrol(&mut self, name: &str) -> Result<MemberId, Error> {
        let id = self.unused_id().ok_or_else(|| {
            Code::Busy.error("the cluster has 256 instances; retire one with `admin forget`")
        })?;
        self.members.insert(id, name.into(), self.config.entries);
        self.begin_record(id);
        if self
            .roster
            .forgotten
            .extract_if(.., |old| old == name)
            .count()
            > 0
        {
            self.absences
                .record_all(id, Missed::Unknown, &mut self.journal);
        }
        self.roster.members.insert(name.into(), id);
        self.journal.roster(self.roster.clone());
        Ok(id)
    }

    /// Starts the absence of a new id, under which a crash may have left an earlier record.
    pub(super) fn begin_record(&mut self, id: MemberId) {
        self.absences.begin(id);
        self.journal.clear_absence(id);
    }

    /// Ends an attachment, unless it has ended already. With no departure, it is the term that has
    /// ended, and nothing needs to be put in order.
    pub fn detach(&mut self, attachment: u64, departure: Option<Departure>) {
        match (self.members.attached(attachment), departure) {
            (Some(id), Some(departure)) => self.depart(id, departure),
            (Some(id), None) => _ = self.members[id].link.take().map(Link::end),
            (None, _) => {}
        }
    }

    pub(super) fn take_down(&mut self, id: MemberId, reason: &str) {
        self.depart(id, Departure::Lost(reason.into()));
    }

    pub(super) fn depart(&mut self, id: MemberId, departure: Departure) {
        let member = &mut self.members[id];
        let Some(link) = member.link.take() else {
            return;
        };
        match departure {
            Departure::Left => info!(instance = member.name, "instance is down: it left"),
            Departure::Lost(reason) => warn!(instance = member.name, "instance is down: {reason}"),
        }
        member.standing = Standing::Down;
        self.absences.begin(id);
        self.review_lineup();
        self.outdate_all(|member| member == id);
        self.abandon(id, link);
        self.leave_round(id, None);
        self.review_congestion();
    }

    /// Notes a heartbeat. Gives what tells the end of its attachment, unless that has come.
    pub fn beat(&mut self, attachment: u64) -> Option<CancellationToken> {
        let link = self.members.link(self.members.attached(attachment)?)?;
        link.silent_ticks = 0;
        link.beats += 1;
        Some(link.ended.clone())
    }

    /// The next message for an instance, or `None` once the attachment has ended.
    pub fn poll_message(&mut self, attachment: u64, waker: &Waker) -> Poll<Option<Kind>> {
        let held = self.round.is_some();
        match self
            .members
            .attached(attachment)
            .and_then(|id| self.members.link(id))
        {
            Some(link) => link
                .next_message(held, waker)
                .map_or(Poll::Pending, |m| Poll::Ready(Some(m))),
            None => Poll::Ready(None),
        }
    }

    pub fn tick(&mut self) {
        let timeout = self.config.failure_timeout.div_duration_f64(TICK).ceil() as u32;
        for id in self.members.ids(|member| member.link.is_some()) {
            let Some(link) = self.members.link(id) else {
                continue;
            };
            link.silent_ticks += 1;
            if link.has_unsent() {
                link.wake();
            }
            match link.silent_ticks {
                ticks if ticks >= timeout => self.take_down(id, "it is silent"),
                1 => self.settle(id),
                _ => {}
            }
        }
        if let Some(ticks) = &mut self.starting {
            *ticks += 1;
            let loading = self
                .members
                .iter()
                .any(|(_, m)| m.link.is_some() && !m.is_up());
            if *ticks
                >= timeout.max(LEAST_WAIT_AT_START) * if loading { PATIENCE_FOR_LOADING } else { 1 }
            {
                for (_, member) in self.members.iter().filter(|(_, member)| !member.is_up()) {
                    warn!(
                        instance = member.name,
                        "serving without it; its keys read as missing until it returns, and `admin forget` retires it"
                    );
                }
                self.start_serving();
            }
        }
        self.age_former_mounts();
        self.sessions.wake_ready();
    }

    fn start_serving(&mut self) {
        self.starting = None;
        self.unpark();
    }

    /// A member has come or gone, or has begun or ceased to drain.
    pub(super) fn review_lineup(&mut self) {
        self.lineup = self.lineup.next();
        let live = self
            .members
            .iter()
            .filter(|(_, member)| member.is_up() && !member.draining);
        self.placement
            .set_live(live.map(|(id, member)| (member.name.clone(), id)).collect());
        if self.members.iter().all(|(_, member)| member.is_up()) {
            self.start_serving();
        }
    }

    /// Retires an instance that is down. If it ever returns, its files are set aside.
    pub fn forget(&mut self, name: &str) -> Result<u64, Error> {
        let id = self.members.named(name)?;
        if self.members[id].link.is_some() {
            return Err(Code::Busy.error(format!(
                "instance {name} is running; move its keys with `admin drain {name}`, or stop it first"
            )));
        }
        remember(&mut self.roster.forgotten, name.into());
        self.forget_mount(id);
        Ok(self.remove_member(id))
    }

    /// Removes a member that has no link, and all that names it. Gives how many keys it had.
    pub(super) fn remove_member(&mut self, id: MemberId) -> u64 {
        info!(instance = self.members[id].name, "instance is retired");
        self.outdate_all(|member| member == id);
        let keys = self.directory.clear(id);
        self.displaced.retain(|_, old| old.slot.member != id);
        self.unpark();
        self.members.remove(id);
        self.roster.members.retain(|_, member| *member != id);
        self.roster.mounts.remove(&id);
        self.journal.roster(self.roster.clone());
        self.absences.end(id, &mut self.journal);
        self.review_lineup();
        keys
    }

    /// The members in name order.
    pub fn instances(&self) -> Vec<v1::Instance> {
        self.roster
            .members
            .values()
            .map(|&id| self.describe(&self.members[id]))
            .collect()
    }

    pub fn member_named(&self, name: &str) -> Result<MemberId, Error> {
        self.members.named(name)
    }

    /// Where a key is and in what state that instance is, or else where a write would put it.
    pub fn whereabouts(&self, key: &[u8]) -> v1::KeyStatus {
        let holder = self.locate(key).map(|id| &self.members[id]);
        let choice = self
            .choose_place(key)
            .filter(|_| !holder.is_some_and(Member::is_up));
        v1::KeyStatus {
            instance: holder.map(|member| member.name.clone()),
            instance_state: holder.map(|member| member.state().into()),
            would_place_on: choice.map(|choice| self.members[choice.member].name.clone()),
            ..Default::default()
        }
    }

    fn describe(&self, member: &Member) -> v1::Instance {
        v1::Instance {
            name: member.name.clone(),
            state: member.state().into(),
            address: member.address.clone(),
            entries: self.config.entries,
            entry_size: self.config.entry_size,
            replacement: member.replacement.clone(),
            draining: member.draining,
            usage: Some(member.usage),
        }
    }
}
