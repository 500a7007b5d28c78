//! A coordinator's real runtime, election and RESP front, on a fake machine.

use std::{
    cell::{Cell, RefCell},
    future::ready,
    pin::pin,
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{StreamExt, future::BoxFuture};
use redistinto_coordinator::simulation::{
    Cluster, Node, Now, Platform, Shared, Terms, begin_epoch, converse, etcd::Etcd,
};
use redistinto_proto::{
    Error,
    link::v2::{Beat, FromInstance, from_instance, to_instance},
    wire::{Action, Condition, Instructions, Op},
};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::surroundings::Surroundings;
use crate::{
    executor::{Process, now, rng, sleep},
    history::{Look, Sent, Span, Term},
    metadata::Folder,
    network::{Host, Receiver, Sender, Socket},
    setup::{Setup, key_of},
};

/// What a right wall clock shows when a run begins.
const FIRST_MILLIS: u64 = 1_800_000_000_000;

const OBSERVATION_INTERVAL: Duration = Duration::from_millis(50);

/// One process's view of its machine.
struct Simulated {
    process: Process,
    wall_clock: Arc<AtomicU64>,
    uptime: Duration,
}

impl Platform for Simulated {
    fn now(&self) -> Now {
        Now {
            monotonic: self.uptime + now(),
            unix_millis: self.wall_clock.load(Relaxed) + now().as_millis() as u64,
        }
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        sleep(duration)
    }

    fn random(&self) -> Result<u64, Error> {
        Ok(rng().u64(..))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.process.spawn(task);
    }

    /// Now and then it takes longer than a script may.
    fn offload(&self, work: Box<dyn FnOnce() + Send>) {
        let longest = if rng().u8(..8) == 0 { 150 } else { 20 };
        let delay = sleep(Duration::from_millis(rng().u64(..longest)));
        self.process.spawn(async {
            delay.await;
            work();
        });
    }
}

/// An instance's ends of its two connections.
pub struct Link {
    pub messages: Sender<FromInstance>,
    pub replies: Receiver<Result<to_instance::Kind, Error>>,
    pub beats: Sender<Beat>,
    pub echoes: Receiver<Beat>,
}

struct Running {
    process: Process,
    node: Node,
    shutdown: CancellationToken,
}

pub struct CoordinatorMachine {
    index: usize,
    around: Rc<Surroundings>,
    pub folder: Folder,
    wall_clock: Arc<AtomicU64>,
    running: RefCell<Option<Running>>,
    down_until: Cell<Duration>,
}

impl CoordinatorMachine {
    pub fn new(index: usize, around: Rc<Surroundings>) -> Self {
        let machine = Self {
            index,
            around,
            folder: Folder::default(),
            wall_clock: Arc::new(FIRST_MILLIS.into()),
            running: RefCell::default(),
            down_until: Cell::default(),
        };
        machine.step_clock(0);
        machine
    }

    pub fn host(&self) -> Host {
        Host::Coordinator(self.index)
    }

    pub fn unix_millis(&self) -> u64 {
        self.wall_clock.load(Relaxed) + now().as_millis() as u64
    }

    pub fn step_clock(&self, millis: i64) {
        let ahead = self.wall_clock.load(Relaxed).saturating_add_signed(millis);
        self.wall_clock.store(ahead, Relaxed);
        (self.around.history.borrow_mut().clocks).push((self.index, now(), ahead));
    }

    pub fn is_leading(&self) -> bool {
        self.process()
            .is_some_and(|(_, node)| node.leading.borrow().is_some())
    }

    pub fn freeze(&self, until: Duration) {
        self.process().inspect(|(process, _)| process.freeze(until));
    }

    /// Ends the process, by SIGTERM if `cleanly`, and starts none until then.
    pub fn stop(&self, cleanly: bool, until: Duration) {
        self.down_until.set(until.max(self.down_until.get()));
        match &*self.running.borrow() {
            Some(running) if cleanly => running.shutdown.cancel(),
            Some(running) => running.process.kill(),
            None => {}
        }
    }

    fn process(&self) -> Option<(Process, Node)> {
        let running = self.running.borrow();
        let running = running.as_ref().filter(|it| it.process.is_alive())?;
        Some((running.process, running.node.clone()))
    }

    pub async fn supervise(self: Rc<Self>) {
        loop {
            if self.process().is_none() && now() >= self.down_until.get() {
                self.start();
            }
            sleep(OBSERVATION_INTERVAL).await;
        }
    }

    fn start(self: &Rc<Self>) {
        let (process, shutdown) = (Process::start(), CancellationToken::new());
        let platform = Arc::new(Simulated {
            process,
            wall_clock: self.wall_clock.clone(),
            uptime: Duration::from_secs(rng().u64(..1000)),
        });
        let config = Arc::new(self.around.setup.coordinator.clone());
        let terms = Terms::new(config.clone(), platform.clone(), None);
        process.spawn(self.clone().observe(terms.node.clone()));
        self.running.replace(Some(Running {
            process,
            node: terms.node.clone(),
            shutdown: shutdown.clone(),
        }));
        let mut folder = self.folder.clone();
        let kv = self.around.etcd.with(folder.trouble.clone());
        process.spawn(async move {
            if !config.etcd.is_empty() {
                let etcd = Etcd::new(kv, platform, &config);
                let stood = terms.stand(etcd, "simulated", &shutdown).await;
                stood.expect("what it has saved can be read");
            } else if let Ok(saved) = begin_epoch(&mut folder, &*platform).await {
                let led = terms.lead_alone(folder, saved, &shutdown).await;
                led.expect("no instance knows a later epoch");
            }
            sleep(OBSERVATION_INTERVAL).await;
            process.kill();
        });
    }

    /// Records each term, and what `admin instances` shows during it.
    async fn observe(self: Rc<Self>, mut node: Node) {
        while let Ok(cluster) = (node.leading.wait_for(Option::is_some).await).map(|it| it.clone())
        {
            let (cluster, history) = (cluster.expect("it leads"), &self.around.history);
            let index = history.borrow().terms.len();
            history.borrow_mut().terms.push(Term {
                coordinator: self.index,
                span: Span::new(now(), Duration::MAX),
                looks: Vec::new(),
            });
            let _end = OnDrop(|| history.borrow_mut().terms[index].span.to = now());
            while !cluster.term.is_cancelled() {
                let look = look_at(&cluster, &self.around.setup);
                if cluster.turn().is_leading() {
                    history.borrow_mut().terms[index].looks.push(look);
                }
                cluster
                    .term
                    .run_until_cancelled(sleep(OBSERVATION_INTERVAL))
                    .await;
            }
        }
    }

    /// Does `work` in the process, as a front does. Gives `None` unless it leads all the while.
    pub async fn call<T: 'static>(
        &self,
        work: impl AsyncFnOnce(Node, Arc<Cluster>) -> T + 'static,
    ) -> Option<T> {
        self.begin(work).await.ok()?
    }

    /// As [`Self::call`], but it goes on whether or not it is awaited.
    pub fn begin<T: 'static>(
        &self,
        work: impl AsyncFnOnce(Node, Arc<Cluster>) -> T + 'static,
    ) -> oneshot::Receiver<Option<T>> {
        let (reply, outcome) = oneshot::channel();
        if let Some((process, node)) = self.process() {
            process.spawn(async move {
                if let Ok(cluster) = node.cluster() {
                    let term = cluster.term.clone();
                    let _ = reply.send(term.run_until_cancelled(work(node, cluster)).await);
                }
            });
        }
        outcome
    }

    pub fn connect_redis(&self) -> Socket {
        let [client, mut server] = self.around.network.sockets((Host::Clients, self.host()));
        self.begin(async move |node, cluster| {
            converse(&mut server, &"a client", &Shared::new(0), &node, &cluster).await
        });
        client
    }

    pub fn connect_instance(&self, instance: usize) -> Link {
        let (network, here) = (&self.around.network, self.host());
        let (inward, outward) = (
            (Host::Instance(instance), here),
            (here, Host::Instance(instance)),
        );
        let ((messages, mut incoming), (outgoing, replies)) =
            (network.pipe(inward), network.pipe(outward));
        let ((beats, heard), (echoing, echoes)) = (network.pipe(inward), network.pipe(outward));
        self.begin(async move |_, cluster| {
            let mut echoes = pin!(cluster.echo(heard.scan((), |(), beat| ready(beat.ok()))));
            while let Some(echo) = echoes.next().await {
                echoing.send(echo);
            }
        });
        let around = self.around.clone();
        self.begin(async move |_, cluster| {
            let Some(Ok(FromInstance {
                kind: Some(from_instance::Kind::Hello(hello)),
            })) = incoming.next().await
            else {
                return;
            };
            let mut messages = match cluster.attach(hello, None, incoming).await {
                Ok(messages) => messages.boxed_local(),
                Err(refusal) => return outgoing.send(Err(refusal)),
            };
            let (history, opened) = (&around.history, now());
            let _end = OnDrop(|| {
                history
                    .borrow_mut()
                    .links
                    .push((instance, Span::new(opened, now())))
            });
            while let Some(message) = messages.next().await {
                tap(&around, around.setup.shards[instance], &message);
                outgoing.send(Ok(message));
            }
        });
        Link {
            messages,
            replies,
            beats,
            echoes,
        }
    }
}

