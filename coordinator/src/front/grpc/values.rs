//! The `Values` service.

use std::{
    collections::VecDeque,
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{FutureExt, Stream, StreamExt};
use prost::Message;
use redistinto_proto::{
    Code, Error,
    v1::{self, delivery, operation, outcome, set, values_server::Values},
    wire::{Action, Answer, Condition, ExpireIf, Expiry, SetOptions},
};
use tokio_util::sync::WaitForCancellationFutureOwned;
use tonic::{Request, Response, Status, Streaming};

use super::call::{Replies, Reply};
use crate::{
    model::{Command, Delivery, FencingToken, Fingerprinter},
    runtime::{Charge, Cluster, Node, Session},
};

const DEFAULT_SCAN_COUNT: u32 = 1000;
const MAX_OPERATIONS: usize = 1 << 20;

#[tonic::async_trait]
impl Values for Node {
    type PipelineStream = Replies<v1::ResponseBatch>;

    async fn execute(&self, request: Request<v1::Request>) -> Reply<v1::Response> {
        let (cluster, request) = (self.cluster()?, request.into_inner());
        let mut charge = cluster.budget.charge();
        charge.set(request.encoded_len());
        let mut commands = Vec::new();
        translate(&request, &cluster.fingerprinter, &mut commands)?;
        commands
            .iter_mut()
            .for_each(|command| command.track = false);
        let mut session = Session::open(&cluster);
        cluster
            .during_term(session.submit(&commands).map(Ok))
            .await?;
        let mut outcomes = Vec::new();
        for _ in &commands {
            let answer = cluster
                .term
                .run_until_cancelled(session.answer())
                .await
                .ok_or_else(cut_off)?;
            outcomes.push(to_outcome(answer.unwrap_or_else(Answer::from)));
        }
        Ok(timed(&cluster, v1::Response { outcomes }))
    }

    async fn pipeline(
        &self,
        request: Request<Streaming<v1::RequestBatch>>,
    ) -> Reply<Self::PipelineStream> {
        let cluster = self.cluster()?;
        Ok(timed(
            &cluster,
            Box::pin(Pipeline {
                incoming: Some(request.into_inner()),
                waiting: VecDeque::new(),
                sizes: VecDeque::new(),
                outcomes: Vec::new(),
                invalidations: Vec::new(),
                charge: cluster.budget.charge(),
                failure: None,
                term: Box::pin(cluster.term.clone().cancelled_owned()),
                session: Session::open(&cluster),
            }),
        ))
    }
}

/// Tells the cluster's time, by which a client's cache judges deadlines.
fn timed<T>(cluster: &Cluster, message: T) -> Response<T> {
    let (mut response, time) = (Response::new(message), cluster.platform.now().unix_millis);
    response
        .metadata_mut()
        .insert(redistinto_proto::TIME_METADATA, time.into());
    response
}

fn cut_off() -> Error {
    Code::OutcomeUnknown.error("the coordinator stopped serving before this was answered")
}

/// It works only while gRPC asks it for more, so a client that does not read slows only itself.
struct Pipeline {
    session: Session,
    /// `None` once the client has sent all.
    incoming: Option<Streaming<v1::RequestBatch>>,
    /// Requests that have not been admitted yet.
    waiting: VecDeque<v1::Request>,
    /// How many operations each unanswered request has.
    sizes: VecDeque<usize>,
    /// What the oldest of them has got so far, and the invalidations that must follow it.
    outcomes: Vec<v1::Outcome>,
    invalidations: Vec<v1::Delivery>,
    /// For the batch that `waiting` is from.
    charge: Charge,
    /// Why no more could be received. It is told after the answers, so that it is only ever the
    /// outcome of requests that did not run.
    failure: Option<Status>,
    term: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Pipeline {
    /// Submits what is admitted, and takes what is ready.
    fn exchange(&mut self, cx: &Context) -> Result<Vec<v1::Delivery>, Error> {
        let (cluster, id) = (&self.session.cluster, self.session.id);
        let mut commands = Vec::new();
        // More than a session has room for would be translated in vain.
        let waiting = self.waiting.iter().take(1024);
        let sizes =
            waiting.map(|request| translate(request, &cluster.fingerprinter, &mut commands));
        let sizes = sizes.collect::<Result<Vec<_>, _>>()?;

        let (mut turn, mut taken) = (cluster.turn(), Vec::new());
        let admitted = turn.submit_each(id, &commands, sizes.iter().copied());
        turn.take(id, cx.waker(), |delivery| taken.push(delivery));
        drop(turn);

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
            Delivery::Answer(answer) => self.outcomes.push(to_outcome(answer)),
        }
        if self.sizes.front() == Some(&self.outcomes.len()) {
            self.sizes.pop_front();
            let outcomes = std::mem::take(&mut self.outcomes);
            deliveries.push(wrap(delivery::Kind::Response(v1::Response { outcomes })));
        }
        if self.outcomes.is_empty() {
            deliveries.append(&mut self.invalidations);
        }
    }
}

impl Stream for Pipeline {
    type Item = Result<v1::ResponseBatch, Status>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.term.as_mut().poll(cx).is_ready() {
            return Poll::Ready(Some(Err(crate::runtime::stopped().into())));
        }
        loop {
            let mut received = false;
            if self.waiting.is_empty() {
                self.charge.set(0);
                match self
                    .incoming
                    .as_mut()
                    .map(|incoming| incoming.poll_next_unpin(cx))
                {
                    Some(Poll::Ready(Some(Err(failure)))) => {
                        (self.incoming, self.failure) = (None, Some(failure))
                    }
                    Some(Poll::Ready(Some(Ok(batch)))) => {
                        received = true;
                        self.charge.set(batch.encoded_len());
                        self.waiting = batch.requests.into();
                    }
                    Some(Poll::Ready(None)) => self.incoming = None,
                    Some(Poll::Pending) | None => {}
                }
            }
            let batch = v1::ResponseBatch {
                deliveries: self.exchange(cx)?,
            };
            if !batch.deliveries.is_empty() {
                return Poll::Ready(Some(Ok(batch)));
            } else if self.incoming.is_none() && self.waiting.is_empty() && self.sizes.is_empty() {
                return Poll::Ready(self.failure.take().map(Err));
            } else if !received {
                return Poll::Pending;
            }
        }
    }
}

