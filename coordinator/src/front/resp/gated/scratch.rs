//! A request's own copy of its keys' values. The instances' operations run on it.

use std::sync::Arc;

use bytes::Bytes;
use redistinto_operations::{Place, Reply, Write, copy_of, read};
use redistinto_proto::{
    Code, Error,
    key::quoted,
    wire::{self, Action, Answer, Expiry, Op, Scope, SetOptions},
};
use redistinto_store::{Timestamp, Value};

use crate::{
    engine::check_bounds,
    front::resp::commands::Compound,
    model::{Command, Fingerprint, Map},
    settings::Settings,
};

/// A key's value if it has one, or why that is not known.
type Held = Result<Option<wire::Value>, Error>;

struct Entry {
    key: Fingerprint,
    name: Box<[u8]>,
    fetched: Held,
    /// What the request has left in its place, if anything.
    written: Option<Option<wire::Value>>,
    /// Why it may not be written.
    lock: Option<Error>,
    /// The entry whose value was renamed to it.
    origin: Option<usize>,
    /// The steps that wrote it, in order.
    writers: Vec<usize>,
}

impl Entry {
    fn current(&self) -> Result<Option<&wire::Value>, &Error> {
        match &self.written {
            Some(value) => Ok(value.as_ref()),
            None => self.fetched.as_ref().map(Option::as_ref),
        }
    }

    fn written_bytes(&self) -> usize {
        self.written.iter().flatten().map(|it| it.data.len()).sum()
    }

    fn note_writer(&mut self, step: usize) {
        if self.writers.last() != Some(&step) {
            self.writers.push(step);
        }
    }

    fn command<'a>(&'a self, action: Action<'a>) -> Command<'a> {
        Command::new(Op::new(&self.name, action), self.key)
    }
}

pub struct Scratch {
    pub config: Arc<Settings>,
    entries: Vec<Entry>,
    places: Map<Fingerprint, usize>,
    /// The request's time.
    pub now: u64,
    /// The bytes in the values that it has written.
    pub written_bytes: usize,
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
            written_bytes: 0,
            step: None,
        }
    }

    pub fn declare(&mut self, command: &Command) {
        self.places.entry(command.key).or_insert_with(|| {
            self.entries.push(Entry {
                key: command.key,
                name: command.op.key.into(),
                fetched: Ok(None),
                written: None,
                lock: None,
                origin: None,
                writers: Vec::new(),
            });
            self.entries.len() - 1
        });
    }

    pub fn len(&self) -> usize {
        self.entries.len()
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
        self.written_bytes + entries.sum::<usize>()
    }

    /// The commands that fetch its values.
    pub fn reads(&self, track: bool) -> Vec<Command<'_>> {
        let reads = self.entries.iter().map(|entry| entry.command(Action::Get));
        reads.map(|read| Command { track, ..read }).collect()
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
        self.written_bytes = 0;
        for entry in &mut self.entries {
            (entry.written, entry.origin, entry.writers) = (None, None, Vec::new());
        }
    }

    /// The steps of a transaction that had a part in one of its [`Self::writes`].
    pub fn writers(&self, write: &Command) -> &[usize] {
        &self.entries[self.places[&write.key]].writers
    }

    /// One whole put or delete for each key that has changed. Deletes make room, so they go first.
    pub fn writes(&self) -> Vec<Command<'_>> {
        let mut deleted = Vec::from_iter(
            self.entries
                .iter()
                .map(|it| matches!(it.written, Some(None))),
        );
        let mut puts = Vec::new();
        for entry in &self.entries {
            let Some(Some(value)) = &entry.written else {
                continue;
            };
            let options = SetOptions {
                expiry: value.deadline.map_or(Expiry::Never, Expiry::At),
                pin: value.pinned,
                ..SetOptions::default()
            };
            let origin = entry.origin.filter(|it| std::mem::take(&mut deleted[*it]));
            puts.push(Command {
                renames: origin.is_some(),
                ..entry.command(Action::Set(&value.data, options))
            });
            puts.extend(origin.map(|it| self.entries[it].command(Action::Delete)));
        }
        let deleted = self.entries.iter().zip(deleted).filter(|it| it.1);
        deleted
            .map(|(entry, _)| entry.command(Action::Delete))
            .chain(puts)
            .collect()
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
        match (&entry.lock, &entry.fetched) {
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
                write.run(action)?
            }
            false => read(&mut *entry, action),
        };
        // An instance that is away may have a value, though none was found.
        if matches!(action, Action::Delete | Action::Take) {
            entry.written = Some(None);
        }
        self.written_bytes = self.written_bytes + entry.written_bytes() - before;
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
            self.entries[to].origin = self.entries[from].origin.take().or(Some(from));
            self.execute(&commands[0])?;
        }
        self.written_bytes =
            self.written_bytes + moved.data.len() - self.entries[to].written_bytes();
        self.entries[to].written = Some(Some(moved));
        self.step
            .inspect(|step| self.entries[to].note_writer(*step));
        Ok(1)
    }
}

/// No value here has expired: it was fetched at the request's time, and no write leaves one that has.
impl Place for &mut Entry {
    type Slot = ();
    type Stop = Error;

    fn find(&mut self) -> Option<()> {
        self.current().ok()?.map(drop)
    }

    fn value(&self, (): ()) -> Value<'_> {
        self.current()
            .ok()
            .flatten()
            .map_or(Value::plain(&[]), |value| Value {
                bytes: &value.data,
                deadline: value.deadline.map(Timestamp),
                pinned: value.pinned,
            })
    }

    fn touch(&mut self, (): ()) {}

    fn set_deadline(&mut self, (): (), deadline: Option<Timestamp>) {
        let (old, deadline) = (
            self.current().ok().flatten().cloned(),
            deadline.map(|it| it.0),
        );
        self.written = Some(old.map(|old| wire::Value { deadline, ..old }));
    }

    fn delete(&mut self, (): ()) {
        self.written = Some(None);
    }

    fn patch(&mut self, (): (), offset: usize, bytes: &[u8]) -> bool {
        let Some(Some(value)) = &mut self.written else {
            return false;
        };
        let mut whole = Vec::from(std::mem::take(&mut value.data));
        whole.resize(whole.len().max(offset + bytes.len()), 0);
        whole[offset..][..bytes.len()].copy_from_slice(bytes);
        value.data = Bytes::from(whole);
        true
    }

    fn has_room_for(&self, _: usize) -> bool {
        true
    }

    fn put(&mut self, value: Value<'_>) -> Result<(), Error> {
        self.written = Some(Some(copy_of(value)));
        Ok(())
    }
}
