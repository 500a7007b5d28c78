//! The thread that owns the mount point, and does its jobs in the order given. The log's syncs have
//! a thread of their own, so that writes do not wait for them.

use std::{
    future::pending,
    iter,
    sync::{
        Arc, Mutex, PoisonError, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::Duration,
};

use redistinto_proto::{Code, Error, uptime};
use redistinto_store::{Blueprint, Store};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio_util::sync::CancellationToken;

use super::shared_memory::Region;
use crate::{
    disk::Disk,
    persistence::{Done, Host, Job, Mount, setup_error},
};

/// The most jobs that are taken at a time, and so can share a commit.
const GROUP: usize = 256;

/// The engine bounds the jobs that are out, and with them both channels.
pub(super) struct DiskThread {
    disk: Disk,
    jobs: mpsc::Sender<Job>,
    syncs: mpsc::Sender<Job>,
    done: UnboundedReceiver<Done>,
    /// The jobs that are not done yet, and do not give way to operations.
    urgent: Arc<AtomicUsize>,
}

impl DiskThread {
    pub(super) fn start(
        disk: Disk,
        mount: Mount,
        region: Option<&Arc<Mutex<Region>>>,
        shutdown: CancellationToken,
    ) -> Result<Self, Error> {
        let ((jobs, queue), (report, done)) = (mpsc::channel(), unbounded_channel());
        let urgent = Arc::default();
        let worker = Worker {
            region: region.map(Arc::downgrade).unwrap_or_default(),
            urgent: Arc::clone(&urgent),
            shutdown,
        };
        let ((syncs, to_sync), log, report_sync) = (mpsc::channel(), mount.log(), report.clone());
        let sync = move || {
            while let Ok(Job::Sync(sync)) = to_sync.recv() {
                let _ = report_sync.send(Done::Synced(log.sync(&sync)));
            }
        };
        let work = move || worker.run(mount, &queue, &report);
        (thread::Builder::new().name("disk".into()).spawn(work))
            .and_then(|_| thread::Builder::new().name("sync".into()).spawn(sync))
            .map_err(|cause| Code::Busy.error(format!("cannot start the disk thread: {cause}")))?;
        Ok(Self {
            disk,
            jobs,
            syncs,
            done,
            urgent,
        })
    }

    pub(super) fn progress(&self) -> u64 {
        self.disk.progress()
    }

    /// If the thread is gone the job is never done, and the engine finds the disk stuck.
    pub(super) fn give(&self, job: Job) {
        if matches!(job, Job::Sync(_)) {
            return drop(self.syncs.send(job));
        }
        self.urgent
            .fetch_add((!job.is_background()).into(), Relaxed);
        let _ = self.jobs.send(job);
    }

    /// Dropping the future loses nothing.
    pub(super) async fn done(&mut self) -> Done {
        match self.done.recv().await {
            Some(done) => done,
            None => pending().await,
        }
    }

    pub(super) fn try_done(&mut self) -> Option<Done> {
        self.done.try_recv().ok()
    }

    /// Returns once the mount point is unlocked.
    pub(super) async fn end(mut self) {
        drop((self.jobs, self.syncs));
        while self.done.recv().await.is_some() {}
    }
}

struct Worker {
    /// Weak, so that a stop removes the region even if this thread hangs.
    region: Weak<Mutex<Region>>,
    urgent: Arc<AtomicUsize>,
    shutdown: CancellationToken,
}

impl Worker {
    fn run(
        mut self,
        mut mount: Mount,
        queue: &mpsc::Receiver<Job>,
        report: &UnboundedSender<Done>,
    ) {
        while let Ok(first) = queue.recv() {
            let jobs = Vec::from_iter(iter::once(first).chain(queue.try_iter()).take(GROUP));
            let unhurried = self.urgent.load(Relaxed) == 0;
            let mut work = || mount.work(&jobs, &mut self, |done| drop(report.send(done)));
            if !(unhurried && run_gently(&mut work)) {
                work();
            }
            let urgent = jobs.iter().filter(|job| !job.is_background());
            self.urgent.fetch_sub(urgent.count(), Relaxed);
        }
    }
}

impl Host for Worker {
    fn new_store(&mut self, blueprint: Blueprint, seed: u64) -> Result<Store, Error> {
        let Some(region) = self.region.upgrade() else {
            return Store::build(blueprint, seed).map_err(setup_error);
        };
        let size = blueprint.mapping_size().map_err(setup_error)?;
        let mapping = (region.lock().unwrap_or_else(PoisonError::into_inner)).map(size)?;
        Store::build_in(mapping, blueprint, seed).map_err(setup_error)
    }

    fn pace(&self) {
        if self.urgent.load(Relaxed) == 0 {
            thread::yield_now();
        }
    }

    fn is_stopping(&self) -> bool {
        self.shutdown.is_cancelled()
    }

    fn now(&self) -> Duration {
        uptime()
    }
}

/// Gives `work` about a tenth of a busy core: little enough not to show, enough to finish. A thread
/// cannot raise its priority again, so it takes a new one. False if there is none to be had.
fn run_gently(work: &mut (impl FnMut() + Send)) -> bool {
    let gently = || {
        // Only on Linux is a priority a thread's own. It is refused only if it is lower still.
        if cfg!(target_os = "linux") {
            let _ = rustix::process::nice(10);
        }
        work();
    };
    thread::scope(|scope| {
        let builder = thread::Builder::new().name("dump".into());
        builder.spawn_scoped(scope, gently).is_ok()
    })
}
