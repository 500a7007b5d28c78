//! Dialling, and passing events to the engine and its output to the link and the disk.

use std::{
    future::pending,
    hash::{BuildHasher, RandomState},
    pin::pin,
    sync::{Arc, Mutex},
    time::Duration,
};

use redistinto_proto::{
    Error,
    link::v2::{FromInstance, from_instance::Kind},
    uptime,
};
use tokio::time::{Interval, MissedTickBehavior};
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

use super::{
    clock::SkewWatch,
    disk_thread::DiskThread,
    heap::Heap,
    heartbeat::Heartbeat,
    link::{Coordinator, Link},
    shared_memory::Region,
};
use crate::{
    disk::{Disk, Local},
    engine::{Engine, out_of_turn},
    persistence::{Done, Mount},
    settings::{Persistence, Settings},
};

const TICK: Duration = Duration::from_millis(50);
const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LONGEST_BACKOFF: Duration = Duration::from_millis(400);
/// An attachment that ends sooner counts as a failed attempt, and does not reset the backoff.
const STEADY: Duration = Duration::from_secs(1);

/// A number that nobody outside the process can predict.
fn random() -> u64 {
    RandomState::new().hash_one(())
}

/// What happens with or without a link.
enum Event {
    Shutdown,
    Done(Done),
    Tick,
}

pub(crate) struct Runtime {
    engine: Engine,
    name: String,
    on_join: fn(),
    coordinator: Coordinator,
    shutdown: CancellationToken,
    disk: DiskThread,
    region: Option<Arc<Mutex<Region>>>,
    ticks: Interval,
    skew: SkewWatch,
    heap: Heap,
}

impl Runtime {
    /// Claims all that is local, so that a mistake shows before anything is dialled.
    pub(crate) fn open(
        config: Settings,
        coordinator: Coordinator,
        shutdown: CancellationToken,
    ) -> Result<Self, Error> {
        Engine::check(&config)?;
        let claim = |name| Region::claim(name, config.shared_memory_group.as_deref());
        let region = config.shared_memory.as_deref().map(claim).transpose()?;
        let region = region.map(|region| Arc::new(Mutex::new(region)));
        let disk = Disk::new(Local);
        let mount = Mount::open(&disk, &config.mount, random())?;
        if config.persistence == Some(Persistence::None) {
            mount.check_empty()?;
        }
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Ok(Self {
            name: config.name.clone(),
            on_join: config.on_join,
            coordinator,
            engine: Engine::new(config, mount.id(), random(), random()),
            disk: DiskThread::start(disk, mount, region.as_ref(), shutdown.clone())?,
            shutdown,
            region,
            ticks,
            skew: SkewWatch::default(),
            heap: Heap::default(),
        })
    }

    pub(crate) async fn run(mut self) -> Result<(), Error> {
        self.stay_linked().await;
        self.unlinked(pending::<()>(), |engine| engine.exit().is_some())
            .await;
        let (outcome, stuck) = (self.engine.exit(), self.engine.is_stuck());
        drop((self.engine, self.region));
        if !stuck {
            self.disk.end().await;
        }
        outcome.unwrap_or(Ok(()))
    }

    /// Dials again and again, until the engine wants no more links.
    async fn stay_linked(&mut self) {
        let (mut backoff, mut last_failure) = (Duration::ZERO, None);
        loop {
            let started = uptime();
            let coordinator = self.coordinator.clone();
            let hello = self.engine.hello(started);
            let dialling = async {
                tokio::time::sleep(backoff).await;
                Link::dial(&coordinator, hello).await
            };
            let failure = match self.unlinked(dialling, Engine::is_stopping).await {
                None => return,
                Some(Err(failure)) => failure,
                Some(Ok(mut link)) => match self.serve(&mut link).await {
                    Ok(()) => return link.close().await,
                    Err(failure) if uptime() < started + backoff + STEADY => failure,
                    Err(failure) => {
                        (backoff, last_failure) = (Duration::ZERO, None);
                        failure
                    }
                },
            };
            self.engine.link_lost(failure.clone());
            if self.engine.is_stopping() {
                return;
            } else if last_failure.as_ref() == Some(&failure) {
                debug!("{}", failure.message);
            } else {
                warn!("{}; dialling again", failure.message);
            }
            last_failure = Some(failure);
            backoff = (backoff * 2).clamp(FIRST_BACKOFF, LONGEST_BACKOFF);
        }
    }

