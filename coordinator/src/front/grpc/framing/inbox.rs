//! A call's incoming messages, each charged from when its length is known.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, Bytes};
use futures_util::{Stream, StreamExt};
use http_body::Body as _;
use redistinto_proto::Code;
use tonic::{Status, body::Body, codegen::http::Request};

use crate::{
    front::{
        grpc::call::peer,
        listener::{Peer, Wait},
    },
    model::SMALL,
    runtime::{Budget, Charge, Node},
};

/// What a call may send ahead of being read.
pub const STREAM_WINDOW: u32 = 1 << 20;

/// A flag, and the message's length in four bytes.
const HEADER: usize = 5;

pub struct Message {
    pub bytes: Bytes,
    pub charge: Charge,
}

pub struct Inbox {
    pub peer: Arc<Peer>,
    /// `None` once it has ended, with the `failure` if there is one.
    body: Option<Body>,
    failure: Option<Status>,
    /// What has arrived and is not part of a message yet, and what was read ahead of that.
    rest: Bytes,
    ahead: Vec<u8>,
    backlog: Charge,
    /// The header that is arriving, or the message if its length is `announced`.
    partial: Vec<u8>,
    announced: Option<Charge>,
    /// It begins again with each [`SMALL`] that arrives, so a trickle is a stall too.
    wait: Option<Wait>,
    budget: Budget,
    max_length: usize,
}

impl Inbox {
    pub fn new(request: Request<Body>, budget: Budget, max_length: usize) -> Self {
        Self {
            peer: peer(request.extensions()),
            body: Some(request.into_body()),
            failure: None,
            rest: Bytes::new(),
            ahead: Vec::new(),
            backlog: budget.charge(),
            partial: Vec::new(),
            announced: None,
            wait: None,
            budget,
            max_length,
        }
    }

    pub fn of_client(request: Request<Body>, node: &Node) -> Self {
        Self::new(request, node.budget.clone(), node.config.request_size())
    }

    /// The first message, which says what a stream is for.
    pub async fn first(&mut self, node: &Node) -> Result<Message, Status> {
        let patience = node.config.failure_timeout.max(Duration::from_secs(10));
        let first = tokio::time::timeout(patience, self.next()).await.ok();
        let missing = || Err(Code::Syntax.error("the stream has no first message").into());
        first.flatten().unwrap_or_else(missing)
    }

    /// The message of a call that has only one.
    pub async fn only(mut self) -> Result<Message, Status> {
        match (
            self.next().await.transpose()?,
            self.next().await.transpose()?,
        ) {
            (Some(message), None) => Ok(message),
            _ => Err(Code::Syntax.error("this call takes one message").into()),
        }
    }

    /// Call it while no message is wanted. It charges for what the client sends meanwhile, which
    /// HTTP/2 would otherwise keep unseen, and fails the stream if there is no room for that.
    pub fn read_ahead(&mut self, cx: &mut Context) {
        self.wait = None;
        while self.rest.len() + self.ahead.len() < SMALL
            && let Poll::Ready(Some(data)) = self.poll_body(cx)
        {
            self.ahead.extend_from_slice(&data);
        }
        let held = self.rest.len() + self.ahead.len();
        let is_full = held >= SMALL && self.body.is_some();
        let held = held + if is_full { STREAM_WINDOW as usize } else { 0 };
        if held > self.backlog.bytes()
            && let Err(error) = self.backlog.grow(held - self.backlog.bytes())
        {
            self.fail(error.into());
        }
    }

    /// Gives up all that has not been handed over.
    pub fn fail(&mut self, failure: Status) {
        (self.body, self.failure) = (None, Some(failure));
        (self.rest, self.ahead, self.partial) = Default::default();
        (self.announced, self.wait) = (None, None);
        self.backlog.set(0);
    }

    fn poll_body(&mut self, cx: &mut Context) -> Poll<Option<Bytes>> {
        while let Some(body) = &mut self.body {
            match ready!(Pin::new(body).poll_frame(cx)) {
                Some(Ok(frame)) if frame.is_data() => return Poll::Ready(frame.into_data().ok()),
                Some(Err(status)) if status.code() != tonic::Code::Cancelled => {
                    (self.body, self.failure) = (None, Some(status))
                }
                _ => self.body = None,
            }
        }
        Poll::Ready(None)
    }

