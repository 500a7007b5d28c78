//! One `Values.Pipeline` stream: batches of requests in, and their responses out, in order.

use std::{
    collections::VecDeque,
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::StreamExt;
use redistinto_proto::{
    Error,
    v1::{self, delivery},
};
use tonic::Status;

use super::{
    framing::{Inbox, Message, Outgoing, encode, next_field},
    operations::{read_request, to_outcome, translate},
};
use crate::{
    model::{Delivery, SMALL, footprint, trim},
    runtime::{Charge, Cluster, Session, stopped},
};

/// The field of a `RequestBatch` that has its requests.
const REQUESTS: u32 = 1;

/// It works only while its responses are read, so a client that does not read slows only itself.
pub struct Pipeline {
    session: Session,
    inbox: Inbox,
    /// What is left of the last batch, and the requests from it that have not been admitted yet.
    batch: Option<Message>,
    waiting: VecDeque<v1::Request>,
    waiting_charge: Charge,
    /// How many of them are tried at a time. Those that have to wait are translated in vain.
    tried: usize,
    /// How many operations each unanswered request has.
    sizes: VecDeque<usize>,
    /// What the oldest of them has got so far, and the invalidations that must follow it.
    outcomes: Vec<v1::Outcome>,
    invalidations: Vec<v1::Delivery>,
    /// For answers from when they leave the engine until they are encoded.
    outcomes_charge: Charge,
    /// The part of that which is in `outcomes`.
    partial_bytes: usize,
    /// How the requests ended. A failure is told after the answers, so that it is only ever the
    /// outcome of requests that did not run.
    end: Option<Result<(), Status>>,
}

impl Pipeline {
    pub fn new(cluster: &Arc<Cluster>, inbox: Inbox) -> Self {
        Self {
            session: Session::open(cluster),
            inbox,
            batch: None,
            waiting: VecDeque::new(),
            waiting_charge: cluster.budget.charge(),
            tried: usize::MAX,
            sizes: VecDeque::new(),
            outcomes: Vec::new(),
            invalidations: Vec::new(),
            outcomes_charge: cluster.budget.charge(),
            partial_bytes: 0,
            end: None,
        }
    }

    pub async fn run(mut self, outgoing: Outgoing) {
        let term = self.session.cluster.term.clone();
        let ended = tokio::select! {
            biased;
            () = term.cancelled() => Err(stopped().into()),
            ended = self.serve(&outgoing) => ended,
            () = outgoing.closed() => Ok(()),
        };
        drop(self);
        if let Err(failure) = ended {
            let _ = outgoing.send(Err(failure)).await;
        }
    }

    async fn serve(&mut self, outgoing: &Outgoing) -> Result<(), Status> {
        loop {
            let mut room = pin!(outgoing.reserve());
            let room = poll_fn(|cx| {
                let polled = room.as_mut().poll(cx);
                if polled.is_pending() {
                    self.inbox.read_ahead(cx);
                }
                polled
            });
            let Ok(room) = room.await else { return Ok(()) };
            let Some(deliveries) = poll_fn(|cx| self.poll_deliveries(cx)).await? else {
                return Ok(());
            };
            let (bytes, mut charge) = (
                encode(v1::ResponseBatch { deliveries }),
                self.session.cluster.budget.charge(),
            );
            charge.set(bytes.len());
            self.outcomes_charge.set(self.partial_bytes);
            room.send(Ok((bytes, charge)));
        }
    }

    /// `None` once all is answered and no more will come.
    fn poll_deliveries(
        &mut self,
        cx: &mut Context,
    ) -> Poll<Result<Option<Vec<v1::Delivery>>, Status>> {
        let has_more = !self.waiting.is_empty() || self.refill(cx);
        let deliveries = self.exchange(cx)?;
        if self.waiting.is_empty() {
            self.waiting_charge.set(0);
            self.batch.take_if(|batch| batch.bytes.is_empty());
        }
        trim(&mut self.waiting);
        trim(&mut self.sizes);
        if !deliveries.is_empty() {
            return Poll::Ready(Ok(Some(deliveries)));
        } else if !self.waiting.is_empty() {
            self.inbox.read_ahead(cx);
        } else if self.sizes.is_empty()
            && let Some(end) = self.end.take()
        {
            return Poll::Ready(end.map(|()| None));
        } else if has_more {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    /// Decodes a few more requests. Tells whether there may be more at once.
    fn refill(&mut self, cx: &mut Context) -> bool {
        while self.end.is_none() && self.waiting_charge.bytes() < SMALL {
            let Some(batch) = self.batch.as_mut().filter(|batch| !batch.bytes.is_empty()) else {
                if !self.waiting.is_empty() {
                    break;
                }
                self.batch = None;
                match self.inbox.poll_next_unpin(cx) {
                    Poll::Ready(Some(Ok(batch))) => self.batch = Some(batch),
                    Poll::Ready(end) => self.end = Some(end.transpose().map(drop)),
                    Poll::Pending => return false,
                }
                continue;
            };
            let read = |bytes| read_request(bytes, &mut self.waiting_charge);
            match next_field(&mut batch.bytes, REQUESTS).and_then(|it| it.map(read).transpose()) {
                Ok(request) => self.waiting.extend(request),
                Err(error) => {
                    batch.bytes = Bytes::new();
                    self.inbox.fail(error.into());
                }
            }
        }
        self.end.is_none()
    }

    /// Submits what is admitted, and takes what is ready.
    fn exchange(&mut self, cx: &Context) -> Result<Vec<v1::Delivery>, Error> {
        let (cluster, id) = (&self.session.cluster, self.session.id);
        let mut commands = Vec::new();
        let waiting = self.waiting.iter().take(self.tried);
        let sizes =
            waiting.map(|request| translate(request, &cluster.fingerprinter, &mut commands));
        let sizes = sizes.collect::<Result<Vec<_>, _>>()?;

        let (mut turn, mut taken) = (cluster.turn(), Vec::new());
        let admitted = turn.submit_each(id, &commands, sizes.iter().copied());
        let mut bytes = self.outcomes_charge.bytes();
        turn.take(id, cx.waker(), |delivery| {
            if let Delivery::Answer(answer) = &delivery {
                bytes += footprint(answer);
            }
            taken.push(delivery);
        });
        self.outcomes_charge.set(bytes);
        drop(turn);

        if admitted < sizes.len() || admitted == self.tried {
            self.tried = 2 * admitted + 2;
        }
        self.waiting.drain(..admitted);
        self.sizes.extend(&sizes[..admitted]);
        if (admitted > 0 || !taken.is_empty()) && !self.waiting.is_empty() {
            cx.waker().wake_by_ref();
        }
        let mut deliveries = Vec::with_capacity(taken.len());
        taken
            .into_iter()
            .for_each(|delivery| self.deliver(delivery, &mut deliveries));
        Ok(deliveries)
    }

    fn deliver(&mut self, delivery: Delivery, deliveries: &mut Vec<v1::Delivery>) {
        let wrap = |kind| v1::Delivery { kind: Some(kind) };
        match delivery {
            Delivery::Invalidation(key) => {
                let kind = key.map_or(
                    delivery::Kind::InvalidateAll(true),
                    delivery::Kind::Invalidate,
                );
                self.invalidations.push(wrap(kind));
            }
            Delivery::Answer(answer) => {
                self.partial_bytes += footprint(&answer);
                self.outcomes.push(to_outcome(answer));
            }
        }
        if self.sizes.front() == Some(&self.outcomes.len()) {
            self.sizes.pop_front();
            self.partial_bytes = 0;
            let outcomes = std::mem::take(&mut self.outcomes);
            deliveries.push(wrap(delivery::Kind::Response(v1::Response { outcomes })));
        }
        if self.outcomes.is_empty() {
            deliveries.extend(std::mem::take(&mut self.invalidations));
        }
    }
}
