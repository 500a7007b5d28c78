//! What an instance's runtime does, on a fake machine: dial, beat, and keep the disk at work.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    rc::Rc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use futures_util::StreamExt;
use redistinto_instance::{Persistence, SyncPolicy};
use redistinto_proto::{
    link::v2::{FromInstance, ToInstance, from_instance},
    wire::Value,
};

use super::{
    coordinator::{CoordinatorMachine, Link},
    surroundings::Surroundings,
};
use crate::{
    disk::{Fault, Limits, SimDisk},
    executor::{Timer, now, rng, sleep, some_time},
    history::{Action, Key, Loss, Outcome, Span},
    instance::SimInstance,
    network::Host,
    setup::{SYNC_INTERVAL, all_keys, pick},
};

const TICK: Duration = Duration::from_millis(50);
const BACKOFF: Duration = Duration::from_millis(100);
const DISK_LATENCY: Duration = Duration::from_millis(100);

/// A log that has failed is whole again once its disk has worked for this long.
const MENDING: Duration = Duration::from_millis(1500);
/// A write is synced within the interval, and the time that a few of the disk's jobs take.
const SYNCED_WITHIN: Duration = SYNC_INTERVAL.saturating_add(Duration::from_millis(600));
/// In the history, a clean stop is a dump that this client asked for.
const SUPERVISOR: usize = 99;

pub struct InstanceMachine {
    index: usize,
    around: Rc<Surroundings>,
    coordinators: Vec<Rc<CoordinatorMachine>>,
    pub disk: SimDisk,
    uptime: Duration,
    running: RefCell<Option<SimInstance>>,
    waker: RefCell<Waker>,
    down_until: Cell<Duration>,
    frozen_until: Cell<Duration>,
    tight_until: Cell<Duration>,
    is_asked_to_stop: Cell<bool>,
    loses_disk: Cell<bool>,
    /// When its last process did.
    ended: Cell<Duration>,
    /// Whether its last process stopped with all on disk.
    is_clean: Cell<bool>,
    /// Since when its process has been running, unfrozen, on a disk that works.
    well_since: Cell<Duration>,
    /// How much longer it must run until its log surely has all that was acknowledged.
    log_fails_for: Cell<Duration>,
}

/// What a process keeps beside its engine.
#[derive(Default)]
struct Runtime {
    link: Option<Link>,
    is_attached: bool,
    /// When it dials, or gives up a link that has had no welcome.
    next_dial: Duration,
    next_tick: Duration,
    disk_done: Option<Duration>,
    timer: Timer,
}

impl InstanceMachine {
    pub fn new(
        index: usize,
        around: Rc<Surroundings>,
        coordinators: Vec<Rc<CoordinatorMachine>>,
    ) -> Self {
        let disk = SimDisk::new(rng().u64(..));
        // It makes the log's segments short.
        let file_size = pick(&mut rng(), [200, 4000, usize::MAX]);
        disk.set_limits(Limits {
            file_size,
            ..Limits::NONE
        });
        Self {
            index,
            around,
            coordinators,
            disk,
            uptime: Duration::from_secs(rng().u64(1..1000)),
            running: RefCell::default(),
            waker: RefCell::new(Waker::noop().clone()),
            down_until: Cell::default(),
            frozen_until: Cell::default(),
            tight_until: Cell::default(),
            is_asked_to_stop: Cell::default(),
            loses_disk: Cell::default(),
            ended: Cell::default(),
            is_clean: true.into(),
            well_since: Cell::default(),
            log_fails_for: Cell::default(),
        }
    }

    pub fn host(&self) -> Host {
        Host::Instance(self.index)
    }

    pub fn freeze(&self, until: Duration) {
        self.frozen_until.set(until.max(self.frozen_until.get()));
        self.well_since.set(self.frozen_until.get());
    }

    /// Its disk is short of room until then.
    pub fn note_tight_disk(&self, until: Duration) {
        self.tight_until.set(until.max(self.tight_until.get()));
    }

    fn disk_works(&self) -> bool {
        self.disk.fault() == Fault::None && now() > self.tight_until.get()
    }

    /// Starts no process until then. The present one is ended through the disk, or by SIGTERM.
    pub fn keep_down(&self, by_sigterm: bool, until: Duration) {
        self.down_until.set(until.max(self.down_until.get()));
        self.is_asked_to_stop.set(by_sigterm);
        self.waker.borrow().wake_by_ref();
    }

