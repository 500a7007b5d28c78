//! A request's own copy of its keys' values. The instances' operations run on it.

use std::{collections::VecDeque, sync::Arc};

use redistinto_operations::{Reply, Write, read};
use redistinto_proto::{
    Code, Error,
    key::quoted,
    wire::{self, Action, Answer, Scope},
};
use redistinto_store::Timestamp;

use super::{
    entry::Entry,
    rounds::{self, Round, Rounds},
};
use crate::{
    engine::check_bounds,
    front::resp::commands::Compound,
    model::{Command, Fingerprint, Map, is_blind},
    settings::Settings,
};

pub struct Scratch {
    pub config: Arc<Settings>,
    entries: Vec<Entry>,
    places: Map<Fingerprint, usize>,
    rounds: Rounds,
    /// The request's time.
    pub now: u64,
    /// The bytes in the values that it has written.
    value_bytes: usize,
    /// Its reads of a value that found one, and those that did not.
    pub hits: u64,
    pub misses: u64,
    /// Which of a transaction's requests is running.
    pub step: Option<usize>,
}

impl Scratch {
    pub fn new(config: Arc<Settings>) -> Self {
        Self {
            config,
            entries: Vec::new(),
            places: Map::default(),
            now: 0,
            rounds: Rounds::default(),
            value_bytes: 0,
            hits: 0,
            misses: 0,
            step: None,
        }
    }

    pub fn declare(&mut self, command: &Command) {
        self.places.entry(command.key).or_insert_with(|| {
            self.entries.push(Entry::new(command));
            self.entries.len() - 1
        });
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// About the memory that its writes take.
    pub fn written_bytes(&self) -> usize {
        self.value_bytes + self.rounds.bytes()
    }

    /// About the memory that it takes.
    pub fn bytes(&self) -> usize {
        let fetched = |entry: &Entry| {
            entry
                .fetched
                .iter()
                .flatten()
                .map(|it| it.data.len())
                .sum::<usize>()
        };
        let entries = self
            .entries
            .iter()
            .map(|it| size_of::<Entry>() + it.name.len() + fetched(it));
        self.written_bytes() + entries.sum::<usize>()
    }

    /// The commands that fetch its values.
    pub fn reads(&self, track: bool) -> Vec<Command<'_>> {
        let reads = self.entries.iter().map(|entry| entry.command(Action::Get));
        reads
            .map(|read| Command {
                track,
                is_fetch: true,
                ..read
            })
            .collect()
    }

    pub fn set_locked(&mut self, place: usize, error: Error) {
        self.entries[place].lock = Some(error);
    }

    pub fn fill(&mut self, answers: impl Iterator<Item = Answer>) {
        for (entry, answer) in self.entries.iter_mut().zip(answers) {
            entry.fetched = answer.into_result().map(|answer| match answer {
                Answer::Value(value) => Some(value),
                _ => None,
            });
        }
    }

    /// Takes back all that the request has written.
    pub fn reset(&mut self) {
        (self.value_bytes, self.hits, self.misses) = (0, 0, 0);
        self.rounds = Rounds::default();
        self.entries.iter_mut().for_each(Entry::reset);
    }

    /// Takes all that the request has written. There is at least one round.
    pub fn take_rounds(&mut self) -> VecDeque<Round> {
        self.rounds.finish(&mut self.entries)
    }

    pub fn commands<'a>(&'a self, round: &'a Round) -> Vec<Command<'a>> {
        rounds::commands(round, &self.entries, &self.config)
    }

    /// The place of a command's key, unless the command is refused whatever its value.
    pub fn check(&self, command: &Command) -> Result<usize, Error> {
        if command.op.action.traits().scope == Scope::Store {
            return Err(Code::Syntax.error(
                "a command on all keys cannot run in a script, or in a transaction that has EVAL, \
                 RENAME, COPY or MSETNX",
            ));
        }
        let place = *self.places.get(&command.key).ok_or_else(|| {
            let name = quoted(command.op.key);
            Code::Syntax.error(format!(
                "key {name} was not declared; pass each key that a script uses in KEYS"
            ))
        })?;
        let entry = &self.entries[place];
        match (
            entry.lock.as_ref().or(entry.refusal.as_ref()),
            &entry.fetched,
        ) {
            (_, Err(error)) if error.code == Code::KeyTooLong => Err(error.clone()),
            (Some(lock), _) if command.op.action.writes() => Err(lock.clone()),
            _ => check_bounds(&self.config, &command.op).map(|()| place),
        }
    }

