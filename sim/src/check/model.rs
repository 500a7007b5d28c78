//! One key as the manual describes it: its value, where that is, and what each disk may have of it.
//! An *instance* here is a whole shard, since replicas must not show.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    rc::Rc,
    time::Duration,
};

use super::timeline::Licence;
use crate::history::{Action, Lifetime, Outcome, Sent, Text};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Value {
    text: Text,
    /// The earliest and the latest that it can be.
    deadline: Option<(u64, u64)>,
    /// That of the write that made it.
    serial: u64,
    /// Whether a write in doubt made it from the value before.
    is_a_guess: bool,
}

/// Stands for any text. A guess upon a guess is this, since there would be too many of those.
const ANY: &str = "?";

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Memory {
    /// The value, and the instance that has it.
    current: Option<(usize, Value)>,
    /// The values of unseen instances, each with whether it may have been overwritten.
    unseen: BTreeMap<usize, (Value, bool)>,
    /// When the last write that succeeded was sent.
    written: Duration,
    /// The instance that is about to load the key. Nothing can be asked until it has.
    loading: Option<usize>,
}

/// All that each instance could come back with after a crash.
pub type Disks = BTreeSet<(usize, Option<Value>)>;

#[derive(Clone)]
pub struct Model {
    pub memory: Memory,
    pub disks: Rc<Disks>,
}

/// An action, and what is known of when and where it ran.
pub struct Step {
    pub action: Action,
    pub outcome: Outcome,
    pub sent: Duration,
    pub clock: RangeInclusive<u64>,
    /// Where a write with an operand went.
    pub left: Option<Sent>,
    /// A Lua script reads before it writes, and an unseen instance may return in between.
    pub is_scripted: bool,
    pub away: Vec<usize>,
    pub is_calm: bool,
}

impl Step {
    pub fn only_reads(&self) -> bool {
        matches!(
            self.action,
            Action::Get | Action::GetLocally(_) | Action::Aborted
        )
    }

    /// Whether it can have changed the value or its deadline.
    pub fn may_change(&self) -> bool {
        !self.only_reads()
            && !matches!(self.action, Action::Store | Action::Dump(_))
            && !matches!(self.outcome, Outcome::Nil | Outcome::Number(0))
    }

    fn deadline(&self, lifetime: Lifetime) -> Option<(u64, u64)> {
        match lifetime {
            Lifetime::Endless => None,
            Lifetime::For(millis) => Some((self.clock.start() + millis, self.clock.end() + millis)),
            Lifetime::Until(at) => Some((at, at)),
        }
    }

    /// What INCRBY or APPEND makes of a value, if that fits its outcome.
    fn extend(&self, old: Option<&Value>) -> Option<Text> {
        let is_too_unsure = old.is_some_and(|old| old.is_a_guess) && !self.outcome.is_success();
        let (text, number) = match (&self.action, old.map(|old| &*old.text), &self.outcome) {
            (Action::Increment(_), Some(ANY), Outcome::Number(sum)) => (sum.to_string(), *sum),
            (_, old, _) if old == Some(ANY) || is_too_unsure => return Some(ANY.into()),
            (Action::Increment(by), old, _) => {
                let sum = old
                    .map_or(Ok(0), str::parse::<i64>)
                    .ok()?
                    .checked_add(*by)?;
                (sum.to_string(), sum)
            }
            (append, old, _) => {
                let text = format!("{}{}", old.unwrap_or(""), append.operand()?);
                (text.clone(), text.len() as i64)
            }
        };
        self.expect(Outcome::Number(number)).map(|()| text.into())
    }

    /// `Some` if the client saw this, or saw nothing.
    fn expect(&self, outcome: Outcome) -> Option<()> {
        (self.outcome == outcome || !self.outcome.is_success()).then_some(())
    }
}

impl Model {
    pub fn new(instances: usize) -> Self {
        Self {
            memory: Memory::default(),
            disks: Rc::new((0..instances).map(|instance| (instance, None)).collect()),
        }
    }

