//! A response's body, charged until it has left for the socket.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::listener::{Peer, Wait};
use crate::{
    model::SMALL,
    runtime::{Budget, Seat},
};

/// What a frame takes beside its bytes, here and in HTTP's queues.
const FRAME_OVERHEAD: usize = 512;

/// It hands a large frame on in pieces, so that a slow reader can be told from one that stalls.
pub struct Outflow<B> {
    body: B,
    rest: Bytes,
    budget: Budget,
    peer: Arc<Peer>,
    _seat: Option<Seat>,
}

/// Bytes, and something that lasts as long as they do.
struct With<T>(
    Bytes,
    #[allow(dead_code, reason = "it acts when it is dropped")] T,
);

impl<T> AsRef<[u8]> for With<T> {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl<B> Outflow<B> {
    pub fn new(body: B, budget: Budget, peer: Arc<Peer>, seat: Option<Seat>) -> Self {
        Self {
            body,
            rest: Bytes::new(),
            budget,
            peer,
            _seat: seat,
        }
    }
}

impl<B: Body<Data = Bytes> + Unpin> Body for Outflow<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        if self.rest.is_empty() {
            let frame = ready!(Pin::new(&mut self.body).poll_frame(cx)?);
            let data = match frame.map(Frame::into_data) {
                Some(Ok(data)) => data,
                other => return Poll::Ready(other.and_then(Result::err).map(Ok)),
            };
            let mut charge = self.budget.charge();
            charge.set(data.len() + FRAME_OVERHEAD);
            self.rest = Bytes::from_owner(With(data, charge));
        }
        let length = self.rest.len().min(SMALL);
        let piece = self.rest.split_to(length);
        if self.rest.is_empty() {
            self.rest = Bytes::new();
        }
        let piece = With::<Wait>(piece, self.peer.wait(&self.budget));
        Poll::Ready(Some(Ok(Frame::data(Bytes::from_owner(piece)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.body.size_hint().exact();
        exact.map_or_else(SizeHint::new, |size| {
            SizeHint::with_exact(size + self.rest.len() as u64)
        })
    }
}
