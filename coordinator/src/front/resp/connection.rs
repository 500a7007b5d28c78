//! One connection's socket and buffers: a read, a batch into the engine, and one write for its replies.

use std::{
    fmt::Display,
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, ready},
    time::Duration,
};

use redistinto_store::prefetch;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    task::yield_now,
};
use tracing::warn;

use super::{
    backend::Backend,
    client::{Client, Progress},
    codec::output::wording,
    input::Input,
    shared::Shared,
    spare,
    stall::Stall,
};
use crate::{
    model::{SMALL, TINY},
    runtime::{Charge, Cluster, Node},
};

/// With this much unsent, or this many replies owed, no further request runs.
const MAX_OUTPUT: usize = 4 << 20;
const MAX_OWED: usize = 16 << 10;

/// How many batches a connection runs before it lets others.
const BATCHES_PER_POLL: usize = 16;

struct Connection<'a, S> {
    socket: &'a mut S,
    cluster: &'a Cluster,
    client: Client,
    input: Input,
    /// Whether the input has no whole request.
    is_hungry: bool,
    /// How much of the output has been written.
    written: usize,
    unflushed: bool,
    /// Whether a write has failed. The requests that the client sent before it left still run.
    is_deaf: bool,
    stall: Stall,
    charge: Charge,
}

