//! Tasks, time and chance, all from one seed. Each thread has one simulation at a time.
//!
//! Any task that is ready may run next. A poll takes a few microseconds, and when nothing is ready
//! the time jumps to the next timer.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    future::poll_fn,
    panic::{catch_unwind, resume_unwind},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use fastrand::Rng;
use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;

/// Tasks that are frozen and killed together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Process(usize);

struct Task {
    process: Process,
    /// Absent while it is polled.
    future: Option<LocalBoxFuture<'static, ()>>,
    waker: Waker,
}

type Ready = Arc<Mutex<Vec<u64>>>;

struct TaskWaker(u64, Ready);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        let mut ready = self.1.lock();
        if !ready.contains(&self.0) {
            ready.push(self.0);
        }
    }
}

struct State {
    now: Duration,
    rng: Rng,
    /// Numbers tasks and timers.
    serial: u64,
    tasks: BTreeMap<u64, Task>,
    ready: Ready,
    timers: BTreeMap<(Duration, u64), Waker>,
    /// Until when each process is frozen, or `None` once it is dead.
    processes: Vec<Option<Duration>>,
}

impl State {
    fn new(seed: u64) -> Self {
        Self {
            now: Duration::ZERO,
            rng: Rng::with_seed(seed),
            serial: 0,
            tasks: BTreeMap::new(),
            ready: Ready::default(),
            timers: BTreeMap::new(),
            processes: vec![Some(Duration::ZERO)],
        }
    }

    fn add_timer(&mut self, at: Duration, waker: Waker) -> u64 {
        self.serial += 1;
        self.timers.insert((at, self.serial), waker);
        self.serial
    }

    fn next_task(&mut self) -> Option<(u64, LocalBoxFuture<'static, ()>, Waker)> {
        self.now += Duration::from_micros(self.rng.u64(1..20));
        if self.ready.lock().is_empty() {
            let next = self
                .timers
                .first_key_value()
                .expect("all tasks wait for ever");
            self.now = self.now.max(next.0.0);
        }
        while let Some(due) = self
            .timers
            .first_entry()
            .filter(|it| it.key().0 <= self.now)
        {
            due.remove().wake();
        }
        let chosen = self.rng.choice(0..self.ready.lock().len())?;
        let id = self.ready.lock().swap_remove(chosen);
        let task = self.tasks.get_mut(&id)?;
        let (thaw, waker) = (self.processes[task.process.0]?, task.waker.clone());
        if thaw > self.now {
            self.add_timer(thaw, waker);
            return None;
        }
        Some((id, task.future.take()?, waker))
    }
}

thread_local! {
    static STATE: RefCell<State> = RefCell::new(State::new(0));
}

/// Runs `main` and the tasks that it spawns, until `main` ends.
pub fn run(seed: u64, main: impl Future<Output = ()> + 'static) {
    STATE.set(State::new(seed));
    spawn(main);
    let outcome = catch_unwind(poll_until_main_ends);
    // Tasks use the state as they are dropped, so none may be left for the end of the thread.
    drop(STATE.with_borrow_mut(|state| std::mem::take(&mut state.tasks)));
    outcome.unwrap_or_else(|panic| resume_unwind(panic));
}

fn poll_until_main_ends() {
    while STATE.with_borrow(|state| state.tasks.contains_key(&1)) {
        let Some((id, mut future, waker)) = STATE.with_borrow_mut(State::next_task) else {
            continue;
        };
        let is_done = future
            .as_mut()
            .poll(&mut Context::from_waker(&waker))
            .is_ready();
        let _ended = STATE.with_borrow_mut(|state| match state.tasks.get_mut(&id) {
            Some(task) if !is_done => task.future.replace(future),
            _ => state.tasks.remove(&id).and(None).or(Some(future)),
        });
    }
}

/// Starts a task that no fault touches.
pub fn spawn(future: impl Future<Output = ()> + 'static) {
    Process::default().spawn(future);
}

impl Process {
    pub fn start() -> Self {
        STATE.with_borrow_mut(|state| {
            state.processes.push(Some(Duration::ZERO));
            Self(state.processes.len() - 1)
        })
    }

    pub fn is_alive(self) -> bool {
        STATE.with_borrow(|state| state.processes[self.0].is_some())
    }

    /// In a dead process, the future is dropped.
    pub fn spawn(self, future: impl Future<Output = ()> + 'static) {
        if !self.is_alive() {
            return;
        }
        STATE.with_borrow_mut(|state| {
            state.serial += 1;
            let waker = Waker::from(Arc::new(TaskWaker(state.serial, state.ready.clone())));
            waker.wake_by_ref();
            let task = Task {
                process: self,
                future: Some(Box::pin(future)),
                waker,
            };
            state.tasks.insert(state.serial, task);
        });
    }

    pub fn freeze(self, until: Duration) {
        STATE.with_borrow_mut(|state| {
            (state.processes[self.0].iter_mut()).for_each(|thaw| *thaw = until.max(*thaw));
        });
    }

    pub fn kill(self) {
        let _tasks = STATE.with_borrow_mut(|state| {
            state.processes[self.0] = None;
            let own = state.tasks.iter().filter(|(_, task)| task.process == self);
            let own = Vec::from_iter(own.map(|(id, _)| *id));
            Vec::from_iter(own.iter().map(|id| state.tasks.remove(id)))
        });
    }
}

/// The true time, since the run began.
pub fn now() -> Duration {
    STATE.with_borrow(|state| state.now)
}

/// A generator of its own, whose seed follows from the run's.
pub fn rng() -> Rng {
    STATE.with_borrow_mut(|state| Rng::with_seed(state.rng.u64(..)))
}

/// Up to `longest`, with every order of magnitude below it about as likely.
pub fn some_time(longest: Duration) -> Duration {
    let mut rng = rng();
    (longest / (1 << rng.u32(..8))).mul_f64(rng.f64())
}

/// A timer that can be set anew.
#[derive(Default)]
pub struct Timer(Option<(Duration, u64)>);

impl Timer {
    pub fn poll(&mut self, at: Duration, cx: &Context) -> Poll<()> {
        *self = Self(None);
        if now() >= at {
            return Poll::Ready(());
        }
        self.0 = Some((
            at,
            STATE.with_borrow_mut(|it| it.add_timer(at, cx.waker().clone())),
        ));
        Poll::Pending
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if let Some(key) = self.0 {
            let _ = STATE.try_with(|state| state.borrow_mut().timers.remove(&key));
        }
    }
}

pub fn sleep(duration: Duration) -> Pin<Box<impl Future<Output = ()> + Send>> {
    let (at, mut timer) = (now() + duration, Timer::default());
    Box::pin(poll_fn(move |cx| timer.poll(at, cx)))
}

/// Gives `None` if `work` takes longer than `limit`.
pub async fn timeout<F: Future>(limit: Duration, work: F) -> Option<F::Output> {
    tokio::select! {
        biased;
        done = work => Some(done),
        () = sleep(limit) => None,
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn a_run_that_panics_leaves_no_task() {
        let witness = Rc::new(());
        let held = witness.clone();
        let main = async move {
            spawn(async move {
                let _held = held;
                std::future::pending::<()>().await;
            });
            panic!("a broken rule");
        };
        assert!(catch_unwind(std::panic::AssertUnwindSafe(|| run(0, main))).is_err());
        assert_eq!(Rc::strong_count(&witness), 1);
    }
}
