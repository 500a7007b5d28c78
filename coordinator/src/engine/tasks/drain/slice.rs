//! One slice of keys that move. Each key is closed to writes, copied, synced at its new place, and only then
//! removed from the old. The gates open once the old files are gone.

use bytes::Bytes;
use redistinto_proto::{
    Code, Error,
    key::quoted,
    wire::{Action, Answer, Condition, Expiry, Instruction, Op, SetOptions, Value},
};
use redistinto_store::Database;

use crate::{
    engine::{
        gates::Move,
        links::{Purpose, Step},
        router::Router,
    },
    model::{Fingerprint, Map, MemberId},
};

/// About how many bytes of values a slice has.
const SLICE_BYTES: u64 = 4 << 20;

/// What a key's move waits for. The member is its target.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Reading,
    Copying(MemberId),
    Syncing(MemberId),
    Removing(MemberId),
    Moved,
    /// It stays where it is, or has no value any more.
    Stayed,
}

/// If keys are being evened out: how many each member has, once the copies on their way are there.
type Counts = Option<Map<MemberId, u64>>;

struct Parcel {
    name: Bytes,
    key: Fingerprint,
    value: Value,
    /// The instances that have not taken it.
    refused: Vec<MemberId>,
    stage: Stage,
}

pub struct Slice {
    source: MemberId,
    keys: Counts,
    parcels: Vec<Parcel>,
    unfinished: usize,
    failure: Option<Error>,
}

impl Slice {
    /// Begins to move as many of `names` as fit, up to `most`, and takes those from the list.
    pub fn begin(
        router: &mut Router,
        source: MemberId,
        names: &mut Vec<Bytes>,
        most: usize,
    ) -> Option<Self> {
        let (mut parcels, mut bytes) = (Vec::new(), 0);
        while bytes < SLICE_BYTES
            && parcels.len() < most
            && let Some(name) = names.pop()
        {
            let key = router.fingerprinter.of_stored(&name);
            let slot = router
                .directory
                .get(key)
                .filter(|slot| slot.member() == source);
            if let (Some(slot), None) = (slot, router.conflicts.get(key)) {
                bytes += slot.size();
                router.gates.set_move(key, Move::default());
                let (number, entries) = (parcels.len() as u32, 0);
                router.send_step(
                    source,
                    Op::new(&name, Action::Peek),
                    Step::Move { number, entries },
                );
                parcels.push(Parcel {
                    name,
                    key,
                    value: Value::default(),
                    refused: Vec::new(),
                    stage: Stage::Reading,
                });
            }
        }
        let members = router.membership.iter();
        let keys = members.map(|(id, _)| (id, router.directory.keys_on(id)));
        (!parcels.is_empty()).then(|| Self {
            source,
            keys: (!router.membership[source].is_draining()).then(|| keys.collect()),
            unfinished: parcels.len(),
            parcels,
            failure: None,
        })
    }

    /// Takes an answer. After the last, gives how many keys moved, or the first failure.
    pub fn answered(
        &mut self,
        router: &mut Router,
        step: Step,
        answer: Answer,
    ) -> Option<Result<u64, Error>> {
        let Step::Move { number, .. } = step else {
            return Some(self.end(router, answer.into_result().map(drop)));
        };
        let parcel = &mut self.parcels[number as usize];
        parcel.stage = (parcel.advance(router, (self.source, &mut self.keys), number, answer))
            .unwrap_or_else(|error| {
                self.failure.get_or_insert(error);
                Stage::Stayed
            });
        if !matches!(parcel.stage, Stage::Moved | Stage::Stayed) {
            return None;
        }
        router.gates.set_move(parcel.key, Move::default());
        self.unfinished -= 1;
        // The old files must be gone before the keys can be written, or deleted, again.
        let settle = Op::new(b"", Action::Settle);
        if self.unfinished > 0
            || is_up(router, self.source) && router.send_step(self.source, settle, Step::Drain)
        {
            return None;
        }
        Some(self.end(router, Err(source_is_down())))
    }

    fn end(&mut self, router: &mut Router, settled: Result<(), Error>) -> Result<u64, Error> {
        let moved = self
            .parcels
            .iter()
            .filter(|parcel| parcel.stage == Stage::Moved);
        for parcel in moved.clone().filter(|_| settled.is_err()) {
            router.supersede(self.source, parcel.key, &parcel.name);
        }
        router.gates.end_moves();
        self.failure.take().map_or(settled, Err)?;
        Ok(moved.count() as u64)
    }
}