/// Appends a request's commands, and gives how many they are.
fn translate<'a>(
    request: &'a v1::Request,
    fingerprinter: &Fingerprinter,
    commands: &mut Vec<Command<'a>>,
) -> Result<usize, Error> {
    let count = request.operations.len();
    if !(1..=MAX_OPERATIONS).contains(&count) {
        return Err(Code::Syntax.error(format!("a request has 1 to {MAX_OPERATIONS} operations")));
    }
    for operation in &request.operations {
        let action = to_action(operation)?;
        let key = if matches!(action, Action::Scan { .. }) {
            &[]
        } else {
            &*operation.key
        };
        let mut command = fingerprinter.command(key, action);
        command.relative = true;
        command.fence = Some(FencingToken(operation.fencing_token)).filter(|token| token.0 != 0);
        if let Some(operation::Action::Get(get)) = operation.action {
            (command.track, command.bypass_cache) = (get.track, get.bypass_cache);
        }
        commands.push(command);
    }
    Ok(count)
}

/// Its deadline, if it has one, counts from when it runs.
fn to_action(operation: &v1::Operation) -> Result<Action<'_>, Error> {
    let unknown = || Code::Syntax.error("an operation has no action that this release knows");
    Ok(match operation.action.as_ref().ok_or_else(unknown)? {
        operation::Action::Get(_) => Action::Get,
        operation::Action::Set(set) => {
            let condition = match set::Condition::try_from(set.condition).map_err(|_| unknown())? {
                set::Condition::Always => Condition::Always,
                set::Condition::IfMissing => Condition::IfMissing,
                set::Condition::IfPresent => Condition::IfPresent,
            };
            let expiry = match set.ttl_ms {
                _ if set.keep_ttl => Expiry::Keep,
                0 => Expiry::Never,
                ttl => Expiry::At(ttl),
            };
            Action::Set(
                &set.value,
                SetOptions {
                    condition,
                    expiry,
                    pin: set.pin,
                    return_old: false,
                },
            )
        }
        operation::Action::Delete(_) => Action::Delete,
        operation::Action::Increment(by) => Action::Increment(*by),
        operation::Action::Expire(v1::Expire { ttl_ms: Some(ttl) }) => {
            Action::Expire(*ttl, ExpireIf::default())
        }
        operation::Action::Expire(_) => Action::Persist,
        operation::Action::Store(_) => Action::Store,
        operation::Action::Scan(scan) => Action::Scan {
            cursor: scan.cursor,
            count: if scan.count == 0 {
                DEFAULT_SCAN_COUNT
            } else {
                scan.count
            }
            .into(),
            pattern: Some(&*operation.key).filter(|pattern| !pattern.is_empty()),
        },
    })
}

fn to_outcome(answer: Answer) -> v1::Outcome {
    let kind = match answer {
        Answer::Missing => outcome::Kind::Missing(true),
        Answer::Number(number) => outcome::Kind::Number(number),
        Answer::Value(value) => outcome::Kind::Value(v1::Value {
            data: value.data,
            deadline_ms: value.deadline,
            pinned: value.pinned,
        }),
        Answer::Keys(page) => outcome::Kind::Keys(v1::Keys {
            keys: page.keys,
            cursor: page.cursor,
        }),
        Answer::Failed(error) => outcome::Kind::Error((*error).into()),
    };
    v1::Outcome { kind: Some(kind) }
}
