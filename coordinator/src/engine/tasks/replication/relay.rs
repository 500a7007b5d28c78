//! The stream to one replica: what is still to be sent, and what it has yet to answer.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
};

use redistinto_proto::{
    link::v2::to_instance::Kind,
    wire::{Instruction, Time},
};

use crate::{
    engine::membership::Lag,
    model::{TICK, Ticket},
};

const BATCH_BYTES: usize = 256 << 10;

/// Why an instruction was sent.
#[derive(Clone, Copy)]
pub enum Asked {
    /// Once it is answered, the replica has the primary's units up to this serial.
    Apply(u64),
    /// Its part of the shard's sync with this serial.
    Sync(u64),
    /// The dump after which it is in sync.
    Join,
    SetAside,
    Question(Ticket),
}

struct Sent {
    asked: Asked,
    bytes: usize,
    tick: u32,
}

#[derive(Default)]
pub struct Relay {
    messages: VecDeque<Kind>,
    open: Vec<u8>,
    pending: VecDeque<Sent>,
    deferred: BTreeMap<u64, Asked>,
    deferrals: u64,
    bytes: usize,
    ticks: u32,
}

impl Relay {
    /// Queues the one instruction that `pack` appends.
    pub fn send(&mut self, time: Time, asked: Asked, pack: impl FnOnce(&mut Vec<u8>)) {
        let before = self.open.len();
        Instruction::Time(time).pack(&mut self.open);
        pack(&mut self.open);
        let (bytes, tick) = (self.open.len() - before + size_of::<Sent>(), self.ticks);
        self.bytes += bytes;
        self.pending.push_back(Sent { asked, bytes, tick });
        if self.open.len() >= BATCH_BYTES {
            self.close_batch();
        }
    }

    /// Queues a message behind the instructions so far.
    pub fn send_control(&mut self, message: Kind) {
        self.close_batch();
        self.messages.push_back(message);
    }

    fn close_batch(&mut self) {
        if !self.open.is_empty() {
            let batch = mem::take(&mut self.open).into();
            self.messages.push_back(Kind::Instructions(batch));
        }
    }

    pub fn next_message(&mut self) -> Option<Kind> {
        if self.messages.is_empty() {
            self.close_batch();
        }
        self.messages.pop_front()
    }

    /// What the next answer is for.
    pub fn answered(&mut self) -> Option<Asked> {
        let sent = self.pending.pop_front()?;
        self.bytes -= sent.bytes;
        Some(sent.asked)
    }

    pub fn defer(&mut self) -> Option<()> {
        let asked = self.answered()?;
        self.deferred.insert(self.deferrals, asked);
        self.deferrals += 1;
        Some(())
    }

    pub fn answered_late(&mut self, number: u64) -> Option<Asked> {
        self.deferred.remove(&number)
    }

    pub fn unanswered(&self) -> impl Iterator<Item = Asked> {
        let pending = self.pending.iter().map(|sent| sent.asked);
        self.deferred.values().copied().chain(pending)
    }

    pub fn tick(&mut self) {
        self.ticks = self.ticks.wrapping_add(1);
    }

    pub fn lag(&self) -> Lag {
        let oldest = self.pending.front().map_or(self.ticks, |sent| sent.tick);
        Lag {
            oldest: TICK * self.ticks.wrapping_sub(oldest),
            bytes: self.bytes,
        }
    }
}
