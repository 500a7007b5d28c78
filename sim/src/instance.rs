//! An instance's real engine and persistence, with the caller in place of threads and sockets.
//!
//! Every `now` is on the instance's own monotonic clock. After any call there may be messages to
//! poll and disk jobs to run, and the instance may have dropped its link or exited.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use redistinto_instance::{
    Config, Settings,
    internals::{Disk, Engine, Job, Mount},
};
use redistinto_proto::{
    Code, Error,
    dial::Target,
    link::v2::{Beat, FromInstance, Hello, ToInstance},
    wire::Value,
};

use crate::disk::{Fault, Process, SimDisk};

/// The default settings, with no dump interval and `/mount` as the mount point.
pub fn config(name: &str) -> Config {
    Config {
        name: name.into(),
        mount: "/mount".into(),
        coordinator: Target::new(""),
        replacement: Default::default(),
        replace: Default::default(),
        headroom: None,
        dump_interval: None,
        dump_mode: None,
        shared_memory: None,
        shared_memory_group: None,
    }
}

/// One process. Dropping it is `kill -9`.
pub struct SimInstance {
    engine: Engine,
    /// Absent once the process has exited, so that another can lock it.
    mount: Option<Mount>,
    jobs: VecDeque<Job>,
    turns: u64,
    device: SimDisk,
    process: Process,
    disk: Disk,
    now: Duration,
    next_beat: Duration,
    last_echo: Duration,
}

impl SimInstance {
    /// Opens the mount point, which a faulty disk can fail. `incarnation` also seeds the store, and
    /// is the id of a new mount point, so no two processes should share one.
    pub fn start(
        settings: impl Into<Settings>,
        device: &SimDisk,
        incarnation: u64,
    ) -> Result<Self, Error> {
        let config = settings.into();
        Engine::check(&config)?;
        if device.fault() == Fault::Hung {
            return Err(Code::DiskError.error("the start hangs on the disk"));
        }
        let process = device.process();
        let disk = Disk::new(process.clone());
        let mount = Mount::open(&disk, &config.mount, incarnation)?;
        Ok(Self {
            engine: Engine::new(config, mount.id(), incarnation, incarnation),
            mount: Some(mount),
            jobs: VecDeque::new(),
            turns: incarnation % 2,
            device: device.clone(),
            process,
            disk,
            now: Duration::ZERO,
            next_beat: Duration::ZERO,
            last_echo: Duration::ZERO,
        })
    }

    /// Whether it would dial: it runs, is not attached and is not stopping.
    pub fn wants_link(&self) -> bool {
        !self.has_exited() && !self.is_attached() && !self.engine.is_stopping()
    }

    /// True from a `welcome` that it accepts. When this turns false, it has closed both streams.
    pub fn is_attached(&self) -> bool {
        !self.has_exited() && self.engine.terms().is_some()
    }

    /// The first message of a new link.
    pub fn hello(&mut self, now: Duration) -> Hello {
        self.engine.hello(now)
    }

    /// Takes a message of the present link.
    pub fn receive(&mut self, message: ToInstance, now: Duration) {
        if !self.is_attached() {
            (self.next_beat, self.last_echo) = (now, now);
        }
        if let Err(cause) = self.engine.receive(message, now) {
            self.engine.link_lost(cause);
        }
        self.advance(now);
    }

    /// The next message for the coordinator. Operations wait while a whole one is not taken, so
    /// poll until there is none.
    pub fn poll_message(&mut self) -> Option<FromInstance> {
        while !self.has_exited() {
            match self.engine.poll_message() {
                None if self.engine.has_work() => self.advance(self.now),
                message => return message,
            }
        }
        None
    }

    /// A beat, if one is due.
    pub fn poll_beat(&mut self, now: Duration) -> Option<Beat> {
        let terms = self.engine.terms()?;
        (self.is_attached() && now >= self.next_beat).then(|| {
            self.next_beat = now + terms.beat_interval;
            Beat {
                attachment: terms.attachment,
                sent_us: now.as_micros() as u64,
                stuck: self.engine.is_stuck(),
            }
        })
    }

