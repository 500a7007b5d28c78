//! The stream of changes: what requests did, cut into numbered units, and a backlog of the latest.

use std::{collections::VecDeque, mem};

use bytes::Bytes;
use redistinto_proto::{
    link::memory::MemoryBound,
    wire::{Change, Position},
};

const BACKLOG_BYTES: usize = 16 << 20;
/// About what a unit takes in the backlog beside its changes.
const UNIT_BYTES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// The only copy of a shard that never had another. It has no position.
    Alone,
    /// It executes, in this term.
    Primary(u64),
    /// It only applies another's units.
    Replica,
}

pub(super) struct Stream {
    role: Role,
    is_logged: bool,
    /// The changes of the unit that is being made, and whether a request is half done.
    open: Vec<u8>,
    pub(super) mid_request: bool,
    pub(super) position: Position,
    /// Whether the store is exactly what the position stands for. Key files are only near it.
    pub(super) is_exact: bool,
    /// Whether the position was reached in memory, and so has lost nothing in a restart.
    pub(super) is_live: bool,
    /// Each with the position before it and after it.
    backlog: VecDeque<(Position, Bytes, Position)>,
    backlog_bytes: usize,
    backlog_limit: usize,
}

impl Stream {
    pub(super) fn new(
        position: Position,
        is_exact: bool,
        is_logged: bool,
        bound: MemoryBound,
    ) -> Self {
        Self {
            role: Role::Replica,
            is_logged,
            open: Vec::new(),
            mid_request: false,
            position,
            is_exact,
            is_live: false,
            backlog: VecDeque::new(),
            backlog_bytes: 0,
            backlog_limit: bound.buffer(BACKLOG_BYTES, 32),
        }
    }

    pub(super) fn role(&self) -> Role {
        self.role
    }

    pub(super) fn set_role(&mut self, role: Role) {
        self.role = role;
    }

    /// Whether anything reads the changes that operations make.
    #[inline]
    pub(super) fn is_read(&self) -> bool {
        match self.role {
            Role::Alone => self.is_logged,
            Role::Primary(_) => true,
            Role::Replica => false,
        }
    }

    #[inline]
    pub(super) fn push(&mut self, change: Change<'_>) {
        if self.is_read() {
            change.pack(&mut self.open);
        }
    }

    pub(super) fn open_bytes(&self) -> usize {
        self.open.len()
    }

    /// Ends the unit, if it has any change or is the first of a role.
    pub(super) fn seal(&mut self) -> Option<Bytes> {
        let term = match self.role {
            Role::Alone => 0,
            Role::Primary(term) => term,
            Role::Replica => return None,
        };
        if self.open.is_empty() && term == self.position.term {
            return None;
        }
        let changes = Bytes::copy_from_slice(&self.open);
        self.open.clear();
        self.open.shrink_to(1 << 20);
        let number = if term == 0 {
            0
        } else {
            self.position.number + 1
        };
        self.advance(&changes, Position { term, number });
        Some(changes)
    }

    /// Notes a unit that leads to `position`.
    pub(super) fn advance(&mut self, changes: &Bytes, position: Position) {
        let before = mem::replace(&mut self.position, position);
        let was_exact = mem::replace(&mut self.is_exact, position.term != 0);
        self.is_live = self.is_exact;
        if !(was_exact && self.is_exact && before.term != 0) {
            (self.backlog, self.backlog_bytes) = (VecDeque::new(), 0);
            return;
        }
        self.backlog.push_back((before, changes.clone(), position));
        self.backlog_bytes += UNIT_BYTES + changes.len();
        while self.backlog_bytes > self.backlog_limit
            && let Some((_, oldest, _)) = self.backlog.pop_front()
        {
            self.backlog_bytes -= UNIT_BYTES + oldest.len();
        }
    }

    /// The units after `position`, if that lies in this history and they are all here.
    pub(super) fn since(
        &self,
        position: Position,
    ) -> Option<impl Iterator<Item = (Bytes, Position)>> {
        let first = match position == self.position && position.term != 0 {
            true => self.backlog.len(),
            false => self.backlog.iter().position(|unit| unit.0 == position)?,
        };
        Some((self.backlog.range(first..)).map(|(_, changes, after)| (changes.clone(), *after)))
    }
}
