//! Takes an attached instance into service. Its keys enter the directory, except those that were
//! rewritten or deleted while it was away, and those of which another instance has a later copy.

use std::collections::BTreeMap;

use redistinto_proto::{
    Code, Error,
    wire::{Action, Answer, Instruction, Op, Selection},
};
use redistinto_store::Database;
use tracing::{info, warn};

use crate::{
    engine::{conflicts::Version, links::Step, membership::State, router::Router},
    model::{Fingerprint, MemberId, Missed},
};

/// The most keys that are listed, or compared, at a time. Clients wait while a page is taken in.
const PAGE: usize = 1024;

/// For how many ticks a member that serves its keys, but takes no new ones yet, is shown as down.
const CATCH_UP_TICKS: u32 = 10;

/// How often conflicts are looked at again, if a disk did not tell a version.
const RETRY_TICKS: u32 = 10;

const SET_ASIDE: &str = "it was forgotten, or more was written in its absence than \
    --max-absence-keys can record, so its values may be out of date";

#[derive(Clone, Copy)]
enum Phase {
    /// Its listing goes on at this cursor, or is complete.
    Listing(Option<u64>),
    /// A page or a purge is on its way.
    Asked,
    /// It has given up all its values.
    Purged,
    CatchingUp {
        ticks: u32,
    },
    /// Local readers wait until it has no copy that may lose a conflict, with a member that is
    /// known or one that the coordinator still waits for.
    Unpublished,
}

#[derive(Default)]
pub struct Recovery {
    members: BTreeMap<MemberId, Phase>,
    /// Conflicts that may be decidable now.
    to_compare: Vec<Fingerprint>,
    ticks: u32,
}

impl Recovery {
    /// The instance has its store. What was known of its keys counts only once it says so again.
    pub fn begin(&mut self, router: &mut Router, member: MemberId) {
        router.directory.begin_generation(member);
        for key in router.conflicts.keys_on(member) {
            router.conflicts.set_version(key, member, Version::Unknown);
            router.conflicts.postpone(key);
        }
        self.to_compare.extend(router.conflicts.take_postponed());
        self.members.insert(member, Phase::Listing(Some(0)));
    }

    pub fn end(&mut self, member: MemberId) {
        self.members.remove(&member);
    }

    pub fn tick(&mut self, router: &mut Router) {
        self.ticks = (self.ticks + 1) % RETRY_TICKS;
        if self.ticks == 0 && self.to_compare.is_empty() {
            self.to_compare.extend(router.conflicts.take_postponed());
        }
        for phase in self.members.values_mut() {
            if let Phase::CatchingUp { ticks } = phase {
                *ticks += 1;
            }
        }
    }

    #[inline]
    pub fn advance(&mut self, router: &mut Router) {
        if !router.conflicts.is_asking() {
            let rest = self.to_compare.len().saturating_sub(PAGE);
            (self.to_compare.drain(rest..)).for_each(|key| router.compare(key));
        }
        let is_comparing = router.conflicts.is_asking() || !self.to_compare.is_empty();
        self.members.retain(|&member, phase| {
            if let Phase::Listing(cursor) = *phase
                && !is_comparing
            {
                *phase = list(router, member, cursor);
            }
            if let Phase::Purged = phase {
                *phase = bring_up(router, member);
            }
            if let Phase::CatchingUp { ticks } = *phase
                && (router.membership.has_caught_up(member)
                    || router.membership.obstacle(member).is_some()
                    || ticks >= CATCH_UP_TICKS)
            {
                router.membership.set_state(member, State::Up);
                let keys = router.directory.keys_on(member);
                info!(
                    instance = router.membership[member].primary().name(),
                    keys, "instance is up"
                );
                *phase = Phase::Unpublished;
            }
            let is_done = matches!(phase, Phase::Unpublished)
                && !router.membership.is_starting()
                && router.conflicts.copies_on(member) == 0;
            if is_done {
                router.links.publish(member);
            }
            !is_done
        });
    }