impl Parcel {
    fn advance(
        &mut self,
        router: &mut Router,
        (source, keys): (MemberId, &mut Counts),
        number: u32,
        answer: Answer,
    ) -> Result<Stage, Error> {
        let (key, step) = (self.key, Step::Move { number, entries: 0 });
        let is_at_source = (router.directory.get(key)).is_some_and(|slot| slot.member() == source);
        let copy = router.gates.move_of(key).and_then(|state| state.copy);
        match (self.stage, answer.into_result()) {
            (Stage::Reading, Ok(Answer::Value(value))) => {
                self.value = value;
                self.copy(router, (source, keys), number)
            }
            (Stage::Copying(target), Ok(Answer::Number(1))) => {
                router.send_step(target, Op::new(&self.name, Action::Store), step);
                Ok(Stage::Syncing(target))
            }
            (Stage::Copying(target), refusal) => {
                if refusal.is_err_and(|error| error.code == Code::OutcomeUnknown) {
                    router.supersede(target, key, &self.name);
                }
                self.refused.push(target);
                self.copy(router, (source, keys), number)
            }
            (Stage::Syncing(target), Ok(Answer::Number(1)))
                if copy.is_some() && is_at_source && is_up(router, source) =>
            {
                router.gates.set_move(key, Move { copy, closed: true });
                let discard = Instruction::Discard(&self.name);
                (router.links).send(source, &discard, Purpose::Task(step), None);
                Ok(Stage::Removing(target))
            }
            // If the source was lost before it answered, its copy goes when the slice ends.
            (Stage::Removing(target), removed)
                if is_at_source && removed != Ok(Answer::Number(0)) =>
            {
                router.invalidation.cache.remove(key);
                router.directory.remove(key);
                if copy.is_some() {
                    (router.directory).insert(key, target, self.value.data.len() as u64, true);
                } else {
                    router.note_replaced(&self.name);
                }
                if copy.is_none() || !is_up(router, target) {
                    router.invalidation.changed(key, None, &mut router.sessions);
                }
                Ok(Stage::Moved)
            }
            (Stage::Syncing(target) | Stage::Removing(target), outcome) => {
                router.supersede(target, key, &self.name);
                outcome.map(|_| Stage::Stayed)
            }
            (_, outcome) => outcome.map(|_| Stage::Stayed),
        }
    }

    /// Sends the value to the emptiest member that has room and has not refused it. To even keys
    /// out, that is the one with the fewest, if it has fewer than the source will be left with.
    fn copy(
        &mut self,
        router: &mut Router,
        (source, keys): (MemberId, &mut Counts),
        number: u32,
    ) -> Result<Stage, Error> {
        router.review_placement();
        let entries = router
            .config
            .entries_for(&self.name, self.value.data.len() as u64);
        let has_room = |id: &MemberId| router.free_entries(*id) >= entries;
        let others = router.placement.live().filter(has_room);
        let others = others.filter(|id| *id != source && !self.refused.contains(id));
        let target = match keys {
            None => others.max_by_key(|id| router.free_entries(*id)),
            Some(keys) => {
                let fewest = others.filter_map(|id| Some((*keys.get(&id)?, id))).min();
                let Some((count, target)) = fewest.filter(|it| it.0 + 1 < keys[&source]) else {
                    return Ok(Stage::Stayed);
                };
                keys.extend([(target, count + 1), (source, keys[&source] - 1)]);
                Some(target)
            }
        };
        let Some(target) = target else {
            return Err(Code::NoSpace.error(format!(
                "no other instance can take key {}, so the drain stopped with nothing lost; add an \
                 instance and drain again, or give its keys up: stop it and use `admin forget`",
                quoted(Database::split(&self.name).1)
            )));
        };
        let options = SetOptions {
            condition: Condition::IfRoom,
            expiry: self.value.deadline.map_or(Expiry::Never, Expiry::At),
            pin: self.value.pinned,
            ..SetOptions::default()
        };
        let (copy, closed, entries) = (Some(target), false, entries as u32);
        router.gates.set_move(self.key, Move { copy, closed });
        let set = Op::new(&self.name, Action::Set(&self.value.data, options));
        router.send_step(target, set, Step::Move { number, entries });
        Ok(Stage::Copying(target))
    }
}

fn is_up(router: &Router, id: MemberId) -> bool {
    router
        .membership
        .get(id)
        .is_some_and(|member| member.is_up())
}

fn source_is_down() -> Error {
    Code::KeyInaccessible.error("the instance went down, with nothing lost; start it and try again")
}