fn look_at(cluster: &Cluster, setup: &Setup) -> Look {
    let mut look = Look {
        at: now(),
        ..Look::default()
    };
    for member in cluster.turn().members() {
        let instance = member.instance.as_ref().expect("it has one");
        let (index, is_up) = (setup.index_of(&instance.name), instance.state == "up");
        look.up |=
            u32::from(is_up && member.is_primary() && !instance.draining) << setup.shards[index];
        look.running |= u32::from(is_up) << index;
        look.in_sync |= u32::from(member.in_sync) << index;
    }
    look
}

/// Notes where writes go, which tells the checker whose crash can undo them.
fn tap(around: &Surroundings, shard: usize, message: &to_instance::Kind) {
    let mut history = around.history.borrow_mut();
    let to_instance::Kind::Instructions(batch) = message else {
        return;
    };
    let text = |bytes| String::from_utf8_lossy(bytes).into();
    for instruction in Instructions::new(batch).flatten() {
        tracing::trace!(shard, "{instruction:?}");
        let Some(Op { key, action }) = instruction.op() else {
            continue;
        };
        let operand = match action {
            Action::Set(_, options) if options.condition == Condition::IfRoom => {
                history.moves.push((key_of(key).into(), shard, now()));
                continue;
            }
            Action::Set(operand, _) | Action::Append(operand) => text(operand),
            Action::Increment(by) => by.to_string().into(),
            _ => continue,
        };
        let (at, serial) = (now(), around.next_number());
        let is_a_try = matches!(action, Action::Set(_, it) if it.condition == Condition::IfPresent);
        let sent = Sent {
            shard,
            at,
            serial,
            is_a_try,
        };
        // After a failover it is sent again, but keeps its place in the order.
        let first = history
            .sent
            .entry((key_of(key).into(), operand))
            .or_insert(sent);
        if first.is_a_try && !is_a_try {
            *first = sent;
        }
    }
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}
