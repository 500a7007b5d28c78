//! The thread that owns the mount point. It does its jobs in the order given.

use std::{
    iter,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    thread,
};

use redistinto_proto::{Code, Error};
use tokio::sync::oneshot;

use crate::mount::{Batch, Change, Mount, Paths};

/// The most batches that share one commit.
const GROUP: usize = 256;

/// Whether a batch is written at once, or gives way to operations.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    Awaited,
    Background,
}

/// What came of a batch.
pub(crate) struct Committed {
    /// One for each change.
    pub(crate) outcomes: Vec<Result<(), Error>>,
    /// The mount point was found emptied, so the files of earlier batches are lost.
    pub(crate) started_over: bool,
}

struct Commit {
    batch: Arc<Batch>,
    urgency: Urgency,
    reply: oneshot::Sender<Committed>,
}

enum Job {
    Commit(Commit),
    Call(Box<dyn FnOnce(&mut Mount) + Send>),
}

/// A handle on the thread, which ends with the last handle. Callers bound what they queue.
#[derive(Clone)]
pub(crate) struct Disk {
    jobs: mpsc::Sender<Job>,
    /// The awaited batches that are not committed yet.
    awaited: Arc<AtomicUsize>,
    paths: Paths,
}

pub(crate) fn stopped() -> Error {
    Code::DiskError.error("the thread that writes to the mount point has stopped")
}

impl Disk {
    /// The receiver resolves once the thread has ended and the mount point is unlocked.
    pub(crate) fn start(mount: Mount) -> Result<(Self, oneshot::Receiver<()>), Error> {
        let (jobs, queue) = mpsc::channel();
        let (ended, end) = oneshot::channel();
        let disk = Self {
            jobs,
            awaited: Arc::default(),
            paths: mount.paths().clone(),
        };
        let worker = Worker {
            mount,
            awaited: Arc::clone(&disk.awaited),
        };
        let work = move || {
            worker.run(&queue);
            let _ = ended.send(());
        };
        match thread::Builder::new().name("disk".into()).spawn(work) {
            Ok(_) => Ok((disk, end)),
            Err(cause) => Err(Code::Busy.error(format!("cannot start the disk thread: {cause}"))),
        }
    }

    pub(crate) fn paths(&self) -> &Paths {
        &self.paths
    }

    pub(crate) fn commit(
        &self,
        batch: Arc<Batch>,
        urgency: Urgency,
    ) -> oneshot::Receiver<Committed> {
        let (reply, committed) = oneshot::channel();
        self.awaited
            .fetch_add((urgency == Urgency::Awaited).into(), Relaxed);
        // If the thread is gone, the dropped sender tells the receiver.
        let _ = self.jobs.send(Job::Commit(Commit {
            batch,
            urgency,
            reply,
        }));
        committed
    }

    /// Queues `call` at once. It runs even if the returned future is dropped.
    pub(crate) fn call<T, F>(&self, call: F) -> impl Future<Output = Result<T, Error>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&mut Mount) -> Result<T, Error> + Send + 'static,
    {
        let (reply, outcome) = oneshot::channel();
        let _ = self.jobs.send(Job::Call(Box::new(move |mount| {
            drop(reply.send(call(mount)))
        })));
        async { outcome.await.map_err(|_| stopped())? }
    }
}

struct Worker {
    mount: Mount,
    awaited: Arc<AtomicUsize>,
}

impl Worker {
    fn run(mut self, queue: &mpsc::Receiver<Job>) {
        while let Ok(first) = queue.recv() {
            let mut group = Vec::new();
            for job in iter::once(first).chain(queue.try_iter()).take(GROUP) {
                match job {
                    Job::Commit(commit) => group.push(commit),
                    Job::Call(call) => {
                        self.commit(std::mem::take(&mut group));
                        call(&mut self.mount);
                    }
                }
            }
            self.commit(group);
        }
    }

    fn commit(&mut self, group: Vec<Commit>) {
        if group.is_empty() {
            return;
        }
        let changes: Vec<Change<'_>> = group
            .iter()
            .flat_map(|commit| commit.batch.changes())
            .collect();
        let reclaimed = self.mount.reclaim();
        let outcomes = match &reclaimed {
            Ok(_) => self.write(&changes),
            Err(error) => vec![Err(error.clone()); changes.len()],
        };
        let (mut outcomes, mut started_over) = (outcomes.into_iter(), reclaimed == Ok(true));
        for Commit {
            batch,
            urgency,
            reply,
        } in group
        {
            self.awaited
                .fetch_sub((urgency == Urgency::Awaited).into(), Relaxed);
            let outcomes = outcomes.by_ref().take(batch.len()).collect();
            let _ = reply.send(Committed {
                outcomes,
                started_over: std::mem::take(&mut started_over),
            });
        }
    }

    /// Background work gives way to operations. A thread cannot raise its priority again, so that
    /// work gets a thread of its own each time.
    fn write(&mut self, changes: &[Change<'_>]) -> Vec<Result<(), Error>> {
        let unhurried = || self.awaited.load(Relaxed) == 0;
        let mount = &mut self.mount;
        let gently = || {
            lower_priority();
            mount.commit(changes, || {
                if unhurried() {
                    thread::yield_now();
                }
            })
        };
        let outcomes = unhurried().then(|| {
            thread::scope(|scope| {
                thread::Builder::new()
                    .name("dump".into())
                    .spawn_scoped(scope, gently)
                    .ok()?
                    .join()
                    .ok()
            })
        });
        outcomes
            .flatten()
            .unwrap_or_else(|| self.mount.commit(changes, || {}))
    }
}

/// Leaves this thread about a tenth of a busy core: little enough not to show, enough to finish.
/// Only on Linux is a priority a thread's own.
fn lower_priority() {
    if cfg!(target_os = "linux") {
        // Refused only if the process is lower still.
        let _ = rustix::process::nice(10);
    }
}
