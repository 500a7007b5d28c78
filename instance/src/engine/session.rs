//! One attachment: running what the coordinator sends, in order and a step at a time.

use std::{mem, time::Duration};

use bytes::Bytes;
use prost::Message;
use redistinto_proto::{
    Error,
    link::v2::{Call, Loaded, Storage, from_instance::Kind},
    v1,
    wire::{Effect, Instruction, Instructions},
};
use redistinto_store::{Key, KeyHash};

use super::{
    clock::ClusterClock,
    dataset::Dataset,
    inbox::{Inbox, Order},
    operations::{Operator, Step},
    outbox::Outbox,
    terms::{Terms, out_of_turn},
};
use crate::persistence::{Outcome, Ticket};

/// The operations whose cache misses are overlapped.
const PREFETCHED: usize = 32;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

/// What instructions wait for, beside a dump that pauses them.
enum Wait {
    Nothing,
    /// The store.
    Load,
    /// A `compact`, to finish this packed write.
    Round(Bytes),
    /// The dump before the files are set aside for this reason, and then their move.
    DumpToSetAside(String),
    SetAside,
    /// None will run: the coordinator has said `stop`.
    End,
}

pub(super) struct Session {
    pub(super) terms: Terms,
    pub(super) inbox: Inbox,
    pub(super) outbox: Outbox,
    operator: Operator,
    wait: Wait,
    /// The compaction of the last step, and when that began. The next step knows how long it took.
    compacted: Option<(v1::Compaction, Duration)>,
    /// Whether the coordinator has dropped what went out of date while this instance was away.
    published: bool,
    lease_end: Duration,
    /// The figures that were last sent, and when progress was last looked at.
    reported: v1::Usage,
    storage: Storage,
    progress_at: Duration,
}

impl Session {
    /// The coordinator cannot have begun to count silence before `hello` was sent.
    pub(super) fn new(terms: Terms, hello_sent: Duration) -> Self {
        Self {
            terms,
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            operator: Operator::default(),
            wait: Wait::Load,
            compacted: None,
            published: false,
            lease_end: hello_sent + terms.failure_timeout,
            reported: v1::Usage::default(),
            storage: Storage::default(),
            progress_at: terms.arrived,
        }
    }