    /// It starts on an empty disk next time, unless its shard would then need `promote --force`.
    pub fn lose_disk(&self) {
        self.loses_disk.set(true);
    }

    fn is_dispensable(&self) -> bool {
        let (history, setup) = (self.around.history.borrow(), &self.around.setup);
        let look = history.looks().next_back();
        look.filter(|look| look.at > self.ended.get())
            .is_some_and(|look| {
                let is_in_sync = |index: usize| look.in_sync >> index & 1 == 1;
                !is_in_sync(self.index) && setup.copies(setup.shards[self.index]).any(is_in_sync)
            })
    }

    pub fn cut_power(&self) {
        let is_running = self
            .running
            .borrow()
            .as_ref()
            .is_some_and(|it| !it.has_exited());
        let began = now().saturating_sub(SYNCED_WITHIN);
        if is_running && self.loss(false) == Loss::Nothing && self.well_since.get() < began {
            self.record_dump(began);
        }
        self.disk.power_cut(&mut rng());
        if !self.is_clean.get() {
            self.record_crash(true);
        }
    }

    /// What the end of its process may lose now.
    fn loss(&self, loses_power: bool) -> Loss {
        let setup = &self.around.setup;
        let is_sound = self.log_fails_for.get().is_zero() && self.disk_works();
        match (setup.persistence, setup.instances[self.index].sync) {
            (Some(Persistence::None), _) => Loss::Everything,
            (Some(Persistence::Log), SyncPolicy::Always) => Loss::Nothing,
            (Some(Persistence::Log), _) if is_sound && !loses_power => Loss::Nothing,
            _ => Loss::Unsynced,
        }
    }

    fn record_crash(&self, loses_power: bool) {
        let crash = (self.index, now(), self.loss(loses_power));
        self.around.history.borrow_mut().crashes.push(crash);
    }

    fn record_dump(&self, began: Duration) {
        let (setup, shard) = (&self.around.setup, self.around.setup.shards[self.index]);
        if !setup.is_replicated(shard) {
            let dumped = all_keys().map(|key| (key, Action::Dump(shard), Outcome::Ok));
            self.around.record(SUPERVISOR, began, dumped);
        }
    }

    /// A client that finds no value in shared memory asks the cluster.
    pub fn read_locally(&self, key: Key) -> Option<Value> {
        let running = self.running.borrow();
        (running
            .as_ref()?
            .read_locally(key.as_bytes(), self.uptime + now()))
        .ok()?
    }

    pub async fn supervise(self: Rc<Self>) {
        loop {
            sleep(some_time(BACKOFF) + self.down_until.get().saturating_sub(now())).await;
            if self.loses_disk.take() && self.is_dispensable() {
                self.disk.wipe();
            }
            let (setup, kinds) = (&self.around.setup, [Persistence::Files, Persistence::Log]);
            let mut config = setup.instances[self.index].clone();
            config.persistence = setup.persistence.or(rng().choice(kinds));
            let Ok(instance) = SimInstance::start(config, &self.disk, rng().u64(1..)) else {
                sleep(BACKOFF).await;
                continue;
            };
            self.is_asked_to_stop.set(false);
            self.frozen_until.take();
            self.is_clean.set(false);
            self.well_since.set(now());
            self.running.replace(Some(instance));
            let mut runtime = Runtime::default();
            let (history, life) = (&self.around.history, Span::new(now(), Duration::MAX));
            let number = history.borrow().lives.len();
            history.borrow_mut().lives.push((self.index, life));
            let exit = poll_fn(|cx| self.poll(&mut runtime, cx)).await;
            self.running.take();
            history.borrow_mut().lives[number].1.to = now();
            self.ended.set(now());
            // It was drained, and is to be a new replica.
            if matches!(&exit, Some(Err(error)) if error.message.contains("values of its own")) {
                self.disk.wipe();
                continue;
            }
            self.is_clean
                .set(exit == Some(Ok(())) && self.loss(false) != Loss::Everything);
            match self.is_clean.get() {
                true => self.record_dump(now()),
                false => self.record_crash(false),
            }
        }
    }

