//! What an instance's runtime does, on a fake machine: dial, beat, and keep the disk at work.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    rc::Rc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use futures_util::StreamExt;
use redistinto_proto::{
    link::v2::{FromInstance, ToInstance, from_instance},
    wire::Value,
};

use super::{
    coordinator::{CoordinatorMachine, Link},
    surroundings::Surroundings,
};
use crate::{
    disk::SimDisk,
    executor::{Timer, now, rng, sleep, some_time},
    history::{Action, Key, Outcome},
    instance::SimInstance,
    network::Host,
    setup::all_keys,
};

const TICK: Duration = Duration::from_millis(50);
const BACKOFF: Duration = Duration::from_millis(100);
const DISK_LATENCY: Duration = Duration::from_millis(100);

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
    is_asked_to_stop: Cell<bool>,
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
        Self {
            index,
            around,
            coordinators,
            disk: SimDisk::new(rng().u64(..)),
            uptime: Duration::from_secs(rng().u64(1..1000)),
            running: RefCell::default(),
            waker: RefCell::new(Waker::noop().clone()),
            down_until: Cell::default(),
            frozen_until: Cell::default(),
            is_asked_to_stop: Cell::default(),
        }
    }

    pub fn host(&self) -> Host {
        Host::Instance(self.index)
    }

    pub fn freeze(&self, until: Duration) {
        self.frozen_until.set(until.max(self.frozen_until.get()));
    }

    /// Starts no process until then. The present one is ended through the disk, or by SIGTERM.
    pub fn keep_down(&self, by_sigterm: bool, until: Duration) {
        self.down_until.set(until.max(self.down_until.get()));
        self.is_asked_to_stop.set(by_sigterm);
        self.waker.borrow().wake_by_ref();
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
            let config = self.around.setup.instances[self.index].clone();
            let Ok(instance) = SimInstance::start(config, &self.disk, rng().u64(1..)) else {
                sleep(BACKOFF).await;
                continue;
            };
            self.is_asked_to_stop.set(false);
            self.frozen_until.take();
            self.running.replace(Some(instance));
            let mut runtime = Runtime::default();
            let exit = poll_fn(|cx| self.poll(&mut runtime, cx)).await;
            self.running.take();
            if exit == Some(Ok(())) {
                let dumped = all_keys().map(|key| (key, Action::Dump(self.index), Outcome::Ok));
                self.around.record(SUPERVISOR, now(), dumped);
            } else {
                (self.around.history.borrow_mut().crashes).push((self.index, now()));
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
