//! One member's stream: what is still to be sent, and what it has yet to answer. It outlasts a
//! failover, in which the next primary is sent all that the last one left unanswered.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
};

use bytes::Bytes;
use redistinto_proto::{
    link::{
        memory::MemoryBound,
        v2::{Loaded, to_instance::Kind},
    },
    wire::{Instruction, Instructions, Time},
};

use super::pending::{Outstanding, Pending, Purpose};
use crate::model::{Attachment, Ticket, rewind};

/// A batch is closed at this size, so that the instance works while the next is on its way.
const BATCH_BYTES: usize = 256 << 10;

/// With this much unanswered, commands for the member wait.
const MAX_BACKLOG_BYTES: usize = 16 << 20;
const MAX_BACKLOG_OPERATIONS: usize = 128 << 10;

/// Operations that the coordinator defers itself are numbered apart from the instance's deferrals.
const HELD_BACK: u64 = 1 << 63;

/// Packed instructions. Each batch tells its own time, so that it can be sent again alone.
struct Batch {
    bytes: Bytes,
    /// The serials of its first operation, and of the one after its last.
    first: u64,
    end: u64,
}

impl Batch {
    /// What is left once the operations before `serial` are answered, which ends a request.
    fn from(self, serial: u64) -> Self {
        let (mut rest, mut bytes) = (Instructions::new(&self.bytes), Vec::new());
        let (mut first, mut time) = (self.first, None);
        while first < serial
            && let Some(Ok(instruction)) = rest.next()
        {
            first += u64::from(instruction.has_answer());
            if let Instruction::Time(_) = instruction {
                time = Some(instruction);
            }
        }
        time.inspect(|time| time.pack(&mut bytes));
        bytes.extend(rest.rest());
        Self {
            bytes: bytes.into(),
            first,
            end: self.end,
        }
    }
}

#[derive(Default)]
pub(super) struct Link {
    /// Absent between two primaries.
    pub attachment: Option<Attachment>,
    /// What the instance said once it had its store. No operation leaves before.
    pub loaded: Option<Loaded>,
    /// Whether its values are current, so that it is told versions.
    pub in_service: bool,
    pub is_published: bool,
    /// Whether operations stay here, because the primary is about to change.
    pub is_suspended: bool,
    /// Whether batches are kept until they are answered, because another instance could take over.
    pub keeps_batches: bool,
    /// Its count of replacements, as far as their reports have come.
    pub replacements: u64,
    pub control: VecDeque<Kind>,
    pub outstanding: Outstanding,
    time_sent: Time,
    /// Whether its open batch ends in the middle of a request.
    mid_request: bool,
    open: Vec<u8>,
    /// The serial of the first operation in `open`.
    opened_at: u64,
    closed: VecDeque<Batch>,
    kept: VecDeque<Batch>,
    /// The serial of the first of `pending`.
    answered: u64,
    pending: VecDeque<Pending>,
    /// Those of them that may be deferred, each with its serial, packed.
    deferrable: VecDeque<(u64, Bytes)>,
    deferred: BTreeMap<u64, (Pending, Bytes)>,
    deferrals: u64,
    backlog_bytes: usize,
    /// The instance may have to hold all of that.
    backlog_limit: usize,
}

impl Link {
    pub fn new(attachment: Attachment, bound: MemoryBound) -> Self {
        Self {
            attachment: Some(attachment),
            backlog_limit: bound.buffer(MAX_BACKLOG_BYTES, 32),
            ..Self::default()
        }
    }

