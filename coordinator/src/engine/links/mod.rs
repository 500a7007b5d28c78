//! The streams to the members, and when their operations leave.
//!
//! Operations carry the time at which they were queued, and ticks join the same queue. So an
//! instance never learns of a time before it has run all that came earlier.

mod link;
mod pending;

use std::mem;

use bytes::Bytes;
use redistinto_proto::{
    link::{
        memory::MemoryBound,
        v2::{Loaded, to_instance::Kind},
    },
    v1,
    wire::{Instruction, Time},
};

use self::link::Link;
pub use self::pending::{Outstanding, Pending, Purpose, Step};
use crate::model::{Attachment, MemberId, Ticket};

/// The most times that operations stay for other clients' turns.
const MAX_STAYS: u32 = 4;

/// With this many, more would save little, and would leave the instances idle for longer.
const ENOUGH_OPERATIONS: u32 = 1024;

/// A file that is dated further ahead than this has a wrong date, which versions do not follow.
const MAX_VERSION_LEAD: u64 = 24 * 3600 * 1_000_000;

/// The operations that are queued, how many of them were when they last stayed, and how often.
#[derive(Default)]
struct Dispatch {
    queued: u32,
    seen: u32,
    stays: u32,
}

#[derive(Default)]
pub struct Links {
    links: Vec<Option<Link>>,
    bound: MemoryBound,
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
    /// Attachments that have something to send, and those that have ended.
    woken: Vec<Attachment>,
    ended: Vec<Attachment>,
}

impl Links {
    pub fn new(bound: MemoryBound) -> Self {
        Self {
            bound,
            ..Self::default()
        }
    }

    pub fn open(&mut self, member: MemberId, attachment: Attachment) {
        let length = self.links.len().max(member.index() + 1);
        self.links.resize_with(length, || None);
        self.links[member.index()] = Some(Link::new(attachment, self.bound));
    }

    /// Ends a member's stream, and gives all that will never be answered, in order.
    pub fn close(&mut self, member: MemberId) -> impl Iterator<Item = Pending> + use<> {
        let link = self.links.get_mut(member.index()).and_then(Option::take);
        let link = link.unwrap_or_default();
        self.held_bytes -= link.held_bytes();
        link.into_unanswered()
    }

    /// Has an attachment's streams closed.
    pub fn hang_up(&mut self, attachment: Attachment) {
        self.ended.push(attachment);
    }

    /// Tells the member's instance its term as a primary. From here on, another can take over.
    pub fn lead(&mut self, member: MemberId, term: u64) {
        self.edit(member, |link| link.keeps_batches = true);
        self.send_control(member, Kind::Lead(term));
    }

    /// Has the primary finish what it was sent, and become a replica. New operations stay here.
    pub fn demote(&mut self, member: MemberId) {
        self.edit(member, |link| link.is_suspended = true);
        self.send_control(member, Kind::Lead(0));
    }

    /// The member has no primary for now. Gives what the last one said when it was loaded.
    pub fn vacate(&mut self, member: MemberId) -> Option<Loaded> {
        let link = self.get_mut(member)?;
        link.attachment = None;
        link.loaded
    }

    /// Makes a replica the primary. It has all that was answered, and gets all that was not.
    pub fn hand_over(&mut self, member: MemberId, to: Attachment, loaded: Loaded, term: u64) {
        if let Some(Some(link)) = self.links.get_mut(member.index()) {
            self.held_bytes -= link.held_bytes();
            link.attachment = Some(to);
            link.control.clear();
            link.resend();
            self.held_bytes += link.held_bytes();
        }
        self.set_loaded(member, loaded);
        self.lead(member, term);
    }

    pub fn member(&self, attachment: Attachment) -> Option<MemberId> {
        let is_it = |link: &Link| link.attachment == Some(attachment);
        let index = self
            .links
            .iter()
            .position(|it| it.as_ref().is_some_and(is_it))?;
        Some(MemberId(index as u8))
    }

    pub fn attachment(&self, member: MemberId) -> Option<Attachment> {
        self.get(member)?.attachment
    }

    #[inline]
    fn get(&self, member: MemberId) -> Option<&Link> {
        self.links.get(member.index())?.as_ref()
    }

    #[inline]
    fn get_mut(&mut self, member: MemberId) -> Option<&mut Link> {
        self.links.get_mut(member.index())?.as_mut()
    }

    fn edit(&mut self, member: MemberId, edit: impl FnOnce(&mut Link)) {
        self.get_mut(member).map(edit);
    }

    /// The time as the member's instances are told it.
    pub fn time_at(&self, member: MemberId) -> Time {
        let in_service = self.get(member).is_some_and(|link| link.in_service);
        let version = self.time.version * u64::from(in_service);
        Time {
            version,
            ..self.time
        }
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
        self.edit(member, |link| link.in_service = in_service);
    }

