//! Carries the requests of all clones of a client on one `Values.Pipeline` stream.
//!
//! One task owns the stream. It sends whatever is queued when the stream is ready, with no timer,
//! and matches responses to callers by their order.

use std::{
    convert::Infallible,
    future,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use redistinto_proto::{
    Code, Error,
    dial::Connection,
    v1::{self, delivery::Kind, operation::Action, values_client::ValuesClient},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use crate::{
    cache::Cache,
    cluster_clock::Reading,
    link::{self, Link},
};

/// The least that a request counts for, so that the bound on bytes is one on requests too.
const LEAST_COST: usize = 4 << 10;
const BATCH_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Pipeline {
    /// Bounded by `room`.
    queue: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

struct Queued {
    request: v1::Request,
    size: usize,
    /// Set by the task as it sends, or by the caller as it gives up. Whichever comes second knows
    /// that the other came first, so a request reported as not applied is never sent afterwards.
    claimed: Arc<AtomicBool>,
    caller: Caller,
}

struct Caller {
    reply: oneshot::Sender<Result<v1::Response, Error>>,
    writes: bool,
    _room: OwnedSemaphorePermit,
}

impl Caller {
    fn answer(self, outcome: Result<v1::Response, Error>) {
        // A caller that gave up no longer listens.
        let _ = self.reply.send(outcome);
    }
}

impl Pipeline {
    /// Starts the task, which ends with the last clone.
    pub fn start(link: Arc<Link>) -> Self {
        let (queue, queued) = mpsc::unbounded_channel();
        let room = Arc::new(Semaphore::new(link.options.max_queued_bytes.max(1) as usize));
        tokio::spawn(carry(link, Queue { queued, held: None }));
        Self { queue, room }
    }

    pub async fn execute(
        &self,
        link: &Link,
        operations: Vec<v1::Operation>,
    ) -> Result<Vec<v1::Outcome>, Error> {
        let count = operations.len();
        let size: usize = operations.iter().map(size).sum();
        let _writing = link.cache.as_ref().map(|cache| {
            let written = operations.iter().filter(|operation| writes(operation));
            cache.writing(written.map(|operation| operation.key.clone()).collect())
        });
        let writes = operations.iter().any(writes);
        let cost = (size.max(LEAST_COST)).min(link.options.max_queued_bytes.max(1) as usize);
        let claimed = Arc::new(AtomicBool::new(false));
        let exchange = async {
            let room = self.room.clone().acquire_many_owned(cost as u32).await;
            let (reply, answer) = oneshot::channel();
            let queued = Queued {
                request: v1::Request { operations },
                size,
                claimed: claimed.clone(),
                caller: Caller {
                    reply,
                    writes,
                    _room: room.ok()?,
                },
            };
            self.queue.send(queued).ok()?;
            answer.await.ok()
        };
        let error = match tokio::time::timeout(link.options.timeout, exchange).await {
            Ok(Some(Ok(response))) if response.outcomes.len() == count => {
                return Ok(response.outcomes);
            }
            Ok(Some(Ok(_))) => return Err(link::unexpected("a request")),
            Ok(Some(Err(error))) => return Err(error),
            Ok(None) => Code::Unreachable.error("the runtime that this client was made in is gone"),
            Err(_) => link.timed_out(),
        };
        let sent = claimed.swap(true, Ordering::AcqRel);
        Err(link::cut_off(error, writes && sent))
    }
}

fn size(operation: &v1::Operation) -> usize {
    let value = match &operation.action {
        Some(Action::Set(set)) => set.value.len(),
        _ => 0,
    };
    operation.key.len() + value + link::FRAMING
}

fn writes(operation: &v1::Operation) -> bool {
    !matches!(operation.action, Some(Action::Get(_) | Action::Scan(_)))
}

/// The requests that are still to be sent.
struct Queue {
    queued: mpsc::UnboundedReceiver<Queued>,
    held: Option<Queued>,
}

impl Queue {
    /// Waits for a request that someone still wants. False once every client is gone.
    async fn ready(&mut self) -> bool {
        while (self.held.as_ref()).is_none_or(|held| held.caller.reply.is_closed()) {
            self.held = self.queued.recv().await;
            if self.held.is_none() {
                return false;
            }
        }
        true
    }

    fn pop(&mut self) -> Option<Queued> {
        self.held.take().or_else(|| self.queued.try_recv().ok())
    }
}

async fn carry(link: Arc<Link>, mut queue: Queue) {
    while queue.ready().await {
        match Stream::open(&link).await {
            Ok(stream) => stream.serve(&mut queue, link.cache.as_deref()).await,
            // Each caller has its own deadline, and those that still wait get another try.
            Err(error) if error.code == Code::Unreachable => {}
            Err(error) => {
                while let Some(queued) = queue.pop() {
                    queued.caller.answer(Err(error.clone()));
                }
            }
        }
    }
}

struct Stream {
    values: ValuesClient<Connection>,
    batches: mpsc::Sender<v1::RequestBatch>,
    deliveries: Streaming<v1::ResponseBatch>,
    max_request_size: u64,
}

impl Stream {
    async fn open(link: &Link) -> Result<Self, Error> {
        link.repeat(|leader| async move {
            let (batches, outgoing) = mpsc::channel(1);
            let mut values =
                ValuesClient::new(leader.connection).max_decoding_message_size(link::MAX_REPLY);
            let opening = values.pipeline(ReceiverStream::new(outgoing));
            let (deliveries, time) = Reading::take(opening).await?;
            if let Some(cache) = &link.cache {
                cache.set_failure_timeout(leader.identity.failure_timeout_ms);
                cache.set_time(time);
            }
            Ok(Self {
                values,
                batches,
                deliveries,
                max_request_size: leader.identity.max_request_size,
            })
        })
        .await
    }

    /// Carries requests until the stream breaks or every client is gone.
    async fn serve(mut self, queue: &mut Queue, cache: Option<&Cache>) {
        let (sent, mut unanswered) = mpsc::unbounded_channel();
        let error = tokio::select! {
            biased;
            error = receive(&mut self.deliveries, &mut unanswered, cache) => error,
            () = send(&self.batches, self.max_request_size, queue, &sent) => link::closed(),
            never = keep_time(&mut self.values, cache) => match never {},
        };
        // What was tracked on this stream is tracked no longer.
        cache.into_iter().for_each(Cache::clear);
        // Whatever reason the stream ended for, it says nothing of the writes that were on it.
        let lost = Code::Unreachable.error(error.message.clone());
        while let Ok(caller) = unanswered.try_recv() {
            let error = if caller.writes { &lost } else { &error };
            let error = link::cut_off(error.clone(), caller.writes);
            caller.answer(Err(error));
        }
    }
}

/// The time comes only at the start of a call, so it is asked for with a call that has no requests.
async fn keep_time(values: &mut ValuesClient<Connection>, cache: Option<&Cache>) -> Infallible {
    let Some(cache) = cache else {
        return future::pending().await;
    };
    loop {
        cache.wants_time().await;
        // After a failure the next read asks again.
        if let Ok((_, time)) = Reading::take(values.pipeline(tokio_stream::empty())).await {
            cache.set_time(time);
        }
    }
}

async fn send(
    batches: &mpsc::Sender<v1::RequestBatch>,
    max_request_size: u64,
    queue: &mut Queue,
    sent: &mpsc::UnboundedSender<Caller>,
) {
    let batch_bytes = BATCH_BYTES.min(max_request_size as usize);
    while queue.ready().await
        && let Ok(slot) = batches.reserve().await
    {
        let (mut requests, mut bytes) = (Vec::new(), 0);
        while let Some(queued) = queue.pop() {
            if !requests.is_empty() && bytes + queued.size > batch_bytes {
                queue.held = Some(queued);
                break;
            }
            if let Err(error) = link::check_size(queued.size, max_request_size) {
                queued.caller.answer(Err(error));
            } else if !queued.caller.reply.is_closed()
                && !queued.claimed.swap(true, Ordering::AcqRel)
            {
                bytes += queued.size;
                requests.push(queued.request);
                let _ = sent.send(queued.caller);
            }
        }
        if !requests.is_empty() {
            slot.send(v1::RequestBatch { requests });
        }
    }
}

/// Hands out deliveries in order, and returns why the stream ended.
async fn receive(
    deliveries: &mut Streaming<v1::ResponseBatch>,
    unanswered: &mut mpsc::UnboundedReceiver<Caller>,
    cache: Option<&Cache>,
) -> Error {
    loop {
        let batch = match deliveries.message().await {
            Ok(Some(batch)) => batch,
            Ok(None) => return link::closed(),
            Err(status) => return status.into(),
        };
        for delivery in batch.deliveries {
            match delivery.kind {
                Some(Kind::Response(response)) => match unanswered.try_recv() {
                    Ok(caller) => caller.answer(Ok(response)),
                    Err(_) => return link::unexpected("a batch"),
                },
                Some(Kind::Invalidate(key)) => {
                    cache.iter().for_each(|cache| cache.invalidate(&key))
                }
                Some(Kind::InvalidateAll(_)) => cache.into_iter().for_each(Cache::clear),
                None => {}
            }
        }
    }
}