/// Serves one client. If it ends with no error, the socket is to be closed cleanly.
pub async fn converse<S: AsyncRead + AsyncWrite + Unpin>(
    socket: &mut S,
    peer: &(dyn Display + Sync),
    shared: &Arc<Shared>,
    node: &Node,
    cluster: &Arc<Cluster>,
) -> io::Result<()> {
    let mut connection = Connection {
        socket,
        cluster,
        client: Client::new(Backend::new(peer.to_string(), shared, node, cluster)),
        input: Input::default(),
        is_hungry: true,
        written: 0,
        unflushed: false,
        is_deaf: false,
        stall: Stall::default(),
        charge: cluster.budget.charge(),
    };
    let ended = poll_fn(|cx| connection.poll(cx)).await;
    ended.inspect_err(|_| warn!(%peer, "dropping a client that stalls while others lack room"))
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<'_, S> {
    fn poll(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        prefetch(&self.client.state.backend.presence.is_killed);
        self.client.state.replies.warm();
        loop {
            spare::lend(&mut self.input, &mut self.client.state.replies);
            let served = self.serve(cx);
            spare::take_back(
                &mut self.input,
                &mut self.client.state.replies,
                &mut self.written,
            );
            if served.is_ready() {
                return Poll::Ready(Ok(()));
            }
            self.account();
            let is_blocked = self.unsent() > 0;
            let is_idle = self.is_hungry && self.client.state.replies.owed() == 0;
            if !(is_blocked || is_idle && self.charge.bytes() > 0) {
                self.stall.end();
                return Poll::Pending;
            } else if !self.stall.tick(is_blocked, &*self.cluster.platform, cx) {
                return Poll::Pending;
            } else if self.stall.is_too_long() && self.cluster.budget.is_pressed() {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
        }
    }

    fn serve(&mut self, cx: &mut Context) -> Poll<()> {
        for _ in 0..BATCHES_PER_POLL {
            // Unless this had to wait, nothing wakes the task for input.
            let may_read = self.read(cx).is_ready();
            self.client.state.is_over |= self.is_killed();
            let runs = !self.client.state.is_over && self.has_room();
            let again = self.advance(runs, cx);
            let replied = self.client.write_replies();
            // Requests that are still to run may add to this write.
            if again && self.unsent() < SMALL {
                continue;
            }
            let wrote = self.write(cx).is_ready();
            self.account();
            let has_new_room = !runs && !self.client.state.is_over && self.has_room();
            if again
                || !self.is_hungry && (replied || has_new_room)
                || wrote && self.client.is_shedding() && self.client.state.replies.owed() == 0
                || may_read && self.read(cx) == Poll::Ready(true)
            {
                continue;
            }
            let is_over = self.client.state.is_over || self.input.has_ended() && self.is_hungry;
            let is_done =
                is_over && (wrote || self.is_killed()) && self.client.state.replies.owed() == 0;
            return if is_done {
                Poll::Ready(())
            } else {
                Poll::Pending
            };
        }
        _ = self.write(cx);
        // Unlike a plain wake, this lets the runtime look at the other sockets first.
        _ = pin!(yield_now()).poll(cx);
        Poll::Pending
    }

    /// Runs or refuses requests, and collects answers. Tells whether it may get further at once.
    #[inline]
    fn advance(&mut self, runs: bool, cx: &Context) -> bool {
        let (input, is_shedding) = (self.input.next(), self.client.is_shedding());
        let given = if runs && !is_shedding { input } else { &[] };
        let Progress {
            mut used,
            waits,
            again,
        } = self.client.advance(given, cx.waker());
        if is_shedding {
            let unsent = self.unsent();
            used = self.client.shed(input, unsent);
        }
        self.is_hungry = is_shedding || used == input.len() || runs && !waits && !again;
        self.input.used += used;
        again
    }

    #[inline]
    fn is_killed(&self) -> bool {
        self.client.state.backend.presence.is_killed.load(Relaxed)
    }

    fn unsent(&self) -> usize {
        self.client.state.replies.output.bytes.len() - self.written
    }

    fn has_room(&self) -> bool {
        let unsent = self.unsent();
        self.client.state.replies.owed() < MAX_OWED
            && (unsent == 0 || unsent < MAX_OUTPUT && self.cluster.budget.has_room(unsent))
    }

    /// Reads once, if more is wanted. Tells whether it got further.
    #[inline]
    fn read(&mut self, cx: &mut Context) -> Poll<bool> {
        let (budget, before) = (&self.cluster.budget, self.input.next().len());
        if self.client.state.is_over {
            // The client may not read the last replies before it has written all.
            self.input.discard();
            return match self.stall.is_stuck() {
                true => self.input.extend(self.socket, cx),
                false => Poll::Ready(false),
            };
        } else if !self.is_hungry {
            return self.read_ahead(cx);
        }
        // A request that is refused anyway gets as far as a small one.
        let own = if self.client.is_shedding() {
            before.min(SMALL)
        } else {
            before
        };
        if before > TINY
            && let Err(error) = budget.check(own, 0)
        {
            self.input.discard();
            self.client.end_with(&wording(&error));
            return Poll::Ready(true);
        }
        let got = ready!(self.input.extend(self.socket, cx));
        self.stall.note_read(self.input.next().len() - before);
        // What has come may complete a request, so it is looked at before more is read.
        self.is_hungry &= !got;
        Poll::Ready(got)
    }

    /// Some clients write all their requests before they read a reply. Those are kept as far as the
    /// budget goes, and beyond it they are refused, since the client would otherwise wait for ever.
    fn read_ahead(&mut self, cx: &mut Context) -> Poll<bool> {
        let (budget, before) = (&self.cluster.budget, self.input.ahead_bytes());
        if let Some(until) = &mut self.client.state.waits_until {
            // A WAIT ends as at its time-out if its client has left, which only reading can show, or
            // if it keeps memory that is lacking.
            let is_lacking = || !budget.has_room(before) || budget.is_pressed();
            if self.input.is_closed() || self.charge.bytes() > 0 && is_lacking() {
                *until = Duration::ZERO;
            }
        }
        let waits = self.client.state.waits_until.is_some();
        if !(self.stall.is_stuck() || waits) || self.client.is_shedding() {
            return Poll::Ready(false);
        }
        if budget.has_room(before) {
            let polled = self.input.read_ahead(self.socket, cx);
            self.stall.note_read(self.input.ahead_bytes() - before);
            return polled;
        } else if self.stall.is_deadlocked() {
            self.client.begin_shedding(&budget.refuse());
        }
        Poll::Ready(self.client.is_shedding())
    }

    fn write(&mut self, cx: &mut Context) -> Poll<()> {
        let (mut socket, output) = (
            Pin::new(&mut *self.socket),
            &mut self.client.state.replies.output.bytes,
        );
        while self.written < output.len() && !self.is_deaf {
            let length =
                ready!(socket.as_mut().poll_write(cx, &output[self.written..])).unwrap_or(0);
            (self.is_deaf, self.unflushed) = (length == 0, true);
            self.written += length;
            self.stall.note_write(length);
        }
        output.clear();
        self.written = 0;
        if self.unflushed && !self.is_deaf {
            self.is_deaf = ready!(socket.poll_flush(cx)).is_err();
            self.unflushed = false;
        }
        Poll::Ready(())
    }

    /// Charges in steps, so that ordinary traffic leaves the shared counter alone.
    #[inline]
    fn account(&mut self) {
        let input = self.input.held_bytes() - self.input.used.min(SMALL);
        self.charge
            .set((input + self.client.held_bytes()) / TINY * TINY);
        self.client.state.backend.in_transit.set(0);
    }
}
