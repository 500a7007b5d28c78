//! One attachment: running what the coordinator sends, in order and a step at a time.

use std::{mem, time::Duration};

use bytes::Bytes;
use redistinto_proto::{
    Error,
    link::v2::{Loaded, Storage, from_instance::Kind},
    v1,
    wire::{Action, Answer, Effect, Instruction, Instructions, Op, Scope},
};
use redistinto_store::{Key, KeyHash};

use super::{
    dataset::Dataset,
    inbox::{Inbox, Order},
    operations::{Operator, Step},
    outbox::Outbox,
    stream::Role,
    terms::{Terms, lost, out_of_turn},
};
use crate::persistence::{Outcome, Ticket};

/// The operations whose cache misses are overlapped.
const PREFETCHED: usize = 32;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

/// What instructions wait for, beside a disk that is behind.
enum Wait {
    Nothing,
    /// The store.
    Load,
    /// A `compact`, to finish this packed write.
    Round(Bytes),
    /// The dump before the values are set aside for this reason, and then their move.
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

    pub(super) fn owes_nothing(&self, data: &Dataset) -> bool {
        self.outbox.is_empty() && !data.persister.is_awaited()
    }

    /// Begins to serve `data`. Earlier stores of this process had versions up to `version`.
    pub(super) fn begin(&mut self, data: &mut Dataset, version: u64) {
        data.attach(&self.terms);
        (self.wait, self.reported) = (Wait::Nothing, data.usage());
        self.report_storage(data.storage());
        self.outbox.send(Kind::Loaded(Loaded {
            usage: Some(self.reported),
            version: version.max(data.version),
            headroom_entries: data.store.headroom().into(),
            position: Some(data.stream.position.into()),
            is_exact: data.stream.is_exact,
            is_live: data.stream.is_live,
            memory: Some(data.memory()),
        }));
    }

