//! The stream to each attached instance: what is still to be sent, and what it has yet to answer.
//!
//! Operations carry the time at which they were queued, and ticks join the same queue. So an
//! instance never learns of a time before it has run all that came earlier.

mod pending;

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
};

use redistinto_proto::{
    link::v2::{Loaded, to_instance::Kind},
    wire::{Instruction, Time},
};

pub use self::pending::{Outstanding, Pending, Purpose, Step};
use crate::model::{Attachment, MemberId, Ticket, rewind};

/// A batch is closed at this size, so that the instance works while the next is on its way.
const BATCH_BYTES: usize = 256 << 10;

/// With this much unanswered, commands for the instance wait.
const MAX_BACKLOG_BYTES: usize = 16 << 20;
const MAX_BACKLOG_OPERATIONS: usize = 128 << 10;

/// The most times that operations stay for other clients' turns.
const MAX_STAYS: u32 = 4;

/// With this many, more would save little, and would leave the instances idle for longer.
const ENOUGH_OPERATIONS: u32 = 1024;

/// A file that is dated further ahead than this has a wrong date, which versions do not follow.
const MAX_VERSION_LEAD: u64 = 24 * 3600 * 1_000_000;

#[derive(Default)]
struct Link {
    /// What the instance said once it had its store. No operation leaves before.
    loaded: Option<Loaded>,
    /// Whether its values are current, so that it is told versions.
    in_service: bool,
    time_sent: Time,
    /// Whether its batch ends in the middle of a request.
    mid_request: bool,
    /// Its count of replacements, as far as their reports have come.
    replacements: u64,
    control: VecDeque<Kind>,
    closed_batches: VecDeque<Vec<u8>>,
    batch: Vec<u8>,
    pending: VecDeque<Pending>,
    deferred: BTreeMap<u64, Pending>,
    deferrals: u64,
    backlog_bytes: usize,
    outstanding: Outstanding,
}

impl Link {
    #[inline]
    fn is_backed_up(&self) -> bool {
        self.backlog_bytes > MAX_BACKLOG_BYTES
            || self.pending.len() + self.deferred.len() > MAX_BACKLOG_OPERATIONS
    }

    /// Tells whether it has closed the batch.
    #[inline]
    fn close_full_batch(&mut self) -> bool {
        let is_full = self.batch.len() >= BATCH_BYTES && !self.mid_request;
        if is_full {
            self.closed_batches.push_back(mem::take(&mut self.batch));
        }
        is_full
    }

    #[inline]
    fn tell_time(&mut self, mut time: Time) {
        time.version *= u64::from(self.in_service);
        if time != self.time_sent {
            self.time_sent = time;
            Instruction::Time(time).pack(&mut self.batch);
        }
    }
}

/// The operations that are queued, how many of them were when they last stayed, and how often.
#[derive(Default)]
struct Dispatch {
    queued: u32,
    seen: u32,
    stays: u32,
}

#[derive(Default)]
pub struct Links {
    links: Vec<Option<(Attachment, Link)>>,
    time: Time,
    /// Whether a compaction round holds back all operations.
    held: bool,
    /// Whether some link may be backed up, so that admission has to look.
    congested: bool,
    /// How many requests have begun and not ended. A transaction has others within it.
    open_requests: u32,
    dispatch: Dispatch,
    needs_dispatch: bool,
    held_bytes: usize,
    /// Attachments that have something to send, or have ended.
    woken: Vec<Attachment>,
}

impl Links {
    pub fn open(&mut self, member: MemberId, attachment: Attachment) {
        let length = self.links.len().max(member.index() + 1);
        self.links.resize_with(length, || None);
        self.links[member.index()] = Some((attachment, Link::default()));
    }

    /// Ends a member's attachment, and gives all that will never be answered, in order.
    pub fn close(&mut self, member: MemberId) -> impl Iterator<Item = Pending> + use<> {
        let closed = self.links.get_mut(member.index()).and_then(Option::take);
        self.woken.extend(closed.as_ref().map(|(id, _)| id));
        let link = closed.map(|(_, link)| link).unwrap_or_default();
        self.held_bytes -= link.backlog_bytes + link.pending.len() * size_of::<Pending>();
        link.deferred.into_values().chain(link.pending)
    }

    pub fn member(&self, attachment: Attachment) -> Option<MemberId> {
        let is_it =
            |link: &Option<(Attachment, _)>| matches!(link, Some((id, _)) if *id == attachment);
        let index = self.links.iter().position(is_it)?;
        Some(MemberId(index as u8))
    }

    pub fn attachment(&self, member: MemberId) -> Option<Attachment> {
        Some(self.links.get(member.index())?.as_ref()?.0)
    }

