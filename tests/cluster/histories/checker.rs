//! Holds a history to the promises in `docs/operating.md`.
//!
//! For each key it follows every order of the calls that real time allows, and keeps the states
//! that explain all answers so far. When none is left, a promise was broken.

use std::collections::{BTreeSet, HashMap, VecDeque};

use super::history::{Action, Call, History, Hold, Period, Time};

/// A write with an unknown outcome may land until the cluster has been whole this many times.
const PERIODS_IN_DOUBT: usize = 3;

pub fn check(history: &History) -> Result<(), String> {
    for (key, calls) in &history.calls {
        check_key(history, calls).map_err(|story| format!("key {key}: {story}"))?;
    }
    check_locks(&history.holds)
}

/// What a key can be, given one order of the calls so far.
#[derive(Clone)]
struct State {
    value: Option<i64>,
    /// What a crash may bring back: the last value that was stored, and all later ones.
    fallbacks: BTreeSet<Option<i64>>,
    /// How many of the run's crashes can no longer undo the value.
    survived: usize,
    /// The calls in progress that have taken effect in this order.
    applied: BTreeSet<usize>,
}

/// A call, and what the faults around it excuse.
struct Step {
    call: Call,
    /// How many crashes had been recovered from, and had happened, when it started.
    recovered: usize,
    crashed: usize,
    /// How many may have happened when it ended.
    threatened: usize,
    may_move: bool,
    is_blind: bool,
}

impl Step {
    fn new(mut call: Call, history: &History, crashes: &[&Period]) -> Self {
        if !call.is_certain {
            let later = history.during(call.end, Time::MAX).get(PERIODS_IN_DOUBT);
            call.end = later.map_or(Time::MAX, |period| period.start);
        }
        let around = history.during(call.start, call.end);
        Self {
            call,
            recovered: crashes.partition_point(|period| period.end < call.start),
            crashed: crashes.partition_point(|period| period.crash < Some(call.start)),
            threatened: crashes.partition_point(|period| period.start <= call.end),
            may_move: around.iter().any(|period| period.has_absence),
            is_blind: around.iter().any(|period| period.is_blind),
        }
    }

    /// The states that it can lead to.
    fn apply(&self, state: &State) -> Vec<State> {
        let mut found = BTreeSet::from([state.value]);
        if state.survived < self.threatened {
            found.extend(&state.fallbacks);
        }
        let mut next = Vec::new();
        match self.call.action {
            Action::Set(value) => next.push(self.write(state, Some(value))),
            Action::Delete => next.push(self.write(state, None)),
            Action::Increment(None) => {
                next.push(self.increment_unseen(state));
                next.extend(self.is_blind.then(|| self.write(state, Some(1))));
            }
            Action::Increment(answer) => {
                found.extend(self.is_blind.then_some(None));
                let sums = found.iter().map(|old| Some(old.unwrap_or(0) + 1));
                let sums = sums.filter(|sum| *sum == answer);
                next.extend(sums.map(|sum| self.write(state, sum)));
            }
            Action::Get(None) | Action::Store(false) => {
                next.extend(self.is_blind.then(|| state.clone()));
                next.extend(found.contains(&None).then(|| self.see(state, None)));
            }
            Action::Get(value) => next.extend(found.take(&value).map(|v| self.see(state, v))),
            Action::Store(true) => next.extend(found.into_iter().flatten().map(|value| State {
                fallbacks: [Some(value)].into(),
                ..self.see(state, Some(value))
            })),
        }
        next
    }

    /// Which value it added to is left for the next answer to tell.
    fn increment_unseen(&self, state: &State) -> State {
        let sum = |old: &Option<i64>| Some(old.unwrap_or(0) + 1);
        let mut next = self.write(state, sum(&state.value));
        if state.survived < self.threatened {
            next.survived = state.survived;
            next.fallbacks.extend(state.fallbacks.iter().map(sum));
        }
        next
    }

    /// Of two unknown outcomes that do the same, only the one that lapses first need be tried.
    fn yields_to(&self, other: &Self) -> bool {
        let order = |step: &Self| (step.call.end, step.call.start);
        !(self.call.is_certain || other.call.is_certain)
            && self.call.action == other.call.action
            && (self.is_blind, self.threatened) == (other.is_blind, other.threatened)
            && order(other) < order(self)
    }

    fn see(&self, state: &State, value: Option<i64>) -> State {
        State {
            value,
            survived: state.survived.max(self.recovered),
            ..state.clone()
        }
    }

    fn write(&self, state: &State, value: Option<i64>) -> State {
        let mut state = self.see(state, value);
        state.survived = self.crashed;
        state.fallbacks.insert(value);
        // A key that moves has no file at its new instance yet, and its old file is given up.
        let is_set = matches!(self.call.action, Action::Set(_));
        if is_set && self.may_move || self.is_blind {
            state.fallbacks.insert(None);
        }
        state
    }
}

