//! What is refused whatever the instances hold.

use redistinto_proto::{
    Code, Error, key,
    wire::{Action, Answer, Op},
};
use redistinto_store::Database;

use super::Router;
use crate::{
    config::Config,
    engine::{links::Pending, membership::Member, sessions::Sessions},
    model::{Command, MemberId, SessionId},
};

/// Refuses a key or a value that is too long.
#[inline]
pub fn check_bounds(config: &Config, op: &Op) -> Result<(), Error> {
    key::check(op.key, config.max_key_length)?;
    let (size, limit) = (operand_size(op), config.max_value_size);
    if size as u64 <= limit || matches!(op.action, Action::SetRange(..)) {
        return Ok(());
    }
    Err(Code::ValueTooLarge.error(format!(
        "the value has {size} bytes and the limit is {limit}; see --max-value-size"
    )))
}

#[inline]
fn operand_size(op: &Op) -> usize {
    match op.action {
        Action::Set(bytes, _) | Action::Append(bytes) | Action::SetRange(_, bytes) => bytes.len(),
        _ => 0,
    }
}

impl Router {
    #[inline]
    pub fn check_key(&self, key: &[u8]) -> Result<(), Error> {
        key::check(key, self.config.max_key_length)
    }

    #[inline]
    pub(super) fn check(&self, command: &Command) -> Result<(), Error> {
        let op = &command.op;
        check_bounds(&self.config, op)?;
        if op.action.writes() || command.fence.is_some() && matches!(op.action, Action::Store) {
            self.check_lock(command)?;
            self.check_write(command)?;
        } else if matches!(op.action, Action::Flush) {
            self.check_flush(command.only())?;
        }
        Ok(())
    }

    /// Only the keys of database 0 have locks.
    #[inline]
    pub(super) fn check_lock(&self, command: &Command) -> Result<(), Error> {
        match command.key.database() {
            Database::ZERO => self.scripts.check_write(command.op.key, command.fence),
            _ => Ok(()),
        }
    }

    /// Refuses a write that could not be kept safely.
    #[inline]
    pub(super) fn check_write(&self, command: &Command) -> Result<(), Error> {
        (self.membership).check_recording(|| self.is_out_of_reach(command.key))?;
        if self.config.min_copies > 1 && command.op.action.writes() {
            let slot = self.directory.get(command.key);
            self.check_copies(slot.map(|slot| &self.membership[slot.member()]))?;
        }
        Ok(())
    }

    /// A flush is a plain write to every key that has a value.
    fn check_flush(&self, only: Option<Database>) -> Result<(), Error> {
        for name in self.scripts.held_keys() {
            let key = self.fingerprinter.of(name);
            if key.is_in(only)
                && (self.directory.get(key).is_some() || self.conflicts.get(key).is_some())
            {
                self.scripts.check_write(name, None)?;
            }
        }
        self.check_copies(self.membership.iter().map(|(_, member)| member))?;
        (self.membership).check_recording(|| self.membership.iter().any(|(_, m)| !m.is_up()))
    }

    /// Refuses a write to members that have fewer copies than `--min-copies`.
    fn check_copies<'a>(&self, members: impl IntoIterator<Item = &'a Member>) -> Result<(), Error> {
        let mut up = members.into_iter().filter(|member| member.is_up());
        (up.find_map(|member| self.membership.lack_of_copies(member))).map_or(Ok(()), Err)
    }

    /// Puts in doubt the answer to a change that has run, if its member has too few copies by now.
    #[inline]
    pub(super) fn doubt_without_copies(&self, member: MemberId, answer: &mut Answer) {
        if let Some(lack) = self.membership.lack_of_copies(&self.membership[member]) {
            let message = format!("this was applied, but {}", lack.message);
            *answer = Code::OutcomeUnknown.error(message).into();
        }
    }

    /// All that clients have waiting, here and in the fronts.
    #[inline]
    pub(super) fn used_bytes(&self) -> usize {
        self.queued_bytes + self.held_bytes()
    }

    pub(super) fn refuse_for_memory(&mut self) -> Error {
        self.over_budget = true;
        self.allowance.refusal()
    }

    /// Refuses commands that there is no room to keep track of. Their bytes only move here from
    /// their front, but say how large the request is.
    #[inline]
    pub fn check_room(&mut self, commands: &[Command]) -> Result<(), Error> {
        let more = commands.len() * (Sessions::PLACE_BYTES + size_of::<Pending>());
        let total = self.used_bytes() + more;
        let size = |command: &Command| command.op.key.len() + operand_size(&command.op);
        let own = || more + commands.iter().map(size).sum::<usize>();
        if total <= self.allowance.limit || more == 0 || self.allowance.fits(total, own()) {
            return Ok(());
        }
        Err(self.refuse_for_memory())
    }

    /// Refuses a command whose answer of up to `size` bytes there is no room for.
    #[inline]
    pub(super) fn check_reply(&mut self, session: SessionId, size: usize) -> Result<(), Error> {
        let (own, limit) = (
            self.sessions.owed(session) + size,
            self.config.request_size(),
        );
        if own > limit {
            return Err(Code::Busy.error(format!(
                "the reply would pass {limit} bytes; ask for less at once, or see --max-request-size"
            )));
        } else if !self.allowance.fits_reply(self.used_bytes(), size, own) {
            return Err(self.refuse_for_memory());
        }
        Ok(())
    }
}
