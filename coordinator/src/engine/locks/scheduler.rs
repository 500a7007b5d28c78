//! Whose turn it is, under the schedulers that run one statement at a time.

use std::collections::BTreeMap;

use redistinto_proto::{message, v1};

use crate::{
    config::Policy,
    model::{Map, ScriptId},
};

/// The most ready scripts that an explanation lists.
const LISTED: usize = 8;

struct Task {
    estimate: f64,
    /// The burst and the estimate that it was made from, unless it is the initial one.
    made_from: Option<(u64, f64)>,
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
    /// The script that has lost the turn, until another claims it.
    preempted: Option<ScriptId>,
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
            preempted: None,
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
            made_from: None,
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
            task.made_from = Some((task.burst, task.estimate));
            task.estimate = self.alpha * task.burst as f64 + (1.0 - self.alpha) * task.estimate;
            task.burst = 0;
            self.make_ready(script);
        }
    }

    pub fn is_aside(&self, script: ScriptId) -> bool {
        self.tasks.get(&script).is_some_and(|task| task.aside)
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
        let ready = self
            .ready
            .values()
            .map(|script| (*script, &self.tasks[script]));
        let best = ready.reduce(|best, next| {
            if self.is_better(next.1, best.1) {
                next
            } else {
                best
            }
        });
        best.map(|(script, _)| script)
    }

    fn waited(&self, task: &Task) -> u64 {
        task.place.map_or(0, |_| self.clock - task.ready_at)
    }

    /// What the policy compares.
    fn figure(&self, task: &Task) -> Option<f64> {
        match self.policy {
            Policy::Concurrent | Policy::Fifo => None,
            Policy::Sjf => Some(task.estimate),
            Policy::SjfPreemptive => Some(task.remaining()),
            Policy::Hrrn => Some((self.waited(task) as f64 + task.estimate) / task.estimate),
        }
    }

    fn is_better(&self, a: &Task, b: &Task) -> bool {
        match self.policy {
            // The ratios are compared without dividing, since an estimate can be 0.
            Policy::Hrrn => self.waited(a) as f64 * b.estimate > self.waited(b) as f64 * a.estimate,
            _ => self.figure(a) < self.figure(b),
        }
    }

    /// Why a script gets the turn if it claims it now. `None` if it has the turn, or would not get
    /// it. The scripts have no names yet.
    pub fn explain_choice(&self, script: ScriptId) -> Option<v1::Turn> {
        if self.turn.is_some() || self.choice() != Some(script) {
            return None;
        }
        let chosen = &self.tasks[&script];
        let mut others = self.ready.values().filter(|other| **other != script);
        let mut listed = Vec::from_iter(others.clone().take(LISTED - 1).chain([&script]));
        listed.sort_by_key(|script| self.tasks[*script].place);
        Some(message!(v1::Turn {
            scheduler: self.policy.to_string(),
            ready: listed
                .iter()
                .filter_map(|it| self.contender(**it))
                .collect(),
            unlisted: (self.ready.len() - listed.len()) as u64,
            tied: self.figure(chosen).is_some()
                && others.any(|other| !self.is_better(chosen, &self.tasks[other])),
            preempted: self.preempted.and_then(|it| self.contender(it)),
        }))
    }

    pub fn explain_wake(&self, woken: ScriptId) -> v1::Wake {
        let turn = self.turn.filter(|_| self.policy == Policy::SjfPreemptive);
        let unscheduled = message!(v1::Contender { script_id: woken.0 });
        message!(v1::Wake {
            woken: self.contender(woken).or(Some(unscheduled)),
            running: turn.and_then(|turn| self.contender(turn.script)),
            preempts: turn.is_some_and(|turn| turn.preempted),
        })
    }

    fn contender(&self, script: ScriptId) -> Option<v1::Contender> {
        let task = self.tasks.get(&script)?;
        let estimation = task.made_from.map(|(burst, estimate)| {
            message!(v1::Estimation {
                alpha: self.alpha,
                burst,
                estimate,
            })
        });
        Some(message!(v1::Contender {
            script_id: script.0,
            figure: self.figure(task),
            estimate: task.estimate,
            burst: task.burst,
            waited: self.waited(task),
            estimation,
        }))
    }

    /// Gives a script the turn if it is the choice.
    pub fn claim(&mut self, script: ScriptId) -> bool {
        if !self.is_serial() || self.running() == Some(script) {
            return true;
        }
        let chosen = self.choice() == Some(script);
        if chosen {
            self.withdraw(script);
            self.preempted = None;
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
            self.preempted = Some(turn.script);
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
