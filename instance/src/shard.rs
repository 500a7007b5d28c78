//! This instance's share of the data: the store, and the upkeep that goes on with or without a link.

use std::{
    mem,
    time::{Duration, Instant},
};

use redistinto_proto::{Error, v1};
use redistinto_store::{Cause, Cursor, LARGE_STORE_ENTRIES, Store};
use tokio::time::{Interval, MissedTickBehavior};

use crate::{
    Config, DumpMode,
    disk::{Committed, Disk},
    dump::{Dumper, Phase, Tally, Ticket},
    link::Outbox,
    now,
};

/// How often deadlines and the dump interval are looked at.
const TICK: Duration = Duration::from_millis(50);
/// The expired values that are reclaimed at a time, between operations.
const EXPIRY_SLICE: usize = 512;

/// Something that calls for [`Shard::attend`].
pub(crate) enum Chore {
    Tick,
    Committed(Committed),
}

pub(crate) struct Shard {
    pub(crate) store: Store,
    pub(crate) dumper: Dumper,
    pub(crate) max_value_size: u64,
    dump_mode: DumpMode,
    dump_interval: Option<Duration>,
    last_dump: Instant,
    /// Requests that came too late for the running dump.
    dump_requests: Vec<Ticket>,
    ticks: Interval,
}

impl Shard {
    pub(crate) fn new(store: Store, disk: Disk, config: &Config, max_value_size: u64) -> Self {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            dump_mode: config.dump_mode_for(store.geometry().entries),
            store,
            dumper: Dumper::new(disk),
            max_value_size,
            dump_interval: config.dump_interval.filter(|interval| !interval.is_zero()),
            last_dump: Instant::now(),
            dump_requests: Vec::new(),
            ticks,
        }
    }

    pub(crate) fn usage(&self) -> v1::Usage {
        let usage = self.store.usage();
        v1::Usage {
            free_entries: usage.free_entries.into(),
            keys: usage.values.into(),
            bytes: usage.value_bytes,
            pinned: usage.pinned.into(),
            pointer: usage.pointer.0.into(),
            free_runs: usage.free_runs.into(),
            largest_free_run: usage.largest_free_run.into(),
            replacements: usage.replacements,
            expirations: usage.expirations,
            compactions: usage.compactions,
            undumped: u64::from(usage.changed)
                + (self.dumper.gone() + self.dumper.in_flight()) as u64,
        }
    }

    /// Tells the dumper, and the coordinator through `outbox`, of the keys that left the store.
    #[inline]
    pub(crate) fn report_removals(&mut self, outbox: &mut Outbox) {
        if self.store.has_removals() {
            self.store.drain_removals(|removal| {
                if removal.dumped {
                    self.dumper.note_gone(removal.key);
                }
                match removal.cause {
                    Cause::Replaced => outbox.replaced(removal.key),
                    Cause::Expired => outbox.expired(removal.key),
                    Cause::Deleted | Cause::Shrunk => {}
                }
            });
        }
    }

    /// Reclaims a slice of the expired values. True if more may be due.
    pub(crate) fn expire_some(&mut self, outbox: &mut Outbox) -> bool {
        let reclaimed = self.store.reclaim_expired(now(), EXPIRY_SLICE);
        self.report_removals(outbox);
        reclaimed == EXPIRY_SLICE
    }

    pub(crate) fn delete_all(&mut self, outbox: &mut Outbox) {
        let mut cursor = Cursor::default();
        while let Some(slot) = self.store.next_value(&mut cursor) {
            self.store.delete(slot);
            self.report_removals(outbox);
        }
    }

    /// Waits for the next chore. Dropping the future loses nothing.
    pub(crate) async fn chore(&mut self) -> Chore {
        tokio::select! {
            biased;
            committed = self.dumper.committed() => Chore::Committed(committed),
            _ = self.ticks.tick() => Chore::Tick,
        }
    }

    pub(crate) fn attend(&mut self, chore: Chore, outbox: &mut Outbox) {
        let was_dumping = self.dumper.is_dumping();
        match chore {
            Chore::Committed(committed) => self.dumper.absorb(&mut self.store, committed),
            Chore::Tick if self.expire_some(outbox) => self.ticks.reset_immediately(),
            Chore::Tick => {}
        }
        if was_dumping {
            self.last_dump = Instant::now();
        }
        self.dump_if_due();
    }

    pub(crate) fn request_dump(&mut self, ticket: Ticket) {
        self.dump_requests.push(ticket);
        self.dump_if_due();
    }

    fn dump_if_due(&mut self) {
        // Without an interval, only this keeps the list of files to remove from growing for ever.
        let most_gone = 2 * self.store.geometry().entries.max(LARGE_STORE_ENTRIES) as usize;
        let due = !self.dump_requests.is_empty()
            || self
                .dump_interval
                .is_some_and(|interval| self.last_dump.elapsed() >= interval)
            || self.dumper.gone() > most_gone && self.dumper.last_outcome().is_ok();
        if due && !self.dumper.is_dumping() {
            self.last_dump = Instant::now();
            let tickets = mem::take(&mut self.dump_requests);
            self.dumper
                .start(&mut self.store, Phase::EVERYTHING, self.dump_mode, tickets);
        }
    }

    /// Finishes the running dump and then makes one from `phase`, doing nothing else meanwhile.
    pub(crate) async fn dump_now(&mut self, phase: Phase) -> Result<Tally, Error> {
        self.dumper.hurry();
        self.finish_dump().await;
        self.dumper
            .start(&mut self.store, phase, DumpMode::Pause, Vec::new());
        self.finish_dump().await;
        self.dumper.last_outcome()
    }

    async fn finish_dump(&mut self) {
        while self.dumper.is_dumping() {
            let committed = self.dumper.committed().await;
            self.dumper.absorb(&mut self.store, committed);
        }
    }

    /// Dumps, empties the store and moves all files aside.
    pub(crate) async fn set_aside(&mut self, reason: String) -> Result<(), Error> {
        self.dump_now(Phase::EVERYTHING).await?;
        // No await comes between emptying and queueing, so a lost link cannot part the two.
        let mut cursor = Cursor::default();
        while let Some(slot) = self.store.next_value(&mut cursor) {
            self.store.delete(slot);
            self.store.drain_removals(|_| {});
        }
        self.dumper
            .disk()
            .call(move |mount| mount.set_all_aside(&reason))
            .await
    }

    /// Drops what was owed to a link that is lost.
    pub(crate) fn detach(&mut self) {
        self.dump_requests.clear();
        self.dumper.forget_tickets();
    }

    /// Keeps expiring and dumping while there is no link.
    pub(crate) async fn idle(&mut self) -> std::convert::Infallible {
        loop {
            let chore = self.chore().await;
            self.attend(chore, &mut Outbox::default());
            tokio::task::yield_now().await;
        }
    }
}