fn check_key(history: &History, calls: &[Call]) -> Result<(), String> {
    let crashes = Vec::from_iter(history.periods.iter().filter(|p| p.crash.is_some()));
    let steps = Vec::from_iter(calls.iter().map(|call| Step::new(*call, history, &crashes)));
    let events = steps.iter().enumerate();
    let events = events.flat_map(|(i, s)| [(s.call.start, false, i), (s.call.end, true, i)]);
    let mut in_progress = BTreeSet::new();
    let mut states = vec![State {
        value: None,
        fallbacks: [None].into(),
        survived: 0,
        applied: BTreeSet::new(),
    }];
    for (_, is_end, index) in BTreeSet::from_iter(events) {
        if !is_end {
            in_progress.insert(index);
            continue;
        }
        let next = finish(index, &states, &in_progress, &steps);
        if next.is_empty() {
            return Err(story(history, calls, calls[index], &states));
        }
        states = next;
        in_progress.remove(&index);
    }
    Ok(())
}

/// The states in which a call has ended, after any of the others that are in progress.
fn finish(
    ending: usize,
    states: &[State],
    in_progress: &BTreeSet<usize>,
    steps: &[Step],
) -> Vec<State> {
    let (mut open, mut seen) = (VecDeque::from(states.to_vec()), states.to_vec());
    let mut finished = Vec::new();
    while let Some(mut state) = open.pop_front() {
        if state.applied.remove(&ending) {
            include(&mut finished, state, steps);
            continue;
        }
        let waiting = Vec::from_iter(in_progress.difference(&state.applied).copied());
        for &index in &waiting {
            if waiting
                .iter()
                .any(|other| steps[index].yields_to(&steps[*other]))
            {
                continue;
            }
            for mut next in steps[index].apply(&state) {
                next.applied.insert(index);
                open.extend(include(&mut seen, next, steps).cloned());
            }
        }
        if !steps[ending].call.is_certain {
            include(&mut finished, state, steps);
        }
    }
    finished
}

/// Adds a state, and gives it if it allows anything new. It is merged into one that differs only
/// in its fallbacks or in having used fewer unknown outcomes, or else each of those would double
/// the search.
fn include<'a>(states: &'a mut Vec<State>, new: State, steps: &[Step]) -> Option<&'a State> {
    let covers = |old: &State| {
        (old.value, old.survived) == (new.value, new.survived)
            && old.applied.is_subset(&new.applied)
            && (new.applied.difference(&old.applied)).all(|index| !steps[*index].call.is_certain)
    };
    let Some(index) = states.iter().position(covers) else {
        states.push(new);
        return states.last();
    };
    let old = &mut states[index];
    let before = old.fallbacks.len();
    old.fallbacks.extend(new.fallbacks);
    (old.fallbacks.len() > before).then_some(old)
}

fn story(history: &History, calls: &[Call], culprit: Call, states: &[State]) -> String {
    let mut before = Vec::from_iter(calls.iter().filter(|call| call.start <= culprit.end));
    before.sort_by_key(|call| call.start);
    let before = &before[before.len().saturating_sub(20)..];
    let possible = BTreeSet::from_iter(states.iter().map(|state| state.value));
    let mut story = format!("nothing explains {culprit:?}; the value was one of {possible:?}\n");
    story.extend(before.iter().map(|call| format!("  {call:?}\n")));
    let periods = history.during(before[0].start, culprit.end);
    story.extend(periods.iter().map(|period| format!("  {period:?}\n")));
    story
}

fn check_locks(holds: &[Hold]) -> Result<(), String> {
    let mut holds = Vec::from_iter(holds);
    holds.sort_by_key(|hold| hold.token);
    // Of those with a larger token, the one that was granted first: of all, and for each key.
    let mut first: Option<&Hold> = None;
    let mut first_of_key = HashMap::<&str, &Hold>::new();
    for hold in holds.into_iter().rev() {
        if let Some(other) = first.filter(|o| o.granted < hold.asked || o.token == hold.token) {
            return Err(format!("a token did not grow: {other:?}, then {hold:?}"));
        }
        if hold.released.is_some() && hold.last_write > hold.released {
            return Err(format!("a former holder wrote: {hold:?}"));
        }
        let next = first_of_key.entry(&hold.key).or_insert(hold);
        if next.token != hold.token && hold.last_write > Some(next.granted) {
            return Err(format!("two holders at a time: {hold:?} and {next:?}"));
        }
        if hold.granted < next.granted {
            *next = hold;
        }
        first = first.filter(|o| o.granted < hold.granted).or(Some(hold));
    }
    Ok(())
}
