//! The order in which a request's writes are made, so that no failure costs a renamed value.
//!
//! A stored value leaves its old name only in the step that gives it the new one, on one instance.
//! So no other RENAME may use either name before that has succeeded. Such a RENAME starts a
//! new *round*, and a round is sent only once all before it are written. Most requests have one.

use std::{collections::VecDeque, mem};

use redistinto_proto::wire::{self, Action, Expiry, SetOptions};

use super::entry::Entry;
use crate::{model::Command, settings::Settings};

/// A round takes time too, so it counts as this much memory, which bounds their number.
const ROUND_BYTES: usize = 4 << 10;

/// One whole put or delete.
pub struct Change {
    place: usize,
    value: Option<wire::Value>,
    /// The size of the value that its key has before.
    old_size: usize,
    /// Whether it takes the value of the next one's key. If it is refused, so is that one.
    pub renames: bool,
    /// The steps of a transaction that had a part in it.
    pub writers: Vec<usize>,
}

impl Change {
    /// Takes what has been written to an entry.
    fn take(entries: &mut [Entry], place: usize, renames: bool) -> Self {
        let entry = &mut entries[place];
        let value = entry.written.take().flatten();
        let old_size = (entry.stored().ok().flatten()).map_or(0, |old| old.data.len());
        entry.planned = Some(value.clone());
        Self {
            place,
            value,
            old_size,
            renames,
            writers: mem::take(&mut entry.writers),
        }
    }

    fn command<'a>(&'a self, entries: &'a [Entry]) -> Command<'a> {
        let action = self.value.as_ref().map_or(Action::Delete, |value| {
            let options = SetOptions {
                expiry: value.deadline.map_or(Expiry::Never, Expiry::At),
                pin: value.pinned,
                ..SetOptions::default()
            };
            Action::Set(&value.data, options)
        });
        Command {
            renames: self.renames,
            ..entries[self.place].command(action)
        }
    }
}

pub type Round = Vec<Change>;

pub fn commands<'a>(round: &'a Round, entries: &'a [Entry], config: &Settings) -> Vec<Command<'a>> {
    let mut commands = Vec::from_iter(round.iter().map(|it| it.command(entries)));
    for (index, put) in round.iter().enumerate().filter(|(_, it)| it.renames) {
        let size = put.value.as_ref().map_or(0, |value| value.data.len());
        let [after, before] = [(index, size), (index + 1, round[index + 1].old_size)]
            .map(|(index, size)| config.entries_for(&commands[index].stored_key(), size as u64));
        commands[index].grows = after > before;
    }
    commands
}

#[derive(Default)]
pub struct Rounds {
    earlier: VecDeque<Round>,
    /// The entries that have a destination.
    origins: Vec<usize>,
}

impl Rounds {
    /// About the memory that they take beside their values.
    pub fn bytes(&self) -> usize {
        self.earlier.len() * ROUND_BYTES
    }

    /// Notes that the value of `from` is about to become that of `to`.
    pub fn rename(&mut self, entries: &mut [Entry], from: usize, to: usize) {
        let is_in_a_rename = |entry: &Entry| entry.origin.or(entry.destination).is_some();
        if is_in_a_rename(&entries[from]) || is_in_a_rename(&entries[to]) {
            let round = self.take_renames(entries);
            self.earlier.extend((!round.is_empty()).then_some(round));
        }
        if matches!(entries[from].stored(), Ok(Some(_))) {
            (entries[from].destination, entries[to].origin) = (Some(to), Some(from));
            self.origins.push(from);
        }
        let mut writers = mem::take(&mut entries[from].writers);
        let target = &mut entries[to];
        // Those who wrote the value fail with it. Only the shorter list is copied.
        if target.writers.len() < writers.len() {
            mem::swap(&mut target.writers, &mut writers);
        }
        target.writers.append(&mut writers);
    }

    /// Each renamed value's put, followed by what becomes of its old name.
    fn take_renames(&mut self, entries: &mut [Entry]) -> Round {
        let mut round = Vec::new();
        for from in self.origins.drain(..) {
            let to = entries[from].destination.take().expect("it is an origin");
            entries[to].origin = None;
            if matches!(entries[to].written, Some(Some(_))) {
                round.push(Change::take(entries, to, true));
                round.push(Change::take(entries, from, false));
            } else {
                // With no put, the value goes only by the change to its old name.
                let writers = entries[to].writers.clone();
                entries[from].writers.extend(writers);
            }
        }
        round
    }

    /// Gives all rounds. The last has every other write, and first the deletes, which make room.
    pub fn finish(&mut self, entries: &mut [Entry]) -> VecDeque<Round> {
        let renames = self.take_renames(entries);
        let (mut last, mut puts) = (Vec::new(), Vec::new());
        for place in 0..entries.len() {
            match entries[place].written {
                Some(None) => last.push(Change::take(entries, place, false)),
                Some(Some(_)) => puts.push(Change::take(entries, place, false)),
                None => {}
            }
        }
        last.extend(renames.into_iter().chain(puts));
        self.earlier.push_back(last);
        mem::take(&mut self.earlier)
    }
}
