//! What the coordinator has sent and the instance has not done yet.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use redistinto_proto::{
    Error,
    link::v2::{AskFeed, to_instance::Kind},
};

use super::terms::{lost, out_of_turn};

/// What may pile up while operations wait. The coordinator sends far less.
const MAX_BYTES: usize = 2 << 30;

pub(super) enum Order {
    /// Packed instructions, and when they arrived.
    Run(Bytes, Duration),
    Compact,
    /// Be the primary, in this term.
    Lead(u64),
    Feed(AskFeed),
    Stop,
}

impl Order {
    fn weight(&self) -> usize {
        match self {
            Self::Run(batch, _) => size_of::<Self>() + batch.len(),
            _ => size_of::<Self>(),
        }
    }
}

#[derive(Default)]
pub(super) struct Inbox {
    orders: VecDeque<Order>,
    bytes: usize,
    compacts: usize,
}

impl Inbox {
    pub(super) fn push(&mut self, message: Kind, now: Duration) -> Result<(), Error> {
        if self.bytes > MAX_BYTES {
            return Err(lost("it sent too many operations while they had to wait"));
        }
        let order = match message {
            Kind::Instructions(batch) => Order::Run(batch, now),
            Kind::Compact(_) => Order::Compact,
            Kind::Lead(term) => Order::Lead(term),
            Kind::AskFeed(ask) => Order::Feed(ask),
            Kind::Refusal(error) => return Err(error.into()),
            Kind::Stop(_) => Order::Stop,
            Kind::Welcome(_) | Kind::CaughtUp(_) => return Err(out_of_turn()),
        };
        self.bytes += order.weight();
        self.compacts += usize::from(matches!(order, Order::Compact));
        self.orders.push_back(order);
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.orders.is_empty()
    }

    pub(super) fn has_compact(&self) -> bool {
        self.compacts > 0
    }

    pub(super) fn pop(&mut self) -> Option<Order> {
        self.remove(0)
    }

    /// Takes the first `compact`, ahead of its turn.
    pub(super) fn pop_compact(&mut self) -> Option<Order> {
        let is_compact = |order: &Order| matches!(order, Order::Compact);
        self.remove(self.orders.iter().position(is_compact)?)
    }

    /// Returns the part of a batch that has not run.
    pub(super) fn put_back(&mut self, rest: Bytes, arrived: Duration) {
        let order = Order::Run(rest, arrived);
        self.bytes += order.weight();
        self.orders.push_front(order);
    }

    fn remove(&mut self, index: usize) -> Option<Order> {
        let order = self.orders.remove(index)?;
        self.bytes -= order.weight();
        self.compacts -= usize::from(matches!(order, Order::Compact));
        Some(order)
    }
}