    #[inline]
    fn get(&self, member: MemberId) -> Option<&Link> {
        Some(&self.links.get(member.index())?.as_ref()?.1)
    }

    #[inline]
    fn get_mut(&mut self, member: MemberId) -> Option<&mut Link> {
        Some(&mut self.links.get_mut(member.index())?.as_mut()?.1)
    }

    #[inline]
    pub fn set_time(&mut self, unix_millis: u64) {
        self.time.millis = unix_millis;
        self.time.version = self.time.version.max(unix_millis.saturating_mul(1000));
    }

    /// A key may be about to change instances. Its next copy must have a higher version than this
    /// one, even within the same millisecond.
    pub fn advance_version(&mut self) {
        self.time.version = self.time.version.saturating_add(1);
    }

    /// The instance has its store. Versions go on above its own, wherever the clock stands now.
    pub fn set_loaded(&mut self, member: MemberId, loaded: Loaded) {
        if loaded.version.saturating_sub(self.time.version) < MAX_VERSION_LEAD {
            self.time.version = self.time.version.max(loaded.version);
        }
        self.advance_version();
        if let Some(link) = self.get_mut(member) {
            link.replacements = loaded.usage.map_or(0, |usage| usage.replacements);
            link.loaded = Some(loaded);
        }
        self.wake(member);
    }

    pub fn is_loaded(&self, member: MemberId) -> bool {
        self.get(member).is_some_and(|link| link.loaded.is_some())
    }

    pub fn set_in_service(&mut self, member: MemberId, in_service: bool) {
        if let Some(link) = self.get_mut(member) {
            link.in_service = in_service;
        }
    }

    /// Adds an instruction to the member's batch. False if it is not attached.
    #[inline]
    pub fn send(
        &mut self,
        member: MemberId,
        instruction: &Instruction,
        purpose: Purpose,
        ticket: Option<Ticket>,
    ) -> bool {
        self.needs_dispatch |= self.dispatch.queued == 0;
        self.dispatch.queued = self.dispatch.queued.saturating_add(1);
        self.send_later(member, instruction, purpose, ticket)
    }

    /// As [`Self::send`], but it leaves only with the next batch or tick.
    #[inline]
    pub fn send_later(
        &mut self,
        member: MemberId,
        instruction: &Instruction,
        purpose: Purpose,
        ticket: Option<Ticket>,
    ) -> bool {
        let Some(Some((attachment, link))) = self.links.get_mut(member.index()) else {
            return false;
        };
        let before = link.batch.len();
        link.tell_time(self.time);
        if self.open_requests > 0 && !mem::replace(&mut link.mid_request, true) {
            Instruction::Open.pack(&mut link.batch);
        }
        instruction.pack(&mut link.batch);
        let bytes = link.batch.len() - before;
        link.backlog_bytes += bytes;
        self.held_bytes += bytes + size_of::<Pending>();
        link.outstanding.count(&purpose, |sum, n| *sum += n);
        link.pending.push_back(Pending {
            purpose,
            ticket,
            bytes: bytes as u32,
        });
        self.congested |= link.is_backed_up();
        if link.close_full_batch() {
            self.woken.push(*attachment);
        }
        true
    }

    /// What each instance is sent until [`Self::end_request`] is one unit there.
    pub fn begin_request(&mut self) {
        self.open_requests += 1;
    }

    pub fn end_request(&mut self) {
        self.open_requests -= 1;
        for (attachment, link) in self.links.iter_mut().flatten() {
            if self.open_requests == 0 && mem::take(&mut link.mid_request) {
                Instruction::Close.pack(&mut link.batch);
                self.woken
                    .extend(link.close_full_batch().then_some(*attachment));
            }
        }
    }

    /// Lets local readers use the member's store, once it has run all that is queued.
    pub fn publish(&mut self, member: MemberId) {
        if let Some(link) = self.get_mut(member) {
            Instruction::Publish.pack(&mut link.batch);
        }
        self.wake(member);
    }

    /// Sends a message ahead of the operations, even while they are held.
    pub fn send_control(&mut self, member: MemberId, message: Kind) {
        if let Some(link) = self.get_mut(member) {
            link.control.push_back(message);
        }
        self.wake(member);
    }

    pub fn set_held(&mut self, held: bool) {
        self.held = held;
        self.wake_unsent();
    }

    /// Tells each instance the time, unless it has not taken what was queued before.
    pub fn tick(&mut self) {
        for (_, link) in self.links.iter_mut().flatten() {
            if link.loaded.is_some() && link.batch.is_empty() {
                link.tell_time(self.time);
            }
        }
        self.wake_unsent();
    }

