//! A request's body, charged for the message that is arriving.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::Frame;
use redistinto_proto::Code;
use tokio::time::{Sleep, sleep};
use tonic::{Status, body::Body};

use crate::budget::{Charge, SMALL, STALL_LIMIT};

/// A flag, and the message's length in four bytes.
const HEADER: usize = 5;

pub struct Inflow {
    body: Body,
    message: Progress,
    charge: Charge,
    stall: Option<Pin<Box<Sleep>>>,
}

/// How much of a message has come, header included.
#[derive(Default)]
struct Progress {
    received: usize,
    length: u32,
}

impl Progress {
    fn advance(&mut self, mut data: &[u8]) {
        while let [byte, ..] = data {
            let taken = if self.received < HEADER {
                // The flag is shifted out again.
                self.length = self.length << 8 | u32::from(*byte);
                1
            } else {
                data.len()
                    .min(HEADER + self.length as usize - self.received)
            };
            data = &data[taken..];
            self.received += taken;
            if self.received == HEADER + self.length as usize {
                *self = Self::default();
            }
        }
    }
}

impl Inflow {
    pub fn new(body: Body, charge: Charge) -> Self {
        Self {
            body,
            message: Progress::default(),
            charge,
            stall: None,
        }
    }

    /// Refuses a message that the budget has no room for, and makes way for others at once.
    fn check(&mut self) -> Result<(), Status> {
        let checked = self.charge.check();
        Ok(checked.inspect_err(|_| self.charge.set(0))?)
    }
}

impl http_body::Body for Inflow {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let this = &mut *self;
        let Poll::Ready(frame) = Pin::new(&mut this.body).poll_frame(cx)? else {
            while this.message.received >= SMALL {
                let stall = this
                    .stall
                    .get_or_insert_with(|| Box::pin(sleep(STALL_LIMIT)));
                ready!(stall.as_mut().poll(cx));
                this.stall = None;
                if this.charge.stands_in_the_way() {
                    let error = Code::Busy.error(
                        "the request stalled while others had no room; see --max-queued-bytes",
                    );
                    return Poll::Ready(Some(Err(error.into())));
                }
            }
            return Poll::Pending;
        };
        if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
            this.stall = None;
            let before = this.message.received;
            this.message.advance(data);
            // The refusal must not take the end of an earlier message with it. Nor may it come
            // before gRPC has seen the header, and has refused a length that is too large.
            if before >= HEADER && this.message.received == before + data.len() {
                // All of it counts at once. Many that were each refused part-way would leave far
                // more memory touched than the budget has.
                this.charge.set(this.message.length as usize);
                this.check()?;
            } else {
                this.charge.set(this.message.received);
            }
        }
        Poll::Ready(frame.map(Ok))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_followed_however_they_are_cut() {
        let stream = [
            &[1, 0, 0, 0, 0][..],
            &[0, 0, 0, 1, 2],
            &[9; 258],
            &[0, 0, 0, 0, 3, 9],
        ];
        for size in 1..300 {
            let mut progress = Progress::default();
            stream
                .concat()
                .chunks(size)
                .for_each(|chunk| progress.advance(chunk));
            assert_eq!((progress.received, progress.length), (6, 3), "{size}");
        }
    }
}
