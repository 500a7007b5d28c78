//! The operations log: one JSON line for each script statement that runs.

use std::{
    borrow::Cow,
    fs::OpenOptions,
    mem,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use redistinto_proto::{Code, Error, key::text, v1};
use serde::Serialize;
use tokio::{fs::File, io::AsyncWriteExt, sync::Notify};
use tokio_util::sync::CancellationToken;
use tracing::error;

use crate::model::ScriptId;

/// With this much unwritten, scripts wait for the disk.
const MAX_UNWRITTEN: usize = 8 << 20;

#[derive(Serialize)]
struct Line<'a> {
    script_id: u64,
    script: &'a str,
    line: u64,
    op: &'a str,
    key: Cow<'a, str>,
    value: Option<Cow<'a, str>>,
    outcome: &'a str,
}

#[derive(Default)]
pub struct OperationsLog {
    unwritten: Mutex<Vec<u8>>,
    appended: Notify,
    taken: Notify,
}

/// The end of the log that owns the file.
pub struct Writer {
    pub log: Arc<OperationsLog>,
    path: PathBuf,
    file: File,
}

impl OperationsLog {
    pub fn append(&self, id: ScriptId, script: &str, statement: &v1::Statement, outcome: &str) {
        let line = Line {
            script_id: id.0,
            script,
            line: statement.line,
            op: statement.verb().as_str_name(),
            key: text(&statement.key),
            value: (statement.verb() == v1::Verb::Set).then(|| text(&statement.value)),
            outcome,
        };
        let mut unwritten = self.unwritten.lock();
        if serde_json::to_writer(&mut *unwritten, &line).is_ok() {
            unwritten.push(b'\n');
        }
        self.appended.notify_one();
    }

    pub async fn room(&self) {
        loop {
            let taken = self.taken.notified();
            if self.unwritten.lock().len() < MAX_UNWRITTEN {
                return;
            }
            taken.await;
        }
    }
}

impl Writer {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let file = OpenOptions::new()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(path);
        let file = file.map_err(|error| {
            Code::DiskError.error(format!(
                "cannot write --operations-log {}: {error}",
                path.display()
            ))
        })?;
        Ok(Self {
            log: Arc::default(),
            path: path.into(),
            file: File::from_std(file),
        })
    }

    /// Writes lines as they come, and the last of them after `stop`.
    pub async fn run(mut self, stop: CancellationToken) {
        let mut failing = false;
        loop {
            let stopped = stop
                .run_until_cancelled(self.log.appended.notified())
                .await
                .is_none();
            let lines = mem::take(&mut *self.log.unwritten.lock());
            self.log.taken.notify_waiters();
            let written = self
                .file
                .write_all(&lines)
                .await
                .and(self.file.flush().await);
            if let Err(error) = &written
                && !failing
            {
                error!(%error, "cannot write {}; lines are lost until it works", self.path.display());
            }
            failing = written.is_err();
            if stopped {
                return;
            }
        }
    }
}