    /// Lets the queued operations leave, or tells that they stay until it is called again.
    ///
    /// A batch costs its two ends as much as dozens of operations do. So while `several_clients` are
    /// at work, those whose requests have already arrived get their turn first. Nothing waits for a
    /// timer, or for a request that is still to come.
    pub fn dispatch(&mut self, several_clients: bool) -> bool {
        let dispatch = &mut self.dispatch;
        let stays = several_clients
            && (dispatch.seen + 1..ENOUGH_OPERATIONS).contains(&dispatch.queued)
            && dispatch.stays < MAX_STAYS;
        if stays {
            dispatch.seen = dispatch.queued;
            dispatch.stays += 1;
        } else {
            *dispatch = Dispatch::default();
            self.wake_unsent();
        }
        stays
    }

    pub fn next_message(&mut self, member: MemberId) -> Option<Kind> {
        let (held, link) = (self.held, self.get_mut(member)?);
        if !link.control.is_empty() || held || link.loaded.is_none() {
            return link.control.pop_front();
        }
        let batch = link.closed_batches.pop_front().or_else(|| {
            let length = Some(link.batch.len()).filter(|length| *length > 0)?;
            let next = Vec::with_capacity(length + length / 4);
            Some(mem::replace(&mut link.batch, next))
        });
        batch.map(|batch| Kind::Instructions(batch.into()))
    }

    /// The operation that the member's next answer is for.
    #[inline]
    pub fn answered(&mut self, member: MemberId) -> Option<Pending> {
        let link = self.get_mut(member)?;
        let pending = link.pending.pop_front()?;
        link.backlog_bytes -= pending.bytes as usize;
        link.outstanding.count(&pending.purpose, |sum, n| *sum -= n);
        rewind(&mut link.pending);
        self.held_bytes -= pending.bytes as usize + size_of::<Pending>();
        Some(pending)
    }

    /// Sets the next operation aside for a late answer.
    pub fn defer(&mut self, member: MemberId) -> Option<()> {
        let (pending, link) = (self.answered(member)?, self.get_mut(member)?);
        link.deferred.insert(link.deferrals, pending);
        link.deferrals += 1;
        Some(())
    }

    pub fn answered_late(&mut self, member: MemberId, number: u64) -> Option<Pending> {
        self.get_mut(member)?.deferred.remove(&number)
    }

    pub fn count_replacement(&mut self, member: MemberId) {
        if let Some(link) = self.get_mut(member) {
            link.replacements += 1;
        }
    }

    /// Whether all that the member was asked is answered.
    pub fn is_idle(&self, member: MemberId) -> bool {
        (self.get(member)).is_none_or(|link| link.pending.is_empty() && link.deferred.is_empty())
    }

    pub fn unanswered(&self, member: MemberId) -> impl Iterator<Item = &Pending> {
        let pending = self.get(member).map(|link| link.pending.iter());
        pending.unwrap_or_default()
    }

    #[inline]
    pub fn outstanding(&self, member: MemberId) -> Outstanding {
        self.get(member)
            .map_or_else(Outstanding::default, |link| link.outstanding)
    }

    /// Whether an unanswered write may replace a value, given the instance's last figures.
    pub fn may_replace(&self, member: MemberId, free_entries: u64, replacements: u64) -> bool {
        self.get(member).is_some_and(|link| {
            let headroom = link.loaded.map_or(0, |loaded| loaded.headroom_entries);
            let entries = link.outstanding.entries;
            entries > 0
                && (free_entries < entries.saturating_add(headroom)
                    || replacements > link.replacements)
        })
    }

    /// The memory that unanswered operations take.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    #[inline]
    pub fn is_backed_up(&self, member: MemberId) -> bool {
        self.get(member).is_some_and(Link::is_backed_up)
    }

    #[inline]
    pub fn is_congested(&self) -> bool {
        self.congested
    }

    pub fn review_congestion(&mut self) {
        let mut links = self.links.iter().flatten();
        self.congested = self.congested && links.any(|(_, link)| link.is_backed_up());
    }

    fn wake(&mut self, member: MemberId) {
        self.woken.extend(self.attachment(member));
    }

    fn wake_unsent(&mut self) {
        let links = self.links.iter().flatten();
        let unsent = links.filter(|(_, l)| !(l.batch.is_empty() && l.closed_batches.is_empty()));
        self.woken.extend(unsent.map(|(id, _)| id));
    }

    #[inline]
    pub fn take_woken(&mut self) -> Option<Attachment> {
        self.woken.pop()
    }

    /// Whether there are new operations, for which [`Self::dispatch`] must be called.
    #[inline]
    pub fn take_needs_dispatch(&mut self) -> bool {
        mem::take(&mut self.needs_dispatch)
    }
}