    /// Does one of the things that are due. Gives how the process has exited, if by itself.
    fn poll(
        &self,
        runtime: &mut Runtime,
        cx: &mut Context,
    ) -> Poll<Option<Result<(), redistinto_proto::Error>>> {
        let mut running = self.running.borrow_mut();
        let (instance, uptime) = (running.as_mut().expect("it runs"), self.uptime + now());
        self.waker.borrow_mut().clone_from(cx.waker());
        if instance.has_exited() {
            return Poll::Ready(instance.exit());
        } else if runtime.timer.poll(self.frozen_until.get(), cx).is_pending() {
            return Poll::Pending;
        }
        if !self.disk_works() {
            self.well_since.set(now());
            self.log_fails_for.set(MENDING);
        }
        if self.is_asked_to_stop.take() {
            instance.ask_to_stop(uptime);
        }
        let mut duties = [Self::receive, Self::tick, Self::work_disk];
        rng().shuffle(&mut duties);
        let was_busy = (duties.iter()).any(|duty| duty(self, instance, runtime, cx));
        self.send(instance, runtime);
        if instance.has_disk_work() {
            runtime
                .disk_done
                .get_or_insert_with(|| now() + some_time(DISK_LATENCY));
        }
        let next = runtime
            .next_tick
            .min(runtime.disk_done.unwrap_or(Duration::MAX));
        if runtime.timer.poll(next, cx).is_ready() || was_busy || instance.has_exited() {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    fn receive(&self, instance: &mut SimInstance, runtime: &mut Runtime, cx: &mut Context) -> bool {
        let (Some(link), uptime) = (&mut runtime.link, self.uptime + now()) else {
            return false;
        };
        match link.replies.poll_next_unpin(cx) {
            Poll::Ready(Some(Ok(Ok(kind)))) => {
                instance.receive(ToInstance { kind: Some(kind) }, uptime);
                runtime.is_attached = true;
            }
            Poll::Ready(Some(Ok(Err(refusal)))) => instance.refused(refusal),
            Poll::Ready(_) => self.hang_up(instance, runtime),
            Poll::Pending if !runtime.is_attached => return false,
            Poll::Pending => match link.echoes.poll_next_unpin(cx) {
                Poll::Ready(Some(Ok(echo))) => instance.echo(echo, uptime),
                Poll::Ready(_) => self.hang_up(instance, runtime),
                Poll::Pending => return false,
            },
        }
        true
    }

    fn tick(&self, instance: &mut SimInstance, runtime: &mut Runtime, _: &mut Context) -> bool {
        if now() < runtime.next_tick {
            return false;
        }
        runtime.next_tick = now() + TICK;
        self.log_fails_for.update(|left| left.saturating_sub(TICK));
        instance.tick(self.uptime + now());
        if instance.wants_link() && !runtime.is_attached && now() >= runtime.next_dial {
            let link = self.coordinators[rng().usize(..self.coordinators.len())]
                .connect_instance(self.index);
            let kind = Some(from_instance::Kind::Hello(
                instance.hello(self.uptime + now()),
            ));
            link.messages.send(FromInstance { kind });
            runtime.link = Some(link);
            runtime.next_dial =
                now() + 2 * self.around.setup.failure_timeout() + Duration::from_secs(1);
        }
        true
    }

    fn work_disk(
        &self,
        instance: &mut SimInstance,
        runtime: &mut Runtime,
        _: &mut Context,
    ) -> bool {
        let is_due = runtime.disk_done.take_if(|done| now() >= *done).is_some();
        if is_due && !instance.run_disk_jobs(rng().usize(1..4)) {
            runtime.disk_done = Some(now() + TICK);
        }
        is_due
    }

    fn send(&self, instance: &mut SimInstance, runtime: &mut Runtime) {
        let Some(link) = runtime.link.as_ref().filter(|_| runtime.is_attached) else {
            return;
        };
        while let Some(message) = instance.poll_message() {
            link.messages.send(message);
        }
        (instance.poll_beat(self.uptime + now()).into_iter())
            .for_each(|beat| link.beats.send(beat));
        if !instance.is_attached() {
            link.messages.close();
            self.hang_up(instance, runtime);
        }
    }

    fn hang_up(&self, instance: &mut SimInstance, runtime: &mut Runtime) {
        instance.link_lost();
        (runtime.link, runtime.is_attached) = (None, false);
        runtime.next_dial = now() + some_time(BACKOFF);
    }
}
