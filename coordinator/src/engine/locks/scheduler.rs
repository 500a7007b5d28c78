//! Whose turn it is, under the schedulers that run one statement at a time.

use std::collections::BTreeMap;

use crate::{
    config::Policy,
    model::{Map, ScriptId},
};

struct Task {
    estimate: f64,
    /// Its statements since it arrived or was last woken.
    burst: u64,
    /// Its place in the ready queue, if it is there.
    place: Option<u64>,
    /// The clock when it became ready.
    ready_at: u64,
    /// Whether its client keeps it waiting. It then stays out of the queue, even if it is woken.
    aside: bool,
}

impl Task {
    fn remaining(&self) -> f64 {
        self.estimate - self.burst as f64
    }
}

#[derive(Clone, Copy)]
struct Turn {
    script: ScriptId,
    in_statement: bool,
    /// Whether it loses the turn when its statement ends.
    preempted: bool,
}

/// Under `concurrent` it only keeps the estimates, and its queue stays empty.
pub struct Scheduler {
    policy: Policy,
    alpha: f64,
    initial_estimate: f64,
    tasks: Map<ScriptId, Task>,
    ready: BTreeMap<u64, ScriptId>,
    places: u64,
    turn: Option<Turn>,
    /// The statements run so far.
    clock: u64,
}

impl Scheduler {
    /// `alpha` is in percent.
    pub fn new(policy: Policy, alpha: f64, initial_estimate: f64) -> Self {
        Self {
            policy,
            alpha: alpha / 100.0,
            initial_estimate,
            tasks: Map::default(),
            ready: BTreeMap::new(),
            places: 0,
            turn: None,
            clock: 0,
        }
    }

    pub fn policy(&self) -> Policy {
        self.policy
    }

    pub fn is_serial(&self) -> bool {
        self.policy != Policy::Concurrent
    }

    pub fn estimate(&self, script: ScriptId) -> f64 {
        self.tasks
            .get(&script)
            .map_or(self.initial_estimate, |task| task.estimate)
    }

    pub fn running(&self) -> Option<ScriptId> {
        self.turn.map(|turn| turn.script)
    }

    /// Knows a script from now on. It is not ready yet.
    pub fn add(&mut self, script: ScriptId) {
        let task = Task {
            estimate: self.initial_estimate,
            burst: 0,
            place: None,
            ready_at: 0,
            aside: false,
        };
        self.tasks.insert(script, task);
    }

    /// Puts a script at the back of the ready queue, unless it is ready or running.
    pub fn make_ready(&mut self, script: ScriptId) {
        if !self.enqueue(script) || self.policy != Policy::SjfPreemptive {
            return;
        }
        if let Some(turn) = &mut self.turn
            && self.tasks[&script].remaining() < self.tasks[&turn.script].remaining()
        {
            turn.preempted = true;
            self.preempt_if_due();
        }
    }

    /// Ends a blocked script's burst, and makes it ready.
    pub fn wake(&mut self, script: ScriptId) {
        if let Some(task) = self.tasks.get_mut(&script) {
            task.estimate = self.alpha * task.burst as f64 + (1.0 - self.alpha) * task.estimate;
            task.burst = 0;
            self.make_ready(script);
        }
    }

    pub fn set_aside(&mut self, script: ScriptId, aside: bool) {
        self.tasks
            .entry(script)
            .and_modify(|task| task.aside = aside);
        if aside {
            self.withdraw(script);
        }
    }

    /// Takes a script out of the turn or the queue, as when it blocks.
    pub fn withdraw(&mut self, script: ScriptId) {
        self.turn.take_if(|turn| turn.script == script);
        if let Some(place) = self
            .tasks
            .get_mut(&script)
            .and_then(|task| task.place.take())
        {
            self.ready.remove(&place);
        }
    }

    pub fn remove(&mut self, script: ScriptId) {
        self.withdraw(script);
        self.tasks.remove(&script);
    }

    /// The script that runs next. Until it claims the turn, a better one can still come.
    pub fn choice(&self) -> Option<ScriptId> {
        if self.turn.is_some() || self.policy == Policy::Fifo {
            return self
                .running()
                .or_else(|| self.ready.values().next().copied());
        }
        let waited = |task: &Task| (self.clock - task.ready_at) as f64;
        let is_better = |a: &Task, b: &Task| match self.policy {
            Policy::SjfPreemptive => a.remaining() < b.remaining(),
            // The ratios are compared without dividing, since an estimate can be 0.
            Policy::Hrrn => waited(a) * b.estimate > waited(b) * a.estimate,
            _ => a.estimate < b.estimate,
        };
        let ready = self
            .ready
            .values()
            .map(|script| (*script, &self.tasks[script]));
        let best = ready.reduce(|best, next| {
            if is_better(next.1, best.1) {
                next
            } else {
                best
            }
        });
        best.map(|(script, _)| script)
    }

    /// Gives a script the turn if it is the choice.
    pub fn claim(&mut self, script: ScriptId) -> bool {
        if !self.is_serial() || self.running() == Some(script) {
            return true;
        }
        let chosen = self.choice() == Some(script);
        if chosen {
            self.withdraw(script);
            self.turn = Some(Turn {
                script,
                in_statement: false,
                preempted: false,
            });
        }
        chosen
    }

    pub fn begin_statement(&mut self, script: ScriptId) {
        self.clock += 1;
        self.tasks.entry(script).and_modify(|task| task.burst += 1);
        self.turn
            .iter_mut()
            .for_each(|turn| turn.in_statement = true);
    }

    pub fn end_statement(&mut self, script: ScriptId) {
        if let Some(turn) = self.turn.as_mut().filter(|turn| turn.script == script) {
            turn.in_statement = false;
            self.preempt_if_due();
        }
    }

    fn preempt_if_due(&mut self) {
        if let Some(turn) = self
            .turn
            .take_if(|turn| turn.preempted && !turn.in_statement)
        {
            self.enqueue(turn.script);
        }
    }

    fn enqueue(&mut self, script: ScriptId) -> bool {
        let queues = self.is_serial() && self.running() != Some(script);
        let task = self
            .tasks
            .get_mut(&script)
            .filter(|task| queues && !task.aside && task.place.is_none());
        let Some(task) = task else { return false };
        self.places += 1;
        (task.place, task.ready_at) = (Some(self.places), self.clock);
        self.ready.insert(self.places, script);
        true
    }
}
