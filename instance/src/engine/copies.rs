//! Passing the data on, to replicas and backups, and taking it as a replica.

use bytes::Bytes;
use prost::Message;
use redistinto_proto::{
    Code, Error,
    link::v2::{AskFeed, BackupPage, Call, Feed, ReadBackup, Unit, call},
    wire::{Change, Changes, Position},
};
use redistinto_store::{Cursor, KeyHash, SnapshotError};

use super::{dataset::Dataset, outbox::Outbox, stream::Role, terms::out_of_turn};
use crate::persistence::{Outcome, apply, flushed, put_of, scan, setup_error};

const PAGE_BYTES: usize = 256 << 10;
const PREFETCHED: usize = 32;
/// The old values that may wait for a backup to read them, and those of them in one page.
const BACKUP_BUFFER: usize = 64 << 20;
const BACKUP_COPIES: usize = 4 << 20;
/// The other values in one page. Clients wait for it at every hop.
const BACKUP_PAGE: usize = 64 << 10;

impl Dataset {
    /// Makes a primary's unit here, as a replay would.
    pub(super) fn apply(&mut self, changes: Bytes, position: Position) -> Result<(), Error> {
        let (mut unread, mut hashes) = (Changes::new(&changes), [KeyHash::default(); PREFETCHED]);
        let (mut group, mut unsent) = (Vec::with_capacity(PREFETCHED), Outbox::default());
        // A unit that fails half way leaves no position.
        let before = std::mem::take(&mut self.stream.position);
        while !unread.rest().is_empty() {
            for (hash, change) in hashes.iter_mut().zip(&mut unread) {
                let change = change?;
                *hash = self.store.key(change.key().unwrap_or_default()).hash();
                group.push(change);
            }
            self.store.prefetch(&hashes[..group.len()]);
            for change in group.drain(..) {
                if change.key().is_none() {
                    self.flush(flushed(change), &mut unsent);
                } else if !apply(&mut self.store, change) {
                    return Err(Code::Internal.error("the primary's values do not fit here"));
                }
            }
            self.report_removals(&mut unsent);
        }
        self.stream.position = before;
        self.note_applied(changes, position);
        Ok(())
    }

    /// Empties the store, whose values are set aside. That takes a replica out of any history.
    pub(super) fn give_up_values(&mut self, outbox: &mut Outbox) {
        self.flush(None, outbox);
        if self.stream.role() == Role::Replica {
            let mut flush = Vec::new();
            Change::Flush.pack(&mut flush);
            self.note_applied(flush.into(), Position::default());
        }
    }

    fn note_applied(&mut self, changes: Bytes, position: Position) {
        self.stream.advance(&changes, position);
        self.persister.append(&changes, position);
    }

    /// What a replica lacks at this point, or the next part of that.
    pub(super) fn feed(&self, ask: AskFeed) -> Feed {
        let unit = |changes, position: Position| Unit {
            changes,
            position: Some(position.into()),
        };
        let mut feed = Feed {
            id: ask.id,
            ..Feed::default()
        };
        let position = ask.position.filter(|_| ask.cursor == 0);
        if let Some(units) = position.and_then(|position| self.stream.since(position.into())) {
            feed.units = units.map(|(changes, after)| unit(changes, after)).collect();
            return feed;
        }
        let (mut cursor, mut puts) = (Cursor(ask.cursor), Vec::new());
        if ask.cursor == 0 {
            Change::Flush.pack(&mut puts);
        }
        let position = match scan(&self.store, &mut cursor, PAGE_BYTES, &mut puts) {
            0 => self.stream.position,
            _ => {
                feed.cursor = cursor.0;
                Position::default()
            }
        };
        (feed.units, feed.is_scan) = (vec![unit(puts.into(), position)], true);
        feed
    }

    /// Answers or defers an encoded call.
    pub(super) fn call(&mut self, call: &[u8], outbox: &mut Outbox) -> Result<(), Error> {
        let Call { kind, instance } = Call::decode(call).map_err(|_| out_of_turn())?;
        match kind.ok_or_else(out_of_turn)? {
            _ if !instance.is_empty() && instance != self.name => {
                let message = format!("{} has taken over from {instance}; try again", self.name);
                outbox.outcome(Err(Code::Busy.error(message)));
            }
            call::Kind::ReadBackup(read) => {
                let page = self.read_backup(read);
                let must_be_synced = read.begins && !read.allows_unsynced && page.is_ok();
                outbox.outcome(page.map(Outcome::Message));
                if must_be_synced {
                    outbox.note_subject(None);
                }
            }
            call => outbox.request(|ticket| self.persister.call(call, ticket)),
        }
        Ok(())
    }

    fn read_backup(&mut self, read: ReadBackup) -> Result<Bytes, Error> {
        let mut page = BackupPage::default();
        if read.begins {
            if let Some(doubt) = self.persister.doubt().filter(|_| !read.allows_unsynced) {
                return Err(Code::DiskError.error(format!(
                    "{} has writes that may not be on disk ({}); --allow-unsynced backs up what \
                     it has in memory",
                    self.name, doubt.cause.message
                )));
            }
            let limit = self.bound.buffer(BACKUP_BUFFER, 16);
            (self.store.begin_snapshot(self.time(), limit)).map_err(setup_error)?;
            (self.backup, page.values) = (Some(read.id), self.store.usage().values.into());
        } else if self.backup != Some(read.id) {
            return Err(Code::Busy.error("its instance restarted or failed over, or another began"));
        } else if read.ends {
            self.end_backup();
        } else {
            let mut puts = Vec::new();
            let copies = self.bound.buffer(BACKUP_COPIES, 64);
            let more = (self.store).read_snapshot((copies, BACKUP_PAGE), |key, value| {
                put_of(key, value).pack(&mut puts);
                page.values += 1;
            });
            page.is_last = !more.map_err(|cause| {
                Code::Busy.error(match cause {
                    SnapshotError::Ended => "the cluster was flushed meanwhile",
                    SnapshotError::Overflowed => "values changed faster than the backup took them",
                })
            })?;
            page.puts = puts.into();
        }
        Ok(page.encode_to_vec().into())
    }

    pub(super) fn end_backup(&mut self) {
        self.backup = None;
        self.store.end_snapshot();
    }
}
