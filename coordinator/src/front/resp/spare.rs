//! Buffers that a thread lends to each connection in turn.
//!
//! Most polls end with nothing left in a buffer. So one set serves them all, and stays in the
//! processor's cache, and a connection keeps memory only for what it has left over.

use std::{cell::RefCell, collections::VecDeque, mem::swap};

use bytes::BytesMut;
use redistinto_proto::wire::Answer;

use super::replies::Replies;

thread_local! {
    static SPARE: RefCell<(BytesMut, Vec<u8>, VecDeque<Answer>)> = RefCell::default();
}

/// Swaps the buffers that are empty with the thread's. Call it before a poll, and again after.
#[inline]
pub fn exchange(input: &mut BytesMut, replies: &mut Replies) {
    SPARE.with_borrow_mut(|(spare_input, spare_output, spare_answers)| {
        if input.is_empty() {
            swap(input, spare_input);
        }
        if replies.output.bytes.is_empty() {
            swap(&mut replies.output.bytes, spare_output);
        }
        if replies.answers.is_empty() {
            swap(&mut replies.answers, spare_answers);
        }
    });
}
