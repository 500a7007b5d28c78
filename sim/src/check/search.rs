//! Looks for an order of one key's operations that explains what clients saw.
//!
//! It walks through time, and keeps every state that the key can be in, each with the open
//! operations that it has taken in already. An operation that ends drops the states without it.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    time::Duration,
};

use super::{
    model::{Disks, Memory, Model, Step},
    timeline::{Licence, Timeline},
};
use crate::history::{Call, Outcome, Span};

/// Many writes in doubt at once can be ordered in too many ways. A key is then judged only so far.
/// Each state that is reached counts once for every operation that is open.
const MAX_WORK: usize = 5_000_000;

/// Steps that take effect at one moment in `span`.
pub struct Operation<'a> {
    pub call: &'a Call,
    pub span: Span,
    pub steps: Vec<Step>,
}

impl Operation<'_> {
    fn is_certain(&self) -> bool {
        self.steps[0].outcome.is_success()
    }

    fn only_reads(&self) -> bool {
        self.steps.iter().all(Step::only_reads)
    }
}

/// Operations, by their place in the list.
type Taken = BTreeSet<usize>;

/// One way for the key to be, after the open operations that it has taken in.
#[derive(Clone)]
struct State {
    model: Model,
    certain: Taken,
    doubtful: Taken,
}

/// States that differ only in their disks and doubtful operations count as one, which can do all
/// that any of them can. That keeps their number small.
#[derive(Default)]
struct States {
    all: BTreeMap<(Memory, Taken), (Rc<Disks>, Taken)>,
    /// Those that are new or have grown.
    unexplored: BTreeSet<(Memory, Taken)>,
}

impl States {
    fn add(
        &mut self,
        State {
            model,
            certain,
            doubtful,
        }: State,
    ) {
        let key = (model.memory, certain);
        if let Some((disks, common)) = self.all.get_mut(&key) {
            if !Rc::ptr_eq(disks, &model.disks) && !model.disks.is_subset(disks) {
                Rc::make_mut(disks).extend(model.disks.iter().cloned());
            } else if common.is_subset(&doubtful) {
                return;
            }
            common.retain(|index| doubtful.contains(index));
        } else {
            self.all.insert(key.clone(), (model.disks, doubtful));
        }
        self.unexplored.insert(key);
    }

    fn next_unexplored(&mut self) -> Option<State> {
        let key = self.unexplored.pop_last()?;
        let ((disks, doubtful), (memory, certain)) = (self.all[&key].clone(), key);
        Some(State {
            model: Model { memory, disks },
            certain,
            doubtful,
        })
    }

    fn take(&mut self) -> impl Iterator<Item = State> + use<> {
        let all = std::mem::take(self).all.into_iter();
        let all = all.filter(|((memory, _), _)| !memory.is_loading());
        all.map(|((memory, certain), (disks, doubtful))| State {
            model: Model { memory, disks },
            certain,
            doubtful,
        })
    }
}

struct Search<'a> {
    operations: &'a [Operation<'a>],
    open: Vec<usize>,
    licences: Vec<Licence>,
    states: States,
    work: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Grant(usize),
    Begin(usize),
    End(usize),
    Revoke(usize),
}