    pub(super) fn is_loaded(&self) -> bool {
        !matches!(self.wait, Wait::Load)
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self.wait, Wait::End)
    }

    /// Begins to serve `data`, whose files had versions up to `version` when they were loaded.
    pub(super) fn begin(&mut self, data: &mut Dataset, version: u64) {
        // The directory is rebuilt from a scan, so these need no report.
        data.expire_all(&mut Outbox::default());
        data.clock = ClusterClock::new(self.terms.time, self.terms.arrived);
        data.max_value_size = self.terms.max_value_size;
        (self.wait, self.reported) = (Wait::Nothing, data.usage());
        self.outbox.send(Kind::Loaded(Loaded {
            usage: Some(self.reported),
            version: version.max(data.files.version()),
            headroom_entries: data.store.headroom().into(),
        }));
        self.report_storage(data);
    }

    fn report_storage(&mut self, data: &Dataset) {
        if mem::replace(&mut self.storage, data.storage()) != self.storage {
            self.outbox.send(Kind::Storage(self.storage));
        }
    }

    /// Takes the echo of a beat that was `sent` then.
    pub(super) fn renew_lease(&mut self, sent: Duration) {
        self.lease_end = self.lease_end.max(sent + self.terms.failure_timeout);
    }

    /// Until when local readers may trust the store.
    pub(super) fn readable_until(&self) -> Duration {
        if self.published {
            self.lease_end
        } else {
            Duration::ZERO
        }
    }

    pub(super) fn is_held(&self, data: &Dataset) -> bool {
        !matches!(self.wait, Wait::Nothing) || data.files.holds_operations()
    }

    /// Whether a step would do anything, once the outbox has room.
    pub(super) fn has_work(&self, data: &Dataset) -> bool {
        self.is_loaded()
            && (self.compacted.is_some()
                || self.inbox.has_compact()
                || !self.inbox.is_empty() && !self.is_held(data)
                || data.has_expired())
    }

    /// Runs one batch or one compaction at most, and reclaims some of what has expired.
    pub(super) fn step(&mut self, data: &mut Dataset, now: Duration) -> Result<(), Error> {
        if let Some((mut report, started)) = self.compacted.take() {
            report.micros = now.saturating_sub(started).as_micros() as u64;
            self.outbox.send(Kind::Compacted(report));
        }
        if self.outbox.is_full() {
            return Ok(());
        }
        let order = match self.is_held(data) {
            false => self.inbox.pop(),
            true if self.inbox.has_compact() => self.inbox.pop_compact(),
            true => None,
        };
        match order {
            Some(Order::Run(batch, arrived)) => self.run(data, &batch, arrived, now)?,
            Some(Order::Compact) => self.compact(data, now),
            Some(Order::Stop) => self.wait = Wait::End,
            None => {}
        }
        data.expire_some(&mut self.outbox);
        Ok(())
    }

    /// Runs a batch until it ends or has to wait, and puts the rest back.
    fn run(
        &mut self,
        data: &mut Dataset,
        batch: &Bytes,
        arrived: Duration,
        now: Duration,
    ) -> Result<(), Error> {
        let mut instructions = Instructions::new(batch);
        // Each with the offset of its end.
        let mut group: Vec<(Instruction<'_>, Key<'_>, usize)> =
            Vec::with_capacity(PREFETCHED.min(batch.len() / 2));
        let (mut hashes, no_key) = ([KeyHash::default(); PREFETCHED], data.store.key(b""));
        let mut start = 0;
        while start < batch.len() {
            let mut keys = 0;
            while group.len() < PREFETCHED
                && let Some(instruction) = instructions.next()
            {
                let (instruction, mut key) = (instruction?, no_key);
                if let Instruction::Op(op) | Instruction::Sparing(op) = instruction {
                    key = data.store.key(op.key);
                    hashes[keys] = key.hash();
                    keys += 1;
                }
                group.push((instruction, key, batch.len() - instructions.rest().len()));
            }
            if keys > 1 {
                data.store.prefetch(&hashes[..keys]);
            }
            if keys > 0 {
                data.files.note_operation(now);
            }
            for (instruction, key, end) in group.drain(..) {
                if self.outbox.is_full() || self.is_held(data) {
                    self.inbox.put_back(batch.slice(start..), arrived);
                    return Ok(());
                }
                match self.execute(data, instruction, key, arrived) {
                    Step::Done => {}
                    Step::Dump => data.advance_files(now),
                    Step::SetAside(reason) => {
                        data.files.dump_for_itself();
                        self.wait = Wait::DumpToSetAside(reason);
                    }
                    Step::NeedsCompaction => {
                        self.wait = Wait::Round(batch.slice(start..end));
                        self.outbox.send(Kind::NeedsCompaction(true));
                    }
                }
                start = end;
            }
        }
        Ok(())
    }

    #[inline]
    fn execute(
        &mut self,
        data: &mut Dataset,
        instruction: Instruction<'_>,
        key: Key<'_>,
        arrived: Duration,
    ) -> Step {
        let outbox = &mut self.outbox;
        match instruction {
            Instruction::Op(op) | Instruction::Sparing(op) => match data.files.refusal() {
                None => {
                    self.operator.sparing = matches!(instruction, Instruction::Sparing(_));
                    return self.operator.run(data, key, op.action, outbox);
                }
                Some(error) => outbox.answer(&error.into(), Effect::default()),
            },
            Instruction::Time(time) => data.set_time(time, arrived, outbox),
            Instruction::Unlink(key) => {
                let slot = data.find(data.store.key(key), outbox);
                outbox.request(|ticket| data.files.unlink(&mut data.store, key, slot, ticket));
            }
            Instruction::Call(call) => outbox.request(|ticket| {
                let call = Call::decode(call).ok().and_then(|call| call.kind);
                data.files.call(call.ok_or_else(out_of_turn)?, ticket)
            }),
            Instruction::Publish => self.published = true,
        }
        Step::Done
    }

    /// Does this instance's part of a round, which finishes the write that asked for it.
    fn compact(&mut self, data: &mut Dataset, now: Duration) {
        let mut write = Bytes::new();
        if let Wait::Round(packed) = &mut self.wait {
            write = mem::take(packed);
            self.wait = Wait::Nothing;
        }
        let compaction = match Instructions::new(&write).next() {
            Some(Ok(Instruction::Op(op) | Instruction::Sparing(op))) => {
                self.operator.run_in_round(data, op, &mut self.outbox)
            }
            _ => {
                data.expire_all(&mut self.outbox);
                data.store.compact()
            }
        };
        let report = v1::Compaction {
            moved_values: compaction.values_moved.into(),
            moved_entries: compaction.entries_moved.into(),
            free_entries: data.store.usage().free_entries.into(),
            ..v1::Compaction::default()
        };
        self.outbox.seal();
        self.compacted = Some((report, now));
    }

    /// Takes what came of a request that waited for the disk.
    pub(super) fn finish(
        &mut self,
        data: &mut Dataset,
        ticket: Ticket,
        outcome: Result<Outcome, Error>,
    ) {
        self.report_storage(data);
        if ticket != Ticket::OWN {
            return self.outbox.late(ticket, outcome);
        }
        match (mem::replace(&mut self.wait, Wait::Nothing), outcome) {
            (Wait::DumpToSetAside(reason), Ok(_)) => match data.files.set_aside(reason) {
                Ok(()) => self.wait = Wait::SetAside,
                Err(error) => self.outbox.outcome(Err(error)),
            },
            (_, outcome) => self.outbox.outcome(outcome),
        }
    }

    /// Sends the figures if they have changed with no answer to carry them, as during a dump.
    pub(super) fn report_progress(&mut self, data: &Dataset, now: Duration) {
        if self.is_loaded() && self.outbox.is_empty() && now >= self.progress_at + PROGRESS_INTERVAL
        {
            self.progress_at = now;
            if data.usage() != self.reported {
                self.outbox.seal();
            }
        }
    }

    pub(super) fn poll_message(&mut self, data: &Dataset) -> Option<Kind> {
        let mut message = self.outbox.take()?;
        if let Kind::Answers(answers) = &mut message {
            self.reported = data.usage();
            answers.usage = Some(self.reported);
        }
        Some(message)
    }
}
