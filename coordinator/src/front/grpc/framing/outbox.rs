//! A call's response, made of messages that are encoded already.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{BufMut, Bytes};
use futures_util::{Stream, StreamExt};
use http_body::Frame;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{
    Status,
    body::Body,
    codegen::http::{self, HeaderMap, header},
    metadata::GRPC_CONTENT_TYPE,
};

use crate::runtime::Charge;

pub type Response = http::Response<Body>;
pub type Outgoing = mpsc::Sender<Result<(Bytes, Charge), Status>>;

pub fn encode(message: impl prost::Message) -> Bytes {
    let length = message.encoded_len();
    let mut bytes = Vec::with_capacity(5 + length);
    bytes.put_u8(0);
    bytes.put_u32(length as u32);
    message.encode_raw(&mut bytes);
    bytes.into()
}

/// It ends with the stream, or with its first error.
pub fn respond(messages: impl Stream<Item = Result<Bytes, Status>> + Send + 'static) -> Response {
    let mut response = Response::new(Body::new(Outbox(Some(messages.boxed()))));
    (response.headers_mut()).insert(header::CONTENT_TYPE, GRPC_CONTENT_TYPE);
    response
}

/// A response that a task writes to, a message at a time.
pub fn channel() -> (Outgoing, Response) {
    let (sender, messages) = mpsc::channel::<Result<_, _>>(1);
    let messages = ReceiverStream::new(messages).map(|next| next.map(|(bytes, _charge)| bytes));
    (sender, respond(messages))
}

struct Outbox<S>(Option<S>);

impl<S: Stream<Item = Result<Bytes, Status>> + Unpin> http_body::Body for Outbox<S> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Some(messages) = &mut self.0 else {
            return Poll::Ready(None);
        };
        let status = match ready!(messages.poll_next_unpin(cx)) {
            Some(Ok(message)) => return Poll::Ready(Some(Ok(Frame::data(message)))),
            Some(Err(status)) => status,
            None => Status::ok(""),
        };
        self.0 = None;
        let mut trailers = HeaderMap::new();
        status.add_header(&mut trailers)?;
        Poll::Ready(Some(Ok(Frame::trailers(trailers))))
    }
}
