//! Running what the coordinator sends, in order, with the shard's chores in between.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use bytes::Bytes;
use prost::Message;
use redistinto_proto::{
    Error,
    link::{Answers, from_instance::Kind as Outbound, to_instance::Kind as Inbound},
    v1,
    wire::{Answer, Effect, Op, Ops},
};
use redistinto_store::{Compaction, Key, KeyHash};

use super::{Outbox, Stream, heartbeat::Lease, lost, out_of_turn};
use crate::{
    dump::{Finished, Phase},
    now,
    operations::{self, Operator, Step},
    shard::{Chore, Shard},
};

/// The operations whose cache misses are overlapped.
const PREFETCHED: usize = 32;
/// What may pile up while a write waits for a compaction round. The coordinator sends far less.
const MAX_BACKLOG_BYTES: usize = 2 << 30;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct Session<'a> {
    stream: &'a mut Stream,
    shard: &'a mut Shard,
    lease: Lease,
    /// Whether the coordinator has dropped what went out of date while this instance was away.
    in_service: bool,
    operator: Operator,
    outbox: Outbox,
    /// Messages that were read in search of a `compact`.
    backlog: VecDeque<Inbound>,
    /// The figures that were last sent, and when progress was last looked at.
    reported: v1::Usage,
    progress_at: Instant,
}

impl<'a> Session<'a> {
    pub(super) fn new(stream: &'a mut Stream, shard: &'a mut Shard, lease: Lease) -> Self {
        Self {
            stream,
            shard,
            lease,
            in_service: false,
            operator: Operator::default(),
            outbox: Outbox::default(),
            backlog: VecDeque::new(),
            reported: v1::Usage::default(),
            progress_at: Instant::now(),
        }
    }

    /// Returns `Ok` when the coordinator retires the instance.
    pub(super) async fn run(&mut self) -> Result<(), Error> {
        self.send_records(Bytes::new()).await?;
        loop {
            let message = match self.backlog.pop_front() {
                Some(message) => message,
                None => self.receive().await?,
            };
            match message {
                Inbound::Operations(batch) => self.run_batch(&batch).await?,
                Inbound::Compact(_) => self.compact(None).await?,
                Inbound::Retire(_) => return Ok(()),
                Inbound::Welcome(_) => return Err(out_of_turn()),
            }
        }
    }

    async fn receive(&mut self) -> Result<Inbound, Error> {
        loop {
            // Chores come first so that a stream of operations cannot starve them. Each is short,
            // and the next is rarely ready at once.
            tokio::select! {
                biased;
                chore = self.shard.chore() => self.attend(chore).await?,
                message = self.stream.receive() => return message,
            }
        }
    }

    async fn attend(&mut self, chore: Chore) -> Result<(), Error> {
        self.vouch();
        self.shard.attend(chore, &mut self.outbox);
        self.flush().await?;
        if self.progress_at.elapsed() >= PROGRESS_INTERVAL {
            self.progress_at = Instant::now();
            if self.shard.usage() != self.reported {
                self.send_records(Bytes::new()).await?;
            }
        }
        Ok(())
    }

    /// Tells local readers that the store is current.
    fn vouch(&self) {
        if self.in_service {
            self.shard.store.vouch_until(self.lease.end());
        }
    }

    async fn run_batch(&mut self, batch: &[u8]) -> Result<(), Error> {
        let mut ops = Ops::new(batch);
        let mut group: Vec<(Op<'_>, Key<'_>)> = Vec::with_capacity(PREFETCHED.min(batch.len() / 2));
        let mut hashes = [KeyHash::default(); PREFETCHED];
        while !ops.rest().is_empty() {
            for (hash, op) in hashes.iter_mut().zip(&mut ops) {
                let op = op?;
                let key = self.shard.store.key(op.key);
                *hash = key.hash();
                group.push((op, key));
            }
            if group.len() > 1 {
                self.shard.store.prefetch(&hashes[..group.len()]);
            }
            let mut time = now();
            self.shard.dumper.note_operation(time);
            for (op, key) in group.drain(..) {
                if self.outbox.is_full() || self.shard.dumper.holds_operations() {
                    self.make_way().await?;
                    time = now();
                }
                let step = self
                    .operator
                    .run(self.shard, key, op.action, time, &mut self.outbox);
                if !matches!(step, Step::Done) {
                    self.finish(step, op).await?;
                    time = now();
                }
            }
        }
        self.flush().await
    }