/// Tells whether it got to the end. An error has the first call that no order explains, and what the key could have been then.
pub fn search<'a>(
    operations: &'a [Operation<'a>],
    licences: &[(Span, Licence)],
    timeline: &Timeline,
) -> Result<bool, (&'a Call, Vec<Outcome>)> {
    let mut events = Vec::new();
    for (index, Operation { span, .. }) in operations.iter().enumerate() {
        events.extend([
            (span.from, Event::Begin(index)),
            (span.to, Event::End(index)),
        ]);
    }
    for (index, (span, _)) in licences.iter().enumerate() {
        events.extend([
            (span.from, Event::Grant(index)),
            (span.to, Event::Revoke(index)),
        ]);
    }
    events.sort();
    let mut search = Search {
        operations,
        open: Vec::new(),
        licences: Vec::new(),
        states: States::default(),
        work: 0,
    };
    search.states.add(State {
        model: Model::new(timeline.setup.shard_count()),
        certain: Taken::new(),
        doubtful: Taken::new(),
    });
    let mut before = Duration::ZERO;
    for (time, event) in events.into_iter().filter(|(time, _)| *time < Duration::MAX) {
        let clock = timeline.clock(Span::new(std::mem::replace(&mut before, time), time));
        search.explore(
            clock.map_or(0, |clock| *clock.end()),
            timeline.setup.replaceable,
        );
        match event {
            _ if search.work > MAX_WORK => return Ok(false),
            Event::Grant(index) => search.licences.push(licences[index].1),
            Event::Begin(index) => search.open.push(index),
            Event::End(index) => search
                .end(index)
                .map_err(|seen| (operations[index].call, seen))?,
            Event::Revoke(index) => search.revoke(licences[index].1),
        }
    }
    Ok(true)
}

impl Search<'_> {
    /// Adds all the states that can be reached now.
    fn explore(&mut self, clock: u64, replaceable: usize) {
        self.states.take().for_each(|state| self.reach(state));
        while self.work <= MAX_WORK
            && let Some(state) = self.states.next_unexplored()
        {
            for model in state.model.drift(&self.licences, clock, replaceable) {
                let (certain, doubtful) = (state.certain.clone(), state.doubtful.clone());
                self.reach(State {
                    model,
                    certain,
                    doubtful,
                });
            }
            for index in Vec::from_iter(self.available(&state)) {
                let (mut next, write) = (state.clone(), &self.operations[index]);
                if (write.steps.iter()).all(|step| next.model.apply(step, &self.licences).is_some())
                {
                    match write.is_certain() {
                        true => next.certain.insert(index),
                        false => next.doubtful.insert(index),
                    };
                    self.reach(next);
                }
            }
        }
    }

    /// A read that fits changes nothing, so no order is lost by taking it at once.
    fn reach(&mut self, mut state: State) {
        self.work += 1 + self.open.len();
        let fits = |index: &usize| {
            let read = &self.operations[*index];
            read.only_reads()
                && read
                    .steps
                    .iter()
                    .all(|step| state.model.memory.allows(step))
        };
        while let Some(index) = { self.available(&state).find(fits) } {
            state.certain.insert(index);
        }
        self.states.add(state);
    }

    /// The open operations that can be next. Those of a pipeline run in their order.
    fn available(&self, state: &State) -> impl Iterator<Item = usize> {
        let is_left = |index: &usize| {
            !(state.certain.contains(index)
                || state.doubtful.contains(index)
                || state.model.memory.is_loading())
        };
        let left = move || self.open.iter().copied().filter(is_left);
        let precedes = |a: usize, b: usize| {
            let (first, second) = (&self.operations[a], &self.operations[b]);
            let Span { from, to } = first.call.span;
            a < b && first.is_certain() && from == second.call.span.from && from < to
        };
        left().filter(move |index| !left().any(|other| precedes(other, *index)))
    }

    fn end(&mut self, index: usize) -> Result<(), Vec<Outcome>> {
        self.open.retain(|open| *open != index);
        let mut seen = Vec::new();
        for mut state in self.states.take() {
            state.doubtful.remove(&index);
            if state.certain.remove(&index) || !self.operations[index].is_certain() {
                self.states.add(state);
            } else if !seen.contains(&state.model.memory.shown()) {
                seen.push(state.model.memory.shown());
            }
        }
        if self.states.all.is_empty() {
            Err(seen)
        } else {
            Ok(())
        }
    }

    fn revoke(&mut self, licence: Licence) {
        let index = self.licences.iter().position(|it| *it == licence);
        self.licences.remove(index.expect("it was granted"));
        (self.states.all).retain(|(memory, _), _| memory.is_licensed(&self.licences));
    }
}