    pub fn execute(&mut self, command: &Command) -> Result<Answer, Error> {
        let place = self.check(command)?;
        let action = if command.relative {
            command.at(self.now)
        } else {
            *command
        }
        .op
        .action;
        let (now, entry) = (Timestamp(self.now), &mut self.entries[place]);
        let is_unknown = match entry.current() {
            Err(error) if action.traits().needs_old_value => return Err(error.clone()),
            value => value.is_err(),
        };
        let before = entry.written_bytes();
        let reply = match action.writes() {
            true => {
                self.step.inspect(|step| entry.note_writer(*step));
                let mut buffer = Vec::new();
                let mut write =
                    Write::new(&mut *entry, now, self.config.max_value_size, &mut buffer);
                let reply = write.run(action)?;
                // An instance that is away may have a value, though none was found.
                if matches!(write.left, Some(None)) || is_blind(action, self.now) {
                    entry.written = Some(None);
                }
                reply
            }
            false => read(&mut *entry, action),
        };
        if action == Action::Get {
            let is_hit = matches!(entry.current(), Ok(Some(_)));
            self.hits += u64::from(is_hit);
            self.misses += u64::from(!is_hit);
        }
        self.value_bytes = self.value_bytes + entry.written_bytes() - before;
        let value = || entry.current().ok().flatten().cloned().unwrap_or_default();
        Ok(match reply {
            _ if is_unknown && action == Action::Delete => Answer::Number(1),
            Reply::Plain(Answer::Number(deadline @ 0..))
                if command.relative && action == Action::Deadline =>
            {
                Answer::Number(deadline - now.0 as i64)
            }
            Reply::Plain(answer) => answer,
            Reply::Stored(()) => Answer::Value(value()),
            Reply::Part((), range) => Answer::Value(wire::Value {
                data: value().data.slice(range),
                ..value()
            }),
        })
    }

    /// Gives how many times it has been applied: 1 or 0.
    pub fn execute_compound(
        &mut self,
        compound: Compound,
        commands: &[Command],
    ) -> Result<i64, Error> {
        let applied = self.try_compound(compound, commands);
        // A later write to the old name counts on the value having left it.
        if let (
            Compound::Transfer {
                keeps_source: false,
                ..
            },
            Err(error),
        ) = (compound, &applied)
            && let Some(&from) = self.places.get(&commands[0].key)
            && !matches!(self.entries[from].current(), Ok(None))
        {
            self.entries[from].refusal = Some(error.clone());
        }
        applied
    }

    fn try_compound(&mut self, compound: Compound, commands: &[Command]) -> Result<i64, Error> {
        let places = commands.iter().map(|command| self.check(command));
        let places = places.collect::<Result<Vec<_>, _>>()?;
        let value = |place: usize| {
            self.entries[place]
                .current()
                .map(|it| it.cloned())
                .map_err(Error::clone)
        };
        let Compound::Transfer {
            keeps_source,
            replaces,
        } = compound
        else {
            for place in places {
                if value(place)?.is_some() {
                    return Ok(0);
                }
            }
            return commands
                .iter()
                .try_fold(1, |_, set| self.execute(set).map(|_| 1));
        };
        let (from, to) = (places[0], places[1]);
        let moved = match value(from)? {
            None if keeps_source => return Ok(0),
            None => return Err(Code::InvalidValue.error("no such key")),
            Some(_) if from == to || !replaces && value(to)?.is_some() => return Ok(0),
            Some(moved) => moved,
        };
        if !keeps_source {
            self.rounds.rename(&mut self.entries, from, to);
            self.execute(&commands[0])?;
            // A stored value leaves with the new name's put, whatever becomes of a later write here.
            if self.entries[from].destination == Some(to) {
                self.entries[from].writers.clear();
            }
        }
        self.value_bytes = self.value_bytes + moved.data.len() - self.entries[to].written_bytes();
        self.entries[to].written = Some(Some(moved));
        self.step
            .inspect(|step| self.entries[to].note_writer(*step));
        Ok(1)
    }
}
