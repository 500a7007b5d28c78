//! What a client has sent, and has not been run yet.

use std::{
    collections::VecDeque,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::BufMut;
use tokio::io::AsyncRead;
use tokio_util::io::poll_read_buf;

use crate::model::{SMALL, trim};

#[derive(Default)]
pub struct Input {
    /// The next requests, after the bytes that are `used`.
    pub bytes: Vec<u8>,
    pub used: usize,
    /// What was read ahead of them, in pieces, so that a long pipeline is never moved as a whole.
    ahead: VecDeque<Vec<u8>>,
    /// A connection that fails has ended too, and what it did deliver still runs.
    socket_ended: bool,
}

impl Input {
    #[inline]
    pub fn next(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.bytes.len() + self.ahead_bytes()
    }

    #[inline]
    pub fn ahead_bytes(&self) -> usize {
        self.ahead.len() * SMALL
    }

    /// Whether the client has closed its end, whatever it sent before.
    pub fn is_closed(&self) -> bool {
        self.socket_ended
    }

    /// Whether nothing follows [`Self::next`].
    pub fn has_ended(&self) -> bool {
        self.socket_ended && self.ahead.is_empty()
    }

    pub fn discard(&mut self) {
        (self.bytes, self.used, self.ahead) = Default::default();
    }

    /// Adds to [`Self::next`]. Tells whether there was more.
    #[inline]
    pub fn extend(
        &mut self,
        socket: &mut (impl AsyncRead + Unpin),
        cx: &mut Context,
    ) -> Poll<bool> {
        self.bytes.drain(..std::mem::take(&mut self.used));
        if let Some(piece) = self.ahead.pop_front() {
            self.bytes.extend(piece);
            trim(&mut self.ahead);
            return Poll::Ready(true);
        }
        self.bytes.reserve(SMALL);
        read(socket, cx, &mut self.bytes, SMALL, &mut self.socket_ended)
    }

    /// Reads what will be wanted later. Tells whether there was more.
    pub fn read_ahead(
        &mut self,
        socket: &mut (impl AsyncRead + Unpin),
        cx: &mut Context,
    ) -> Poll<bool> {
        let has_room = self.ahead.back().is_some_and(|last| last.len() < SMALL);
        let last = has_room.then(|| self.ahead.pop_back()).flatten();
        let mut piece = last.unwrap_or_else(|| Vec::with_capacity(SMALL));
        let room = SMALL - piece.len();
        let polled = read(socket, cx, &mut piece, room, &mut self.socket_ended);
        self.ahead
            .extend(Some(piece).filter(|piece| !piece.is_empty()));
        polled
    }
}

#[inline]
fn read(
    socket: &mut (impl AsyncRead + Unpin),
    cx: &mut Context,
    bytes: &mut Vec<u8>,
    most: usize,
    has_ended: &mut bool,
) -> Poll<bool> {
    if !*has_ended {
        let length = ready!(poll_read_buf(Pin::new(socket), cx, &mut bytes.limit(most)));
        *has_ended = !length.is_ok_and(|length| length > 0);
    }
    Poll::Ready(!*has_ended)
}