    /// `None` if the step cannot have run in this state.
    pub fn apply(&mut self, step: &Step, licences: &[Licence]) -> Option<()> {
        if step.only_reads() {
            return self.memory.allows(step).then_some(());
        }
        self.memory.is_live(step).then_some(())?;
        let old = self.memory.current.clone();
        let (text, deadline) = match (&step.action, old.as_ref().map(|(_, value)| value)) {
            (Action::SetIfMissing(..), Some(_)) => return step.expect(Outcome::Nil),
            (Action::Set(text, life) | Action::SetIfMissing(text, life), _) => {
                step.expect(Outcome::Ok)?;
                (text.clone(), step.deadline(*life))
            }
            (Action::Increment(_) | Action::Append(_), old) => {
                (step.extend(old)?, old.and_then(|old| old.deadline))
            }
            (Action::Expire(_), None) => return step.expect(Outcome::Number(0)),
            (Action::Expire(millis), Some(old)) => {
                step.expect(Outcome::Number(1))?;
                (old.text.clone(), step.deadline(Lifetime::For(*millis)))
            }
            (Action::Store, _) => return self.store(step),
            (Action::Dump(instance), _) => return self.dump(*instance, licences),
            _ => return self.delete(step),
        };
        let (before, now) = (
            old.map(|(at, old)| (at, old.serial)),
            step.left.map(|it| (it.shard, it.serial)),
        );
        let (at, serial) = now.or(before)?;
        let is_out_of_turn = now.is_some() && before.is_some_and(|it| it.0 == at && it.1 >= serial);
        if is_out_of_turn || self.memory.unseen.contains_key(&at) && !step.is_scripted {
            return None;
        }
        let is_a_guess = !step.outcome.is_success() && !matches!(step.action, Action::Set(..));
        self.write(
            step,
            Some((
                at,
                Value {
                    text,
                    deadline,
                    serial,
                    is_a_guess,
                },
            )),
        );
        Some(())
    }

    fn delete(&mut self, step: &Step) -> Option<()> {
        match (&step.action, &step.outcome) {
            // A key whose instance is down is taken to have a value.
            (Action::Delete, Outcome::Number(1)) if !step.is_calm => {}
            (Action::Delete, _) => {
                step.expect(Outcome::Number(self.memory.current.is_some().into()))?
            }
            (Action::GetAndDelete, seen) => {
                (!seen.is_success() || self.memory.shows(seen)).then_some(())?
            }
            _ => {}
        }
        self.write(step, None);
        Some(())
    }

    /// What succeeded in an instance's absence is never undone by its return.
    fn write(&mut self, step: &Step, new: Option<(usize, Value)>) {
        let [from, to] = [&self.memory.current, &new].map(|it| it.as_ref().map(|(at, _)| *at));
        (from.filter(|_| from != to).into_iter()).for_each(|at| self.may_dump(at, None));
        if step.outcome.is_success() {
            let unseen = std::mem::take(&mut self.memory.unseen).into_keys();
            let absent = unseen
                .chain(step.away.clone())
                .chain(from.filter(|_| to.is_some()));
            (absent.filter(|at| Some(*at) != to)).for_each(|at| self.sync(at, None));
            self.memory.written = self.memory.written.max(step.sent);
        } else {
            (self.memory.unseen.values_mut()).for_each(|(_, is_in_doubt)| *is_in_doubt = true);
        }
        (new.clone().into_iter()).for_each(|(at, value)| self.may_dump(at, Some(value)));
        self.memory.current = new;
    }

    fn store(&mut self, step: &Step) -> Option<()> {
        if let Some((holder, value)) = self.memory.current.clone() {
            self.write(step, Some((holder, value.clone())));
            if step.outcome.is_success() {
                self.disks = Rc::new(self.disks.iter().map(|(at, _)| (*at, None)).collect());
                self.sync(holder, Some(value));
            }
        }
        Some(())
    }

    fn dump(&mut self, instance: usize, licences: &[Licence]) -> Option<()> {
        let current = self
            .memory
            .current
            .clone()
            .filter(|(at, _)| *at == instance);
        // What a crash has brought back may still be there, waiting to be compared.
        let has_crashed =
            |it: &Licence| matches!(it, Licence::Crash { instance: at, .. } if *at == instance);
        if current.is_some()
            || !licences.iter().any(has_crashed) && !self.memory.unseen.contains_key(&instance)
        {
            self.sync(instance, current.map(|(_, value)| value));
        }
        Some(())
    }