    /// Adds an instruction to the member's batch. False if it is not attached.
    #[inline(always)]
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
    #[inline(always)]
    pub fn send_later(
        &mut self,
        member: MemberId,
        instruction: &Instruction,
        purpose: Purpose,
        ticket: Option<Ticket>,
    ) -> bool {
        let Some(Some(link)) = self.links.get_mut(member.index()) else {
            return false;
        };
        let moment = (self.time, self.open_requests > 0);
        self.held_bytes += link.push(moment, instruction, purpose, ticket);
        self.congested |= link.is_backed_up();
        if link.close_full_batch() {
            self.woken.extend(link.attachment);
        }
        true
    }

    /// What each instance is sent until [`Self::end_request`] is one unit there.
    pub fn begin_request(&mut self) {
        self.open_requests += 1;
    }

    #[inline]
    pub fn is_mid_request(&self) -> bool {
        self.open_requests > 0
    }

    pub fn end_request(&mut self) {
        self.open_requests -= 1;
        for link in self
            .links
            .iter_mut()
            .flatten()
            .filter(|_| self.open_requests == 0)
        {
            link.end_request();
            if link.close_full_batch() {
                self.woken.extend(link.attachment);
            }
        }
    }

    /// Lets local readers use the member's store, once it has run all that is queued.
    pub fn publish(&mut self, member: MemberId) {
        self.edit(member, Link::publish);
        self.wake(member);
    }

    /// Sends a message ahead of the operations, even while they are held.
    pub fn send_control(&mut self, member: MemberId, message: Kind) {
        self.edit(member, |link| link.control.push_back(message));
        self.wake(member);
    }

    pub fn set_held(&mut self, held: bool) {
        self.held = held;
        self.wake_unsent();
    }

    /// Tells each member the time.
    pub fn tick(&mut self) {
        (self.links.iter_mut().flatten()).for_each(|link| link.tick(self.time));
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
        let held = self.held;
        self.get_mut(member)?.next_message(held)
    }

    /// The operation that the member's next answer is for.
    #[inline(always)]
    pub fn answered(&mut self, member: MemberId) -> Option<Pending> {
        let pending = self.get_mut(member)?.answered()?;
        self.held_bytes -= pending.bytes as usize + size_of::<Pending>();
        Some(pending)
    }

    /// That operation, packed, if it is one that may be deferred.
    #[inline]
    pub fn next_deferrable(&self, member: MemberId) -> Option<&Bytes> {
        self.get(member)?.next_deferrable()
    }

    /// Sets the next operation aside for a late answer, and gives its number. It is the instance
    /// that defers it, unless it is `held_back` here.
    pub fn defer(&mut self, member: MemberId, held_back: bool) -> Option<u64> {
        let link = self.get_mut(member)?;
        let (before, number) = (link.held_bytes(), link.defer(held_back)?);
        self.held_bytes -= before - link.held_bytes();
        Some(number)
    }

    /// A deferred operation, packed.
    pub fn deferred(&self, member: MemberId, number: u64) -> Option<&Bytes> {
        self.get(member)?.deferred(number)
    }

    pub fn answered_late(&mut self, member: MemberId, number: u64) -> Option<Pending> {
        self.get_mut(member)?.answered_late(number)
    }

    pub fn count_replacement(&mut self, member: MemberId) {
        self.edit(member, |link| link.replacements += 1);
    }

    /// Whether all that the member was asked is answered.
    pub fn is_idle(&self, member: MemberId) -> bool {
        self.get(member).is_none_or(Link::is_idle)
    }

    pub fn unanswered(&self, member: MemberId) -> impl Iterator<Item = &Pending> {
        self.get(member).into_iter().flat_map(Link::unanswered)
    }

    #[inline]
    pub fn outstanding(&self, member: MemberId) -> Outstanding {
        self.get(member)
            .map_or_else(Outstanding::default, |link| link.outstanding)
    }

    /// Whether an unanswered write may replace a value, given the instance's last figures.
    pub fn may_replace(
        &self,
        member: MemberId,
        usage: &v1::Usage,
        affordable_entries: u64,
    ) -> bool {
        self.get(member).is_some_and(|link| {
            let headroom = link.loaded.map_or(0, |loaded| loaded.headroom_entries);
            let entries = link.outstanding.entries;
            entries > 0
                && (usage.free_entries < entries.saturating_add(headroom)
                    || affordable_entries < entries
                    || usage.replacements > link.replacements)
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
        self.congested = self.congested && links.any(Link::is_backed_up);
    }

    fn wake(&mut self, member: MemberId) {
        self.woken.extend(self.attachment(member));
    }

    /// An attachment that is no member's primary has something to send.
    pub fn wake_replica(&mut self, attachment: Attachment) {
        self.woken.push(attachment);
    }

    fn wake_unsent(&mut self) {
        let unsent = self.links.iter().flatten().filter(|link| link.has_unsent());
        self.woken.extend(unsent.filter_map(|link| link.attachment));
    }

    #[inline]
    pub fn take_woken(&mut self) -> Option<Attachment> {
        self.woken.pop()
    }

    #[inline]
    pub fn take_ended(&mut self) -> Option<Attachment> {
        self.ended.pop()
    }

    /// Whether there are new operations, for which [`Self::dispatch`] must be called.
    #[inline]
    pub fn take_needs_dispatch(&mut self) -> bool {
        mem::take(&mut self.needs_dispatch)
    }
}