    /// Takes the echo of a beat.
    pub fn echo(&mut self, beat: Beat, now: Duration) {
        if (self.engine.terms()).is_some_and(|terms| terms.attachment == beat.attachment) {
            self.last_echo = now;
        }
        self.engine.echo(beat, now);
        self.advance(now);
    }

    /// The link has broken.
    pub fn link_lost(&mut self) {
        self.refused(Code::Unreachable.error("the link is lost"));
    }

    /// The coordinator has ended the link with an error. Any but `unreachable` stops the instance.
    pub fn refused(&mut self, cause: Error) {
        self.engine.link_lost(cause);
        self.advance(self.now);
    }

    /// Looks at the time-outs and the dump interval. A real instance does so every 50 ms. For the
    /// disk's time-outs, a gap counts as half a failure time-out at most.
    pub fn tick(&mut self, now: Duration) {
        if (self.engine.terms()).is_some_and(|terms| now >= self.last_echo + terms.failure_timeout)
        {
            self.link_lost();
        }
        self.engine.tick(self.disk.progress(), now);
        self.advance(now);
    }

    /// Whether a job waits for the disk.
    pub fn has_disk_work(&self) -> bool {
        !self.jobs.is_empty() && !self.has_exited()
    }

    /// Does the oldest disk job. False if there is none, or the disk hangs.
    pub fn run_disk(&mut self) -> bool {
        self.run_disk_jobs(1)
    }

    /// As `run_disk`, but takes up to `most` jobs at once, as the real thread does to share syncs.
    pub fn run_disk_jobs(&mut self, most: usize) -> bool {
        let works = self.has_disk_work() && self.device.fault() != Fault::Hung;
        let Some(mount) = self.mount.as_mut().filter(|_| works) else {
            return false;
        };
        // The log's syncs have a thread of their own, so what follows one can overtake it.
        self.turns += 1;
        if self.turns.is_multiple_of(2) && matches!(self.jobs[0], Job::Sync(_)) {
            self.jobs.rotate_left(1);
        }
        let jobs = Vec::from_iter(self.jobs.drain(..most.min(self.jobs.len())));
        mount.work(&jobs, &mut (), |done| self.engine.disk_done(done, self.now));
        self.advance(self.now);
        true
    }

    /// SIGTERM.
    pub fn ask_to_stop(&mut self, now: Duration) {
        self.engine.ask_to_stop(now);
        self.advance(now);
    }

    /// Whether the process is gone, be it by itself or killed through its disk.
    pub fn has_exited(&self) -> bool {
        self.mount.is_none() || !self.process.is_alive()
    }

    /// What it exited with, if it did so by itself. `Ok` means that its last dump is on the disk.
    pub fn exit(&self) -> Option<Result<(), Error>> {
        self.engine.exit().filter(|_| self.mount.is_none())
    }

    /// What a reader of its shared memory gets: `unreachable` unless it has a lease.
    pub fn read_locally(&self, key: &[u8], now: Duration) -> Result<Option<Value>, Error> {
        let uptime = now.as_millis() as u64;
        let store = self.engine.store().filter(|_| !self.has_exited());
        let (store, lease) = (store.and_then(|store| Some((store, store.lease()?))))
            .filter(|(_, lease)| lease.covers(uptime))
            .ok_or_else(|| Code::Unreachable.error("the instance is not serving"))?;
        let value = store.locate(store.key(key)).map(|slot| store.value(slot));
        let value = value.filter(|value| !value.is_expired(lease.cluster_time(uptime)));
        Ok(value.map(|value| Value {
            data: Bytes::copy_from_slice(value.bytes),
            deadline: value.deadline.map(|deadline| deadline.0),
            pinned: value.pinned,
        }))
    }

    fn advance(&mut self, now: Duration) {
        if self.has_exited() {
            return;
        }
        self.now = now;
        if let Err(cause) = self.engine.advance(now) {
            return self.refused(cause);
        }
        (self.jobs).extend(std::iter::from_fn(|| self.engine.poll_job()));
        if self.engine.exit().is_some() {
            self.mount = None;
        }
    }
}