    fn sync(&mut self, instance: usize, value: Option<Value>) {
        Rc::make_mut(&mut self.disks).retain(|(at, _)| *at != instance);
        self.may_dump(instance, value);
    }

    fn may_dump(&mut self, instance: usize, value: Option<Value>) {
        let file = (instance, value);
        if !self.disks.contains(&file) {
            Rc::make_mut(&mut self.disks).insert(file);
        }
    }

    /// The states that it can reach in one step with no client asking.
    pub fn drift(&self, licences: &[Licence], clock: u64, replaceable: usize) -> Vec<Self> {
        let (mut next, memory) = (Vec::new(), &self.memory);
        let mut reach = |change: &dyn Fn(&mut Self)| {
            next.push(self.clone());
            next.last_mut().map(change);
        };
        if let Some(instance) = memory.loading {
            for (_, file) in self.disks.iter().filter(|(at, _)| *at == instance) {
                let value = file.clone().map(|value| (instance, value));
                reach(&|it| (it.memory.current, it.memory.loading) = (value.clone(), None));
            }
            return next;
        }
        if let Some((at, value)) = &memory.current
            && (value.text.len() <= replaceable || value.deadline.is_some_and(|it| it.0 <= clock))
        {
            reach(&|it| {
                it.memory.current = None;
                it.may_dump(*at, None);
            });
        }
        for licence in licences {
            match (*licence, &memory.current) {
                (Licence::Crash { instance, noticed }, current)
                    if memory.written < noticed
                        && !memory.unseen.contains_key(&instance)
                        && current.as_ref().is_none_or(|it| it.0 == instance) =>
                {
                    reach(&|it| (it.memory.current, it.memory.loading) = (None, Some(instance)));
                }
                (Licence::Unseen(instance), Some((at, value))) if *at == instance => reach(&|it| {
                    it.memory.current = None;
                    it.memory.unseen.insert(instance, (value.clone(), false));
                }),
                (Licence::Wipe(instance), Some((at, _))) if *at == instance => {
                    reach(&|it| it.memory.current = None);
                }
                (Licence::Move(to), Some((from, value))) if *from != to => reach(&|it| {
                    it.memory.current = Some((to, value.clone()));
                    it.may_dump(*from, None);
                    it.sync(to, Some(value.clone()));
                }),
                _ => {}
            }
        }
        for (instance, (value, is_in_doubt)) in &memory.unseen {
            reach(&|it| {
                it.memory.current = it
                    .memory
                    .unseen
                    .remove(instance)
                    .map(|_| (*instance, value.clone()))
            });
            if *is_in_doubt {
                reach(&|it| _ = it.memory.unseen.remove(instance));
            }
        }
        next
    }
}

impl Memory {
    /// Whether a step that only reads can have seen this.
    pub fn allows(&self, step: &Step) -> bool {
        match step.action {
            Action::GetLocally(_) => self.shows(&step.outcome),
            // Nothing else explains the abort, so the value must have expired while it was watched.
            Action::Aborted => {
                self.is_live(step)
                    && self
                        .current
                        .as_ref()
                        .is_some_and(|it| it.1.deadline.is_some())
            }
            _ => self.is_live(step) && self.shows(&step.outcome),
        }
    }

    /// False if the value had certainly expired by then.
    fn is_live(&self, step: &Step) -> bool {
        let deadline = self.current.as_ref().and_then(|(_, value)| value.deadline);
        matches!(step.action, Action::Dump(_))
            || deadline.is_none_or(|it| it.1 >= *step.clock.start())
    }

    fn shows(&self, seen: &Outcome) -> bool {
        match (&self.current, seen) {
            (Some((_, value)), Outcome::Value(text)) => value.text == *text || &*value.text == ANY,
            (current, seen) => current.is_none() && *seen == Outcome::Nil,
        }
    }

    pub fn shown(&self) -> Outcome {
        (self.current.as_ref()).map_or(Outcome::Nil, |(_, value)| {
            Outcome::Value(value.text.clone())
        })
    }

    pub fn is_loading(&self) -> bool {
        self.loading.is_some()
    }

    /// An instance's values are back once it has been seen.
    pub fn is_licensed(&self, licences: &[Licence]) -> bool {
        self.unseen
            .keys()
            .all(|at| licences.contains(&Licence::Unseen(*at)))
    }
}