    pub(super) fn report_storage(&mut self, storage: Storage) {
        if storage != self.storage {
            self.storage = storage.clone();
            self.outbox.send_ahead(Kind::Storage(storage));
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

    /// A request that has begun waits for nothing but a round, since its unit cannot leave before.
    pub(super) fn is_held(&self, data: &Dataset) -> bool {
        !matches!(self.wait, Wait::Nothing)
            || !data.stream.mid_request && data.persister.holds_operations()
    }

    /// Whether it has a message to send, or a step would do anything.
    pub(super) fn has_work(&self, data: &Dataset) -> bool {
        let has_step = !self.inbox.is_empty() && !self.is_held(data) || data.has_expired();
        self.outbox.has_message()
            || self.is_loaded()
                && (self.compacted.is_some()
                    || self.inbox.has_compact()
                    || has_step && !self.is_backed_up(data))
    }

    pub(super) fn is_backed_up(&self, data: &Dataset) -> bool {
        self.outbox.is_backed_up(data.bound) && !data.stream.mid_request
    }

    /// Runs one batch or one compaction at most, and reclaims some of what has expired.
    pub(super) fn step(&mut self, data: &mut Dataset, now: Duration) -> Result<(), Error> {
        if let Some((mut report, started)) = self.compacted.take() {
            report.micros = now.saturating_sub(started).as_micros() as u64;
            self.outbox.send_ahead(Kind::Compacted(report));
        }
        if data.persister.doubt().is_none() && data.stream.role() != Role::Replica {
            self.outbox.report_withheld(&data.store);
        }
        let is_backed_up = self.is_backed_up(data);
        let order = match is_backed_up || self.is_held(data) {
            false => self.inbox.pop(),
            true if self.inbox.has_compact() => self.inbox.pop_compact(),
            true => None,
        };
        match order {
            Some(Order::Run(batch, arrived)) => self.run(data, &batch, arrived, now)?,
            Some(Order::Compact) => self.compact(data, now),
            Some(Order::Lead(0)) => self.take_role(data, Role::Replica),
            Some(Order::Lead(term)) => self.take_role(data, Role::Primary(term)),
            Some(Order::Feed(ask)) => self.outbox.send(Kind::Feed(data.feed(ask))),
            Some(Order::Stop) => self.wait = Wait::End,
            None => {}
        }
        if !is_backed_up {
            data.expire_some(&mut self.outbox);
        }
        data.seal(&mut self.outbox);
        Ok(())
    }

    /// What the old role left waiting is asked for again, if it is still wanted.
    fn take_role(&mut self, data: &mut Dataset, role: Role) {
        data.seal(&mut self.outbox);
        if data.stream.role() != Role::Alone {
            data.persister.forget_tickets();
            data.end_backup();
            self.published = false;
            self.outbox.take_role();
        }
        data.set_role(role);
    }

    /// Lets the messages go whose changes the log has.
    pub(super) fn release(&mut self, data: &Dataset) {
        self.outbox.release(data.persister.released());
        if let Some(doubt) = data.persister.doubt() {
            if self.storage.failure.is_none() {
                // Ahead of the errors, so that a replica takes over before their clients try again.
                self.report_storage(data.storage());
            }
            self.outbox.release_in_doubt(doubt);
        }
    }

    /// The link is lost. A request that has begun is finished, so that its unit is whole.
    pub(super) fn end(mut self, data: &mut Dataset) {
        while data.stream.mid_request {
            if matches!(self.wait, Wait::Round(_)) {
                self.compact(data, Duration::ZERO);
            } else if let Some(Order::Run(batch, arrived)) = self.inbox.pop()
                && self.run(data, &batch, arrived, arrived).is_ok()
                && matches!(self.wait, Wait::Nothing | Wait::Round(_))
            {
            } else {
                data.stream.mid_request = false;
            }
        }
        data.seal(&mut self.outbox);
        data.persister.forget_tickets();
        data.end_backup();
        if data.stream.role() != Role::Alone {
            data.set_role(Role::Replica);
        }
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
        let mut group = Vec::with_capacity(PREFETCHED.min(batch.len() / 2));
        let mut keys = [data.store.key(b""); PREFETCHED];
        let (mut start, is_guarded) = (
            0,
            data.persister.syncs_always() || data.persister.refusal().is_some(),
        );
        while start < batch.len() {
            group.clear();
            while group.len() < PREFETCHED
                && let Some(instruction) = instructions.next()
            {
                group.push((instruction?, batch.len() - instructions.rest().len()));
            }
            let (mut hashes, mut count) = ([KeyHash::default(); PREFETCHED], 0);
            for ((instruction, _), key) in group.iter().zip(&mut keys) {
                if let Some(op) = instruction.op() {
                    *key = data.store.key(op.key);
                    hashes[count] = key.hash();
                    count += 1;
                }
            }
            if count > 1 {
                data.store.prefetch(&hashes[..count]);
            }
            if count > 0 {
                data.persister.note_operation(now);
            }
            for ((instruction, end), &key) in group.iter().zip(&keys) {
                if data.is_unit_full(&self.outbox) || self.is_held(data) {
                    self.inbox.put_back(batch.slice(start..), arrived);
                    return Ok(());
                }
                let step = match instruction.op() {
                    Some(op) if is_guarded => self.operate_guarded(data, instruction, op, key),
                    Some(op) => self.operate(data, instruction, op, key),
                    None => self
                        .execute(data, *instruction, arrived)
                        .map(|()| Step::Done)?,
                };
                match step {
                    Step::Done => {}
                    Step::Dump => data.advance_disk(now),
                    Step::SetAside(reason) => {
                        let request = data.persister.dump(Ticket::OWN);
                        data.persister.tickets().finish_own(request);
                        self.wait = Wait::DumpToSetAside(reason);
                    }
                    Step::NeedsCompaction => {
                        self.wait = Wait::Round(batch.slice(start..*end));
                        data.seal(&mut self.outbox);
                        self.outbox.send_ahead(Kind::NeedsCompaction(true));
                    }
                }
                start = *end;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn operate(&mut self, data: &mut Dataset, instruction: &Instruction, op: Op, key: Key) -> Step {
        self.operator.sparing = matches!(instruction, Instruction::Sparing(_));
        match *instruction {
            Instruction::Renaming(from, _) => {
                (self.operator).rename(data, (from, key), op.action, &mut self.outbox)
            }
            Instruction::Explained(id, detail, _) => {
                (self.operator).explain(data, (id, detail), (key, op.action), &mut self.outbox)
            }
            _ => self.operator.run(data, key, op.action, &mut self.outbox),
        }
    }

    /// Runs an operation where the disk can refuse it, or later put its answer in doubt.
    ///
    /// What the coordinator has already counted on is never refused: a flush, and a discard.
    fn operate_guarded(
        &mut self,
        data: &mut Dataset,
        instruction: &Instruction,
        op: Op,
        key: Key,
    ) -> Step {
        let scope = op.action.traits().scope;
        let refusal = match data.persister.doubt() {
            Some(_) if matches!(instruction, Instruction::Discard(_)) => None,
            Some(doubt)
                if scope == Scope::Write || scope == Scope::Read && doubt.covers(key.hash()) =>
            {
                Some(doubt.cause.clone())
            }
            _ => data.persister.refusal(),
        };
        if let Some(error) = refusal {
            let size = data
                .store
                .locate(key)
                .map(|slot| data.store.value(slot).bytes.len() as u64);
            let in_doubt = data
                .persister
                .doubt()
                .filter(|doubt| doubt.covers(key.hash()));
            let size = size.or(in_doubt.map(|_| 0));
            self.outbox.answer(
                &error.into(),
                Effect {
                    changed: false,
                    size,
                },
            );
            self.operator
                .skip(matches!(instruction, Instruction::Renaming(..)));
            return Step::Done;
        }
        let step = self.operate(data, instruction, op, key);
        match (&step, op.action) {
            (Step::Done, Action::Flush) => self.outbox.note_subject(None),
            // If the log fails before it leaves, it lacks the keys that a crash would bring back.
            (_, Action::Scan { .. }) if op.key.is_empty() && data.persister.doubt().is_none() => {
                self.outbox.note_subject(None)
            }
            (_, Action::Store | Action::Stamp) => {}
            (Step::Done, _) if scope != Scope::Store => self.outbox.note_subject(Some(key.hash())),
            _ => {}
        }
        step
    }

    /// Runs what is not an operation.
    fn execute(
        &mut self,
        data: &mut Dataset,
        instruction: Instruction,
        arrived: Duration,
    ) -> Result<(), Error> {
        let outbox = &mut self.outbox;
        match instruction {
            Instruction::Time(time) => data.set_time(time, arrived, outbox),
            Instruction::Open => data.stream.mid_request = true,
            Instruction::Close => data.stream.mid_request = false,
            Instruction::Publish => self.published = true,
            Instruction::Unlink(key) => {
                let slot = data.find(data.store.key(key), outbox);
                outbox.request(|ticket| data.persister.unlink(&mut data.store, key, slot, ticket));
            }
            Instruction::Call(call) => data.call(call, outbox)?,
            Instruction::Apply(changes, position) if data.stream.role() == Role::Replica => {
                if let Some(doubt) = data.persister.doubt() {
                    return Err(lost(&format!(
                        "a replica needs its disk: {}",
                        doubt.cause.message
                    )));
                }
                data.apply(Bytes::copy_from_slice(changes), position)?;
                outbox.answer(&Answer::Number(0), Effect::default());
                outbox.note_subject(None);
            }
            _ => return Err(out_of_turn()),
        }
        Ok(())
    }

    /// Does this instance's part of a round, which finishes the write that asked for it.
    fn compact(&mut self, data: &mut Dataset, now: Duration) {
        let mut write = Bytes::new();
        if let Wait::Round(packed) = &mut self.wait {
            write = mem::take(packed);
            self.wait = Wait::Nothing;
        }
        let op = Instructions::new(&write).flatten().find_map(|it| it.op());
        let compaction = match (op, data.persister.doubt()) {
            (Some(op), None) => {
                let compaction = self.operator.run_in_round(data, op, &mut self.outbox);
                self.outbox
                    .note_subject(Some(data.store.key(op.key).hash()));
                compaction
            }
            (op, _) => {
                if let Some(op) = op {
                    self.operate_guarded(data, &Instruction::Op(op), op, data.store.key(op.key));
                }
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
        self.report_figures(data);
        self.compacted = Some((report, now));
    }

    fn report_figures(&mut self, data: &mut Dataset) {
        data.seal(&mut self.outbox);
        if self.outbox.is_empty() && !data.stream.mid_request {
            self.outbox.seal(None, 0, true);
        }
    }

    /// Takes what came of a request that waited for the disk.
    pub(super) fn finish(
        &mut self,
        data: &mut Dataset,
        ticket: Ticket,
        outcome: Result<Outcome, Error>,
    ) {
        if data.set_aside != self.storage.set_aside || outcome.is_err() {
            self.report_storage(data.storage());
        }
        if ticket != Ticket::OWN {
            return self.outbox.late(ticket, outcome);
        }
        match (mem::replace(&mut self.wait, Wait::Nothing), outcome) {
            (Wait::DumpToSetAside(reason), Ok(_)) => {
                let request = data.persister.set_aside(reason);
                data.persister.tickets().finish_own(request);
                self.wait = Wait::SetAside;
            }
            (_, outcome) => {
                if outcome.is_ok() {
                    data.give_up_values(&mut self.outbox);
                }
                self.outbox.outcome(outcome);
            }
        }
    }

    /// Sends the figures if they have changed with no answer to carry them, as during a dump.
    pub(super) fn report_progress(&mut self, data: &mut Dataset, now: Duration) {
        if self.is_loaded() && now >= self.progress_at + PROGRESS_INTERVAL {
            self.progress_at = now;
            self.report_storage(data.storage());
            if data.usage() != self.reported {
                self.report_figures(data);
            }
        }
    }

    pub(super) fn poll_message(&mut self, data: Option<&Dataset>) -> Option<Kind> {
        let mut message = self.outbox.take()?;
        if let (Kind::Answers(answers), Some(data)) = (&mut message, data) {
            self.reported = data.usage();
            (answers.usage, answers.memory) = (Some(self.reported), Some(data.memory()));
        }
        Some(message)
    }
}
