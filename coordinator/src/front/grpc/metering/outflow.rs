//! A response's body, charged for what the client has not read.
//!
//! HTTP/2 would take a message of any size and keep it for as long as the client likes. So it is
//! handed small pieces, and the rest stays here, where it can be counted and given up.

use std::{
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll, Waker, ready},
};

use bytes::{Buf, Bytes};
use http_body::{Body as _, Frame};
use parking_lot::Mutex;
use redistinto_proto::Code;
use tokio::time::{Instant, sleep};
use tonic::{Status, body::Body};
use tracing::warn;

use crate::{
    model::SMALL,
    runtime::{Charge, STALL_LIMIT},
};

type Next = Option<Result<Frame<Bytes>, Status>>;

/// It has `None` once the call has been given up.
pub struct Outflow(Arc<Mutex<Option<Unread>>>);

struct Unread {
    body: Body,
    /// A frame that was taken ahead, or what is left of a large one.
    next: Option<Next>,
    charge: Charge,
    read_at: Instant,
    is_watched: bool,
}

impl Outflow {
    pub fn wrap(body: Body, charge: Charge) -> Body {
        if body.is_end_stream() {
            return body;
        }
        let unread = Unread {
            body,
            next: None,
            charge,
            read_at: Instant::now(),
            is_watched: false,
        };
        let outflow = Self(Arc::new(Mutex::new(Some(unread))));
        // A client that grants no window is never polled for, and its answer is there already.
        if let Some(unread) = &mut *outflow.0.lock() {
            _ = outflow.fill(unread, &mut Context::from_waker(Waker::noop()));
        }
        Body::new(outflow)
    }

    fn fill(&self, unread: &mut Unread, cx: &mut Context) -> Poll<()> {
        if unread.next.is_none() {
            let mut next = ready!(Pin::new(&mut unread.body).poll_frame(cx));
            let size = data(&mut next).map_or(0, |data| data.len());
            unread.charge.set(size);
            unread.next = Some(next);
            if size >= SMALL && !std::mem::replace(&mut unread.is_watched, true) {
                tokio::spawn(watch(Arc::downgrade(&self.0)));
            }
        }
        Poll::Ready(())
    }
}

fn data(next: &mut Next) -> Option<&mut Bytes> {
    next.as_mut()?.as_mut().ok()?.data_mut()
}

/// Gives up a call whose client does not read while others are refused for lack of room.
async fn watch(call: Weak<Mutex<Option<Unread>>>) {
    loop {
        sleep(STALL_LIMIT / 5).await;
        let Some(call) = call.upgrade() else { return };
        let is_stalled = |unread: &mut Unread| {
            unread.read_at.elapsed() >= STALL_LIMIT && unread.charge.stands_in_the_way()
        };
        if call.lock().take_if(is_stalled).is_some() {
            return warn!("dropping a call whose client does not read its replies");
        }
    }
}

impl http_body::Body for Outflow {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Next> {
        let Some(unread) = &mut *self.0.lock() else {
            let error = Code::OutcomeUnknown.error("the reply was left unread for too long");
            return Poll::Ready(Some(Err(error.into())));
        };
        ready!(self.fill(unread, cx));
        if let Some(data) = unread.next.as_mut().and_then(data)
            && unread.charge.is_large()
        {
            // A copy, since a slice would keep the whole message alive.
            let piece = Bytes::copy_from_slice(&data[..data.len().min(SMALL)]);
            data.advance(piece.len());
            if data.is_empty() {
                unread.next = None;
                unread.charge.set(0);
            }
            unread.read_at = Instant::now();
            return Poll::Ready(Some(Ok(Frame::data(piece))));
        }
        Poll::Ready(unread.next.take().flatten())
    }
}