    /// Sends what has piled up, and waits until operations may go on.
    async fn make_way(&mut self) -> Result<(), Error> {
        self.flush().await?;
        while self.shard.dumper.holds_operations() {
            let chore = self.shard.chore().await;
            self.attend(chore).await?;
        }
        Ok(())
    }

    /// Finishes an operation that later ones have to wait for.
    async fn finish(&mut self, step: Step, op: Op<'_>) -> Result<(), Error> {
        self.flush().await?;
        let outcome = match step {
            Step::Done => return Ok(()),
            Step::NeedsCompaction => {
                self.stream.send(Outbound::NeedsCompaction(true)).await?;
                self.await_round().await?;
                return self.compact(Some(op)).await;
            }
            Step::Settle => {
                self.in_service = true;
                self.vouch();
                self.shard.dump_now(Phase::ONLY_GONE).await.map(drop)
            }
            Step::SetAside(reason) => self.shard.set_aside(reason).await,
        };
        self.outbox.answer(
            &outcome.map_or_else(Answer::from, |()| Answer::Number(0)),
            Effect::default(),
        );
        Ok(())
    }

    async fn await_round(&mut self) -> Result<(), Error> {
        let weight = |message: &Inbound| size_of::<Inbound>() + message.encoded_len();
        if let Some(queued) = self
            .backlog
            .iter()
            .position(|message| matches!(message, Inbound::Compact(_)))
        {
            self.backlog.remove(queued);
            return Ok(());
        }
        let mut bytes: usize = self.backlog.iter().map(weight).sum();
        while bytes <= MAX_BACKLOG_BYTES {
            match self.receive().await? {
                Inbound::Compact(_) => return Ok(()),
                message => {
                    bytes += weight(&message);
                    self.backlog.push_back(message);
                }
            }
        }
        Err(lost(
            "it sent too many operations without starting a compaction",
        ))
    }

    /// Does this instance's part of a round, which finishes the write that asked for it.
    async fn compact(&mut self, write: Option<Op<'_>>) -> Result<(), Error> {
        let started = Instant::now();
        let Compaction {
            values_moved,
            entries_moved,
            ..
        } = match write {
            Some(op) => self
                .operator
                .run_in_round(self.shard, op, now(), &mut self.outbox),
            None => {
                while self.shard.expire_some(&mut self.outbox) {}
                self.shard.store.compact()
            }
        };
        let report = v1::Compaction {
            name: String::new(),
            moved_values: values_moved.into(),
            moved_entries: entries_moved.into(),
            free_entries: self.shard.store.usage().free_entries.into(),
            micros: started.elapsed().as_micros() as u64,
        };
        let records = self.outbox.take().unwrap_or_default();
        self.send_records(records).await?;
        self.flush().await?;
        self.stream.send(Outbound::Compacted(report)).await
    }

    async fn flush(&mut self) -> Result<(), Error> {
        self.shard.dumper.send_stores();
        for finished in self.shard.dumper.take_finished() {
            let (ticket, answer) = match finished {
                Finished::Store(ticket, outcome) => (
                    ticket,
                    outcome.map(|had_value| Answer::Number(had_value.into())),
                ),
                Finished::Dump(ticket, outcome) => {
                    let report = outcome.map(|tally| v1::Dumped {
                        name: String::new(),
                        written: tally.written,
                        removed: tally.removed,
                    });
                    (
                        ticket,
                        report.map(|report| operations::owned(report.encode_to_vec())),
                    )
                }
            };
            self.outbox
                .late(ticket, answer.unwrap_or_else(Answer::from));
        }
        while let Some(records) = self.outbox.take() {
            self.send_records(records).await?;
        }
        Ok(())
    }

    async fn send_records(&mut self, records: Bytes) -> Result<(), Error> {
        self.reported = self.shard.usage();
        self.stream
            .send(Outbound::Answers(Answers {
                records,
                usage: Some(self.reported),
            }))
            .await
    }
}
