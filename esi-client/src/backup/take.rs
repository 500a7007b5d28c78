//! Taking a backup.

use redistinto_proto::{Error, v1};
use tonic::Streaming;

use super::{
    file::Writer,
    stub::{refusal, stub},
};
use crate::{Admin, link};

/// A backup that is being taken. Dropping it gives it up.
///
/// Until it is read, instances keep the old values of keys that change. If those pass 64 MiB on one
/// instance, or 1/16 of its `--max-memory`, the backup fails, so read it without delay.
#[derive(Debug)]
pub struct Backup {
    /// `None` after the last.
    parts: Option<Streaming<v1::BackupPart>>,
    writer: Writer,
    unread: Vec<u8>,
    time_ms: u64,
    most_values: u64,
    values: u64,
}

impl Admin {
    /// Begins a backup of every value as it stands at one moment. It has no deadline.
    pub async fn backup(&self) -> Result<Backup, Error> {
        self.begin_backup(v1::BackupRequest::default()).await
    }

    /// As [`Self::backup`], but an instance with `--sync always` whose disk has failed gives what
    /// it has in memory. That includes the writes that were answered `outcome_unknown`.
    pub async fn backup_unsynced(&self) -> Result<Backup, Error> {
        let mut request = v1::BackupRequest::default();
        request.allow_unsynced = true;
        self.begin_backup(request).await
    }

    async fn begin_backup(&self, request: v1::BackupRequest) -> Result<Backup, Error> {
        let mut stub = stub(self.leader().await?.connection);
        let mut parts = stub.backup(request).await.map_err(refusal)?.into_inner();
        let first = parts.message().await?.ok_or_else(link::closed)?;
        let mut backup = Backup {
            parts: Some(parts),
            writer: Writer::default(),
            unread: Vec::new(),
            time_ms: first.time_ms,
            most_values: first.most_values,
            values: 0,
        };
        backup.writer.header(first.time_ms, &mut backup.unread);
        backup.take(&first);
        Ok(backup)
    }
}

impl Backup {
    /// The moment that it shows, in milliseconds since 1970 by the cluster's clock.
    pub fn time_ms(&self) -> u64 {
        self.time_ms
    }

    /// How many values it will have at most.
    pub fn most_values(&self) -> u64 {
        self.most_values
    }

    /// How many values it has given so far.
    pub fn values(&self) -> u64 {
        self.values
    }

    /// The next bytes of its file, or `None` once that is whole.
    pub async fn next_bytes(&mut self) -> Result<Option<Vec<u8>>, Error> {
        while self.unread.is_empty() {
            let Some(parts) = &mut self.parts else {
                return Ok(None);
            };
            let part = parts.message().await?.ok_or_else(link::closed)?;
            self.take(&part);
        }
        Ok(Some(std::mem::take(&mut self.unread)))
    }

    fn take(&mut self, part: &v1::BackupPart) {
        self.values += part.values;
        if !part.puts.is_empty() {
            self.writer.puts(&part.puts, &mut self.unread);
        }
        if part.is_last {
            self.writer.end(self.values, &mut self.unread);
            self.parts = None;
        }
    }
}
