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

use crate::{
    model::SMALL,
    runtime::{Charge, STALL_LIMIT},
};

/// A flag, and the message's length in four bytes.
const HEADER: usize = 5;

pub struct Inflow {
    body: Body,
    message: Progress,
    charge: Charge,
    /// A longer message is left for gRPC to refuse.
    max_length: usize,
    /// It starts again with each [`SMALL`] that arrives, so a trickle is a stall too.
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
    pub fn new(body: Body, charge: Charge, max_length: usize) -> Self {
        Self {
            body,
            message: Progress::default(),
            charge,
            max_length,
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
            while this.charge.is_large() {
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
            let before = this.message.received;
            this.message.advance(data);
            let Progress { received, length } = this.message;
            let goes_on = received == before + data.len();
            if !goes_on || received / SMALL > before / SMALL {
                this.stall = None;
            }
            // All of it counts at once. Many that were each refused part-way would leave far more
            // memory touched than the budget has.
            let length =
                Some(length as usize).filter(|n| received >= HEADER && *n <= this.max_length);
            this.charge.set(length.unwrap_or(0));
            // The refusal must not take the end of an earlier message with it.
            if goes_on {
                this.check()?;
            }
        }
        Poll::Ready(frame.map(Ok))
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use http_body::Body as _;

    use super::*;
    use crate::runtime::Budget;

    /// A header, and then silence.
    struct Announcement(Option<u32>);

    impl http_body::Body for Announcement {
        type Data = Bytes;
        type Error = Status;

        fn poll_frame(
            mut self: Pin<&mut Self>,
            _: &mut Context<'_>,
        ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
            let header =
                |length: u32| Frame::data([&[0], &length.to_be_bytes()[..]].concat().into());
            self.0.take().map_or(Poll::Pending, |length| {
                Poll::Ready(Some(Ok(header(length))))
            })
        }
    }

    #[tokio::test]
    async fn an_announced_message_is_charged_or_refused_at_once_and_then_timed() {
        let budget = Budget::new(3 << 20);
        let poll = |inflow: &mut Inflow| {
            let polled = Pin::new(inflow).poll_frame(&mut Context::from_waker(Waker::noop()));
            polled.map(|frame| frame.unwrap().is_ok())
        };
        let mut inflows = [2 << 20, 2 << 20, 9 << 20].map(|length| {
            Inflow::new(
                Body::new(Announcement(Some(length))),
                budget.charge(),
                8 << 20,
            )
        });
        assert_eq!(
            inflows.each_mut().map(poll),
            [true, false, true].map(Poll::Ready)
        );
        assert_eq!(budget.used(), 2 << 20);
        assert!(poll(&mut inflows[0]).is_pending() && inflows[0].stall.is_some());
    }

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