    /// Takes from what has arrived, until a message is whole.
    fn assemble(&mut self) -> Result<Option<Message>, Status> {
        loop {
            let wanted = self.announced.as_ref().map_or(HEADER, Charge::bytes);
            let (before, taken) = (self.partial.len(), wanted - self.partial.len());
            let taken = taken.min(self.rest.len());
            self.partial.extend_from_slice(&self.rest[..taken]);
            self.rest.advance(taken);
            if self.partial.len() == wanted || self.partial.len() / SMALL > before / SMALL {
                self.wait = None;
            }
            if self.partial.len() < wanted {
                return Ok(None);
            }
            let bytes = mem::take(&mut self.partial);
            match self.announced.take() {
                Some(charge) => {
                    let bytes = bytes.into();
                    return Ok(Some(Message { bytes, charge }));
                }
                None => self.announce(&bytes)?,
            }
        }
    }

    /// All of a message counts at once. Many that were each refused part-way would leave far more
    /// memory touched than the budget has.
    fn announce(&mut self, mut header: &[u8]) -> Result<(), Status> {
        let (flag, length, limit) = (header.get_u8(), header.get_u32() as usize, self.max_length);
        if flag != 0 {
            return Err(Status::unimplemented("compression is not supported"));
        } else if length > limit {
            return Err(Status::out_of_range(format!(
                "the message has {length} bytes and the limit is {limit}; see --max-request-size"
            )));
        }
        let mut charge = self.budget.charge();
        charge.grow(length)?;
        (self.partial, self.announced) = (Vec::with_capacity(length), Some(charge));
        Ok(())
    }
}

impl Stream for Inbox {
    type Item = Result<Message, Status>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        loop {
            match this.assemble() {
                Ok(Some(message)) => return Poll::Ready(Some(Ok(message))),
                Ok(None) => this.rest = mem::take(&mut this.ahead).into(),
                Err(refusal) => this.fail(refusal),
            }
            if !this.rest.is_empty() {
                continue;
            }
            let polled = this.poll_body(cx);
            if !matches!(polled, Poll::Ready(Some(_))) {
                this.backlog.set(0);
            }
            match polled {
                Poll::Ready(Some(data)) => this.rest = data,
                Poll::Ready(None) => {
                    let cut = || {
                        Code::Unreachable
                            .error("the stream ended within a message")
                            .into()
                    };
                    let failure = this.failure.take().or(this.announced.take().map(|_| cut()));
                    (this.partial, this.wait) = (Vec::new(), None);
                    return Poll::Ready(failure.map(Err));
                }
                Poll::Pending => {
                    if this.announced.is_some() && this.wait.is_none() {
                        this.wait = Some(this.peer.wait(&this.budget));
                    }
                    return Poll::Pending;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, stream};

    use super::*;
    use crate::{front::grpc::framing::respond, model::Allowance};

    /// It is given these frames, and then nothing.
    fn inbox(frames: Vec<Vec<u8>>, budget: &Budget) -> Inbox {
        let frames = stream::iter(frames).map(|frame| Ok(frame.into()));
        let mut request = Request::new(respond(frames.chain(stream::pending())).into_body());
        (request.extensions_mut()).insert(Peer::new(([127, 0, 0, 1], 1).into(), None));
        Inbox::new(request, budget.clone(), 8 << 20)
    }

    #[tokio::test]
    async fn an_announced_message_is_charged_or_refused_at_once() {
        let budget = Budget::new(Allowance::new(3 << 20, 0));
        let header = |length: u32| vec![[&[0], &length.to_be_bytes()[..]].concat()];
        let mut inboxes = [2 << 20, 2 << 20, 9 << 20].map(|length| inbox(header(length), &budget));
        let refusal = |inbox: &mut Inbox| Some(inbox.next().now_or_never()??.err()?.code());
        let (busy, too_long) = (tonic::Code::ResourceExhausted, tonic::Code::OutOfRange);
        assert_eq!(
            inboxes.each_mut().map(refusal),
            [None, Some(busy), Some(too_long)]
        );
        assert!(budget.used() == 2 << 20 && inboxes[0].wait.is_some());
    }

    #[tokio::test]
    async fn messages_are_found_however_they_are_cut() {
        let bytes = [
            &[0; 5][..],
            &[0, 0, 0, 1, 2],
            &[9; 258],
            &[0, 0, 0, 0, 3, 9],
        ]
        .concat();
        for size in 1..300 {
            let budget = Budget::unlimited();
            let mut inbox = inbox(bytes.chunks(size).map(Vec::from).collect(), &budget);
            let first = inbox.next().await.unwrap().unwrap().bytes;
            inbox.read_ahead(&mut Context::from_waker(std::task::Waker::noop()));
            let second = inbox.next().await.unwrap().unwrap().bytes;
            assert!(first.is_empty() && second == [9; 258][..], "{size}");
            assert!(inbox.next().now_or_never().is_none() && budget.used() == 3);
        }
    }
}
