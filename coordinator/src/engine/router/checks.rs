//! What is refused whatever the instances hold.

use redistinto_proto::{Code, Error, key, wire::Action};

use super::Router;
use crate::model::{Command, SMALL, SessionId, over_budget};

impl Router {
    #[inline]
    pub fn check_key(&self, key: &[u8]) -> Result<(), Error> {
        key::check(key, self.config.max_key_length)
    }

    #[inline]
    pub(super) fn check(&self, command: &Command) -> Result<(), Error> {
        let op = &command.op;
        self.check_key(op.key)?;
        if let Action::Set(value, _) | Action::Append(value) = op.action {
            self.check_size(value.len() as u64)?;
        }
        if op.action.writes() || command.fence.is_some() && matches!(op.action, Action::Store) {
            self.scripts.check_write(op.key, command.fence)?;
            (self.membership).check_recording(|| self.is_out_of_reach(command.key))?;
        } else if matches!(op.action, Action::Flush) {
            self.check_flush()?;
        }
        Ok(())
    }

    #[inline]
    fn check_size(&self, size: u64) -> Result<(), Error> {
        let limit = self.config.max_value_size;
        if size <= limit {
            return Ok(());
        }
        Err(Code::ValueTooLarge.error(format!(
            "the value has {size} bytes and the limit is {limit}; see --max-value-size"
        )))
    }

    /// A flush is a plain write to every key that has a value.
    fn check_flush(&self) -> Result<(), Error> {
        for name in self.scripts.held_keys() {
            let key = self.fingerprinter.of(name);
            if self.directory.get(key).is_some() || self.conflicts.get(key).is_some() {
                self.scripts.check_write(name, None)?;
            }
        }
        (self.membership).check_recording(|| self.membership.iter().any(|(_, m)| !m.is_up()))
    }

    /// Refuses a command whose answer of up to `size` bytes there is no room for.
    #[inline]
    pub(super) fn check_room(&mut self, session: SessionId, size: usize) -> Result<(), Error> {
        let (own, all) = self.sessions.owed(session);
        if own + size <= SMALL {
            return Ok(());
        }
        let (limit, budget) = (
            self.config.request_size(),
            self.config.limits.max_queued_bytes,
        );
        if own + size > limit {
            return Err(Code::Busy.error(format!(
                "the reply would pass {limit} bytes; ask for less at once, or see --max-request-size"
            )));
        } else if size > SMALL / 16 && (self.queued_bytes + all) as u64 >= budget {
            self.over_budget = true;
            return Err(over_budget(budget));
        }
        Ok(())
    }
}