    /// The memory that its unanswered operations take.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.backlog_bytes + self.pending.len() * size_of::<Pending>()
    }

    #[inline]
    pub fn is_backed_up(&self) -> bool {
        self.backlog_bytes > self.backlog_limit
            || self.pending.len() + self.deferred.len() > MAX_BACKLOG_OPERATIONS
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_empty() && self.deferred.is_empty()
    }

    pub fn has_unsent(&self) -> bool {
        !(self.open.is_empty() && self.closed.is_empty())
    }

    /// Adds an instruction, which is part of a larger request if it comes `mid_request`. Gives the
    /// memory that it takes.
    #[inline(always)]
    pub fn push(
        &mut self,
        (time, mid_request): (Time, bool),
        instruction: &Instruction,
        purpose: Purpose,
        ticket: Option<Ticket>,
    ) -> usize {
        let before = self.open.len();
        self.tell_time(time);
        if mid_request && !mem::replace(&mut self.mid_request, true) {
            Instruction::Open.pack(&mut self.open);
        }
        let start = self.open.len();
        instruction.pack(&mut self.open);
        if instruction.may_defer() {
            let packed = Bytes::copy_from_slice(&self.open[start..]);
            self.deferrable.push_back((self.next_serial(), packed));
        }
        let bytes = self.open.len() - before;
        self.backlog_bytes += bytes;
        self.outstanding.count(&purpose, |sum, n| *sum += n);
        self.pending.push_back(Pending {
            purpose,
            ticket,
            bytes: bytes as u32,
        });
        bytes + size_of::<Pending>()
    }

    #[inline]
    fn next_serial(&self) -> u64 {
        self.answered + self.pending.len() as u64
    }

    #[inline]
    fn tell_time(&mut self, mut time: Time) {
        time.version *= u64::from(self.in_service);
        if time != self.time_sent {
            self.time_sent = time;
            Instruction::Time(time).pack(&mut self.open);
        }
    }

    /// Tells the time, unless the instance has not taken what was queued before.
    pub fn tick(&mut self, time: Time) {
        if self.loaded.is_some() && self.open.is_empty() {
            self.tell_time(time);
        }
    }

    pub fn publish(&mut self) {
        self.is_published = true;
        Instruction::Publish.pack(&mut self.open);
    }

    pub fn end_request(&mut self) {
        if mem::take(&mut self.mid_request) {
            Instruction::Close.pack(&mut self.open);
        }
    }

    /// Tells whether it has closed the batch.
    #[inline]
    pub fn close_full_batch(&mut self) -> bool {
        let is_full = self.open.len() >= BATCH_BYTES && !self.mid_request;
        if is_full {
            self.close_batch();
        }
        is_full
    }

    fn close_batch(&mut self) {
        // The next is likely to be as large, and growing it would copy it.
        let next = Vec::with_capacity(self.open.len().min(BATCH_BYTES) * 3 / 2);
        let (bytes, end) = (
            mem::replace(&mut self.open, next).into(),
            self.next_serial(),
        );
        let first = mem::replace(&mut self.opened_at, end);
        self.closed.push_back(Batch { bytes, first, end });
        self.time_sent = Time::default();
    }

    /// While operations are `held`, only control messages leave.
    pub fn next_message(&mut self, held: bool) -> Option<Kind> {
        if !self.control.is_empty() || held || self.is_suspended || self.loaded.is_none() {
            return self.control.pop_front();
        }
        if self.closed.is_empty() && !self.open.is_empty() {
            self.close_batch();
        }
        let batch = self.closed.pop_front()?;
        if !self.keeps_batches || batch.first == batch.end {
            return Some(Kind::Instructions(batch.bytes));
        }
        let message = Kind::Instructions(batch.bytes.clone());
        self.kept.push_back(batch);
        Some(message)
    }

    /// Takes the operation that the next answer is for.
    #[inline(always)]
    pub fn answered(&mut self) -> Option<Pending> {
        let pending = self.pending.pop_front()?;
        if self.next_deferrable().is_some() {
            self.deferrable.pop_front();
        }
        self.answered += 1;
        if self.kept.front().is_some_and(|it| it.end == self.answered) {
            self.kept.pop_front();
        }
        self.backlog_bytes -= pending.bytes as usize;
        self.outstanding.count(&pending.purpose, |sum, n| *sum -= n);
        rewind(&mut self.pending);
        Some(pending)
    }

    /// That operation, packed, if it is one that may be deferred.
    #[inline]
    pub fn next_deferrable(&self) -> Option<&Bytes> {
        let (serial, packed) = self.deferrable.front()?;
        (*serial == self.answered).then_some(packed)
    }

    /// Sets the next operation aside for a late answer, and gives its number. It is the instance
    /// that defers it, unless it is `held_back` here.
    pub fn defer(&mut self, held_back: bool) -> Option<u64> {
        let packed = self.next_deferrable()?.clone();
        let number = if held_back {
            HELD_BACK + self.answered
        } else {
            self.deferrals
        };
        self.deferrals += u64::from(!held_back);
        let pending = self.answered()?;
        self.deferred.insert(number, (pending, packed));
        Some(number)
    }

    pub fn deferred(&self, number: u64) -> Option<&Bytes> {
        Some(&self.deferred.get(&number)?.1)
    }

    pub fn answered_late(&mut self, number: u64) -> Option<Pending> {
        Some(self.deferred.remove(&number)?.0)
    }

    pub fn unanswered(&self) -> impl Iterator<Item = &Pending> {
        self.pending.iter()
    }

    /// All that will never be answered, in order.
    pub fn into_unanswered(self) -> impl Iterator<Item = Pending> {
        let deferred = self.deferred.into_values().map(|(pending, _)| pending);
        deferred.chain(self.pending)
    }

    /// Queues again what is unanswered: first what was deferred, and then the rest in its first
    /// order and with its first times.
    pub fn resend(&mut self) {
        while let Some(batch) = self.kept.pop_back() {
            self.closed.push_front(match batch.first < self.answered {
                true => batch.from(self.answered),
                false => batch,
            });
        }
        for (mut pending, bytes) in mem::take(&mut self.deferred).into_values().rev() {
            let (first, end) = (self.answered - 1, self.answered);
            (self.answered, pending.bytes) = (first, 0);
            self.outstanding.count(&pending.purpose, |sum, n| *sum += n);
            self.pending.push_front(pending);
            self.deferrable.push_front((first, bytes.clone()));
            self.closed.push_front(Batch { bytes, first, end });
        }
        (self.deferrals, self.is_suspended) = (0, false);
        if self.is_published {
            self.publish();
        }
    }
}
