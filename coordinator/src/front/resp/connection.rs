//! One connection's socket and buffers: a read, a batch into the engine, and one write for its replies.

use std::{
    fmt::Display,
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::{Instant, sleep_until},
};
use tokio_util::io::poll_read_buf;
use tracing::warn;

use super::{
    client::{Client, Progress},
    codec::output::wording,
    spare,
};
use crate::{
    model::SMALL,
    runtime::{Charge, Cluster, Node, STALL_LIMIT},
};

/// The room that a read has, at the least.
const READ_SIZE: usize = 4 << 10;

/// With this much unsent, or this many replies owed, no further request runs.
const MAX_OUTPUT: usize = 8 << 20;
const MAX_OWED: usize = 16 << 10;

/// How many batches a connection runs before it lets others.
const BATCHES_PER_POLL: usize = 32;

struct Connection<'a, S> {
    socket: &'a mut S,
    client: Client,
    /// It is read ahead while requests wait, since some clients send all before they read any.
    input: BytesMut,
    input_ended: bool,
    /// Whether the input starts with a whole request that has to wait.
    waits: bool,
    /// How much of the output has been written, and when the last of that was.
    written: usize,
    wrote_at: Instant,
    unflushed: bool,
    charge: Charge,
}

/// Serves one client. If it ends with no error, the socket is to be closed cleanly.
pub async fn converse<S: AsyncRead + AsyncWrite + Unpin>(
    socket: &mut S,
    peer: &(dyn Display + Sync),
    id: u64,
    node: &Node,
    cluster: &Arc<Cluster>,
) -> io::Result<()> {
    let client = Client::new(id, node, cluster);
    let mut connection = Connection {
        socket,
        charge: client.state.backend.charge(),
        client,
        input: BytesMut::new(),
        input_ended: false,
        waits: false,
        written: 0,
        wrote_at: Instant::now(),
        unflushed: false,
    };
    connection.run(peer).await
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<'_, S> {
    fn run(&mut self, peer: &(dyn Display + Sync)) -> impl Future<Output = io::Result<()>> {
        let mut stall = None;
        poll_fn(move |cx| {
            spare::exchange(&mut self.input, &mut self.client.state.replies);
            let progress = self.poll(cx);
            if progress.is_ready() {
                return progress;
            }
            spare::exchange(&mut self.input, &mut self.client.state.replies);
            if self.unsent() < SMALL {
                return progress;
            }
            let stall =
                stall.get_or_insert_with(|| Box::pin(sleep_until(self.wrote_at + STALL_LIMIT)));
            while stall.as_mut().poll(cx).is_ready() {
                if self.wrote_at.elapsed() >= STALL_LIMIT && self.charge.stands_in_the_way() {
                    warn!(%peer, "dropping a client that does not read its replies");
                    return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
                }
                stall.as_mut().reset(Instant::now() + STALL_LIMIT / 5);
            }
            Poll::Pending
        })
    }

    fn poll(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        for _ in 0..BATCHES_PER_POLL {
            // After a read, or after a wait that kept it from reading, nothing wakes it for input.
            let read = self.read(cx)? || self.waits;
            let runs = !self.client.state.is_over && self.has_room();
            let input = if runs { &self.input[..] } else { &[] };
            let Progress { used, waits, again } = self.client.advance(input, cx.waker());
            self.input.advance(used);
            self.waits = if runs { waits } else { !self.input.is_empty() };
            let replied = self.client.state.replies.write();
            // Requests that are still to run may add to this write.
            if again && self.unsent() < SMALL {
                continue;
            }
            let wrote = self.write(cx)?.is_ready();
            self.account();
            let has_new_room = !runs && !self.client.state.is_over && self.has_room();
            if again || self.waits && (replied || has_new_room) || read && self.read(cx)? {
                continue;
            }
            let is_over = self.client.state.is_over || self.input_ended && !self.waits;
            let is_done = is_over && wrote && self.client.state.replies.owed() == 0;
            return if is_done {
                Poll::Ready(Ok(()))
            } else {
                Poll::Pending
            };
        }
        _ = self.write(cx)?;
        self.account();
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn unsent(&self) -> usize {
        self.client.state.replies.bytes() - self.written
    }

    fn has_room(&self) -> bool {
        let unsent = self.unsent();
        self.client.state.replies.owed() < MAX_OWED
            && (unsent < SMALL || unsent < MAX_OUTPUT && self.charge.check().is_ok())
    }

    /// Reads once. Tells whether it must be called again before this task can sleep.
    fn read(&mut self, cx: &mut Context) -> io::Result<bool> {
        if self.input_ended || self.client.state.is_over {
            return Ok(false);
        }
        if self.input.len() + self.client.queued_bytes() >= SMALL {
            let limit = self.client.state.backend.config().request_size();
            // Reading ahead is only needed while the client may be waiting to write.
            let is_ahead = self.waits && (self.input.len() > limit || self.unsent() < SMALL);
            match self.charge.check() {
                _ if is_ahead => return Ok(false),
                Err(_) if self.waits => return Ok(false),
                Err(error) => {
                    self.input = BytesMut::new();
                    self.client.end_with(&wording(&error));
                    return Ok(false);
                }
                Ok(()) => {}
            }
        }
        self.input
            .reserve(READ_SIZE.max(self.input.len().min(SMALL)));
        let room = self.input.capacity() - self.input.len();
        let Poll::Ready(length) = poll_read_buf(Pin::new(&mut self.socket), cx, &mut self.input)?
        else {
            return Ok(false);
        };
        self.input_ended = length == 0;
        if length == room && room < SMALL {
            self.input.reserve(room * 2);
        }
        Ok(true)
    }

    fn write(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        let output = &mut self.client.state.replies.output.bytes;
        while self.written < output.len() {
            let Poll::Ready(length) =
                Pin::new(&mut self.socket).poll_write(cx, &output[self.written..])?
            else {
                if self.written > output.len() / 2 {
                    output.drain(..std::mem::take(&mut self.written));
                }
                return Poll::Pending;
            };
            self.written += length;
            self.unflushed = true;
            if output.len() >= SMALL {
                self.wrote_at = Instant::now();
            }
        }
        output.clear();
        self.written = 0;
        if self.unflushed {
            ready!(Pin::new(&mut self.socket).poll_flush(cx))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Gives back large buffers that are empty, and charges for what is held.
    fn account(&mut self) {
        let output = &mut self.client.state.replies.output.bytes;
        if output.is_empty() && output.capacity() > 4 * SMALL {
            *output = Vec::new();
        }
        if self.input.is_empty() && self.input.try_reclaim(4 * SMALL) {
            self.input = BytesMut::new();
        }
        self.charge
            .set(self.input.len() + self.client.queued_bytes() + self.client.state.replies.bytes());
    }
}