    /// An error is why the instance cannot serve.
    pub fn listed(
        &mut self,
        router: &mut Router,
        member: MemberId,
        answer: Answer,
    ) -> Result<(), Error> {
        let Some(phase) = self.members.get_mut(&member) else {
            return Ok(());
        };
        let Answer::Keys(page) = answer else {
            return Err(Code::Internal.error("it cannot list its keys"));
        };
        *phase = Phase::Listing(Some(page.cursor).filter(|cursor| *cursor != 0));
        let keys = Vec::from_iter(
            page.keys
                .iter()
                .map(|name| router.fingerprinter.of_stored(name)),
        );
        keys.iter().for_each(|key| router.directory.warm(*key));
        for ((name, key), size) in page.keys.iter().zip(keys).zip(page.sizes) {
            claim(router, member, name, key, size);
        }
        Ok(())
    }

    /// As [`Self::listed`].
    pub fn purged(
        &mut self,
        router: &mut Router,
        member: MemberId,
        answer: Answer,
    ) -> Result<(), Error> {
        let Some(phase) = self.members.get_mut(&member) else {
            return Ok(());
        };
        answer.into_result().map_err(|error| {
            Code::DiskError.error(format!("it cannot give up its old values: {error}"))
        })?;
        router.drop_keys(None, member);
        *phase = Phase::Purged;
        Ok(())
    }
}

/// Asks for the next page, unless all of the member's values have to go.
fn list(router: &mut Router, member: MemberId, cursor: Option<u64>) -> Phase {
    let (action, step) = match (router.membership.missed(member), cursor) {
        (Some(Missed::Flush), _) => (Action::Flush, Step::Purge),
        (Some(Missed::Unknown), _) => {
            let instance = router.membership[member].name();
            warn!(instance, "its files are set aside: {SET_ASIDE}");
            (Action::SetAside(SET_ASIDE.as_bytes()), Step::Purge)
        }
        (_, None) => return bring_up(router, member),
        (_, Some(cursor)) => {
            let (count, pattern) = (PAGE as u64, None);
            (
                Action::Scan {
                    cursor,
                    count,
                    pattern,
                },
                Step::List,
            )
        }
    };
    router.send_step(member, Op::new(b"", action), step);
    Phase::Asked
}

/// Gives a listed key to `member` if its copy is the key's value.
fn claim(router: &mut Router, member: MemberId, name: &[u8], key: Fingerprint, size: u64) {
    match router.membership.missed(member) {
        Some(Missed::Keys(keys)) if keys.contains(&key) => {
            return router.tell(member, Instruction::Discard(name));
        }
        Some(Missed::Flush | Missed::Unknown) => return,
        Some(missed) if missed.has_flush_of(key.database()) => return,
        _ => {}
    }
    let moving = router.gates.move_of(key);
    let mut copies = router
        .conflicts
        .get(key)
        .into_iter()
        .flat_map(|it| &it.copies);
    let is_elsewhere = copies.any(|copy| copy.member != member)
        || (router.directory.get(key)).is_some_and(|it| it.member() != member && it.is_present());
    match router.directory.get(key) {
        // The drain removes one of the two once it knows whether its copy is on disk.
        _ if moving.is_some_and(|state| state.copy == Some(member)) => return,
        _ if is_elsewhere && router.membership[member].is_forced() => {
            router.supersede(member, key, name);
            router.lose_copy(key, member);
            return;
        }
        _ if router.conflicts.get(key).is_some() => {}
        Some(slot) if slot.member() != member => {
            let is_current = slot.is_written() && router.membership[slot.member()].is_up();
            if is_current || moving.is_some() {
                return router.supersede(member, key, name);
            }
            router.open_conflict(key, name, slot);
        }
        _ => {
            router.directory.insert(key, member, size, false);
            return router.invalidation.changed(key, None, &mut router.sessions);
        }
    }
    router.conflicts.add_copy(key, name, member, size);
    router.invalidation.changed(key, None, &mut router.sessions);
    router.compare(key);
}

fn bring_up(router: &mut Router, member: MemberId) -> Phase {
    for database in Database::all() {
        if (router.membership.missed(member)).is_some_and(|it| it.has_flush_of(database)) {
            let keys = Selection::of(Some(database.number())).to_key();
            router.tell(member, Instruction::Op(Op::new(&keys, Action::Flush)));
        }
    }
    router.spoil_watches_on(member);
    router.directory.retire_older(member);
    router.membership.set_state(member, State::CatchingUp);
    router.links.set_in_service(member, true);
    Phase::CatchingUp { ticks: 0 }
}
