//! The operations log: one JSON line for each script statement that runs.

use std::{
    borrow::Cow,
    mem,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redistinto_proto::{Code, Error, key::text, v1};
use serde::Serialize;
use tokio::{fs::File, io::AsyncWriteExt, sync::Notify, time::timeout};
use tokio_util::sync::CancellationToken;
use tracing::{error, warn};

use crate::model::{Findings, ScriptId};

/// With this much unwritten, scripts wait for the file.
const MAX_UNWRITTEN: usize = 8 << 20;

/// How long scripts, and a clean stop, wait for a file that takes nothing, such as a full pipe.
pub const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Serialize)]
struct Line<'a> {
    script_id: u64,
    script: &'a str,
    line: u64,
    op: &'a str,
    key: Cow<'a, str>,
    value: Option<Cow<'a, str>>,
    outcome: &'a str,
    instance: Option<&'a str>,
    replaced: Vec<Cow<'a, str>>,
    /// The victims beyond those that an instance lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    replaced_unlisted: Option<u64>,
    compacted: bool,
}

pub struct OperationsLog {
    backlog: Mutex<Backlog>,
    has_work: Notify,
    taken: Notify,
    dropped: Arc<AtomicU64>,
}

/// What the writer has yet to do.
#[derive(Default)]
struct Backlog {
    lines: Vec<u8>,
    reopen: bool,
    /// Whether scripts have given up waiting for it, and drop their lines.
    is_stalled: bool,
}

/// The end of the log that owns the file.
pub struct Writer {
    pub log: Arc<OperationsLog>,
    path: PathBuf,
    file: File,
}

impl OperationsLog {
    pub fn append(
        &self,
        id: ScriptId,
        script: &str,
        statement: &v1::Statement,
        outcome: &str,
        findings: &Findings,
    ) {
        let write = findings.write.as_deref();
        let victims = write.into_iter().flat_map(|write| &write.victims);
        let line = Line {
            script_id: id.0,
            script,
            line: statement.line,
            op: statement.verb().as_str_name(),
            key: text(&statement.key),
            value: (statement.verb() == v1::Verb::Set).then(|| text(&statement.value)),
            outcome,
            instance: findings.instance.as_deref(),
            replaced: victims.map(|victim| text(&victim.key)).collect(),
            replaced_unlisted: write.map(|it| it.unlisted).filter(|count| *count > 0),
            compacted: write.is_some_and(|write| write.compaction.is_some()),
        };
        let mut backlog = self.backlog.lock();
        if backlog.is_stalled {
            self.dropped.fetch_add(1, Relaxed);
        } else if serde_json::to_writer(&mut backlog.lines, &line).is_ok() {
            backlog.lines.push(b'\n');
        }
        self.has_work.notify_one();
    }

    pub async fn room(&self) {
        let has_room = |it: &Backlog| it.is_stalled || it.lines.len() < MAX_UNWRITTEN;
        loop {
            let taken = self.taken.notified();
            if has_room(&self.backlog.lock()) {
                return;
            }
            if timeout(PATIENCE, taken).await.is_err()
                && !mem::replace(&mut self.backlog.lock().is_stalled, true)
            {
                warn!("the operations log takes no more lines; they are dropped until it does");
            }
        }
    }

    pub fn reopen(&self) {
        self.backlog.lock().reopen = true;
        self.has_work.notify_one();
    }
}

async fn open(path: &Path) -> Result<File, Error> {
    let mut options = File::options();
    let file = options.append(true).create(true).mode(0o600).open(path);
    file.await.map_err(|error| {
        let path = path.display();
        Code::DiskError.error(format!("cannot write --operations-log {path}: {error}"))
    })
}

impl Writer {
    /// `dropped` counts the lines that are lost.
    pub async fn open(path: &Path, dropped: Arc<AtomicU64>) -> Result<Self, Error> {
        Ok(Self {
            log: Arc::new(OperationsLog {
                backlog: Mutex::default(),
                has_work: Notify::new(),
                taken: Notify::new(),
                dropped,
            }),
            path: path.into(),
            file: open(path).await?,
        })
    }

    /// Writes lines as they come, and the last of them after `stop`.
    pub async fn run(mut self, stop: CancellationToken) {
        let mut failing = false;
        loop {
            let work = stop.run_until_cancelled(self.log.has_work.notified()).await;
            let Backlog { lines, reopen, .. } = mem::take(&mut *self.log.backlog.lock());
            self.log.taken.notify_waiters();
            if reopen {
                match open(&self.path).await {
                    Ok(file) => self.file = file,
                    Err(error) => error!(%error, "the operations log goes on in its old file"),
                }
            }
            let written = (self.file.write_all(&lines).await).and(self.file.flush().await);
            if let Err(error) = &written {
                let lost = memchr::memchr_iter(b'\n', &lines).count();
                self.log.dropped.fetch_add(lost as u64, Relaxed);
                if !failing {
                    let path = self.path.display();
                    error!(%error, "cannot write {path}; lines are lost until it works");
                }
            }
            failing = written.is_err();
            if work.is_none() {
                return;
            }
        }
    }
}