    /// Keeps the engine going with no link until `work` is done, or with `None` it has had `enough`.
    async fn unlinked<T>(
        &mut self,
        work: impl Future<Output = T>,
        enough: fn(&Engine) -> bool,
    ) -> Option<T> {
        let mut work = pin!(work);
        loop {
            // An error is about the link, and there is none.
            let _ = self.advance(uptime());
            if enough(&self.engine) {
                return None;
            }
            let has_work = self.engine.has_work();
            tokio::select! {
                biased;
                event = self.event() => self.attend(event),
                outcome = &mut work => return Some(outcome),
                () = tokio::task::yield_now(), if has_work => {}
            }
        }
    }

    /// Serves one attachment. `Ok` means that the engine has ended it.
    async fn serve(&mut self, link: &mut Link) -> Result<(), Error> {
        self.engine.receive(link.welcome(), uptime())?;
        let terms = self.engine.terms().ok_or_else(out_of_turn)?;
        self.heap.set_bound(terms.bound);
        let mut heartbeat = Heartbeat::start(&self.coordinator, &link.address, terms)?;
        heartbeat.set_stuck(self.engine.is_stuck());
        let mut now = uptime();
        loop {
            self.engine.echo(heartbeat.last_echo(), now);
            self.advance(now)?;
            link.outbound.send_from(|| self.poll_message(&link.address));
            if self.engine.terms().is_none() {
                return Ok(());
            }
            let (wants_input, has_work) = (self.engine.wants_input(), self.engine.has_work());
            // Events come first so that a stream of operations cannot starve them. Each is short,
            // and the next is rarely ready at once.
            let message = tokio::select! {
                biased;
                event = self.event() => {
                    self.attend(event);
                    heartbeat.set_stuck(self.engine.is_stuck());
                    None
                }
                message = link.inbound.receive(), if wants_input => Some(message?),
                open = link.outbound.has_room(), if has_work => match open {
                    true => None,
                    false => return Err(link.inbound.failure().await),
                },
                failure = heartbeat.failure() => return Err(failure),
            };
            now = uptime();
            if let Some(message) = message {
                self.engine.receive(message, now)?;
            }
        }
    }

    fn poll_message(&mut self, address: &str) -> Option<FromInstance> {
        let message = self.engine.poll_message()?;
        if let Some(Kind::Loaded(loaded)) = &message.kind {
            let (name, keys) = (&self.name, loaded.usage.unwrap_or_default().keys);
            let place = match self.coordinator {
                Coordinator::Remote(_) => "at",
                Coordinator::Local(_) => "in",
            };
            info!("{name} joined the coordinator {place} {address} with {keys} keys");
            (self.on_join)();
        }
        Some(message)
    }

    fn advance(&mut self, now: Duration) -> Result<(), Error> {
        let outcome = self.engine.advance(now);
        while let Some(job) = self.engine.poll_job() {
            self.disk.give(job);
        }
        outcome
    }

    /// Dropping the future loses nothing.
    async fn event(&mut self) -> Event {
        tokio::select! {
            biased;
            () = self.shutdown.cancelled(), if !self.engine.is_stopping() => Event::Shutdown,
            _ = self.ticks.tick() => Event::Tick,
            done = self.disk.done() => Event::Done(done),
        }
    }

    fn attend(&mut self, event: Event) {
        let now = uptime();
        match event {
            Event::Shutdown => self.engine.ask_to_stop(now),
            Event::Done(done) => {
                self.engine.disk_done(done, now);
                while let Some(done) = self.disk.try_done() {
                    self.engine.disk_done(done, now);
                }
            }
            Event::Tick => {
                self.engine.tick(self.disk.progress(), now);
                self.heap.tick(now);
                if let Some(time) = self.engine.cluster_time(now) {
                    self.skew.compare(time, now);
                }
            }
        }
    }
}
