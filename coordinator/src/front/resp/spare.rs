//! Buffers that a thread lends to each connection in turn.
//!
//! Most polls end with nothing left in a buffer. So one set serves them all, and stays in the
//! processor's cache, and a connection keeps memory only for what it has left over.

use std::{cell::RefCell, collections::VecDeque, mem};

use redistinto_proto::wire::Answer;

use super::{input::Input, replies::Replies};
use crate::model::{SMALL, trim};

thread_local! {
    static SPARE: RefCell<(Vec<u8>, Vec<u8>, VecDeque<Answer>)> = RefCell::default();
}

/// Call it before a poll.
#[inline]
pub fn lend(input: &mut Input, replies: &mut Replies) {
    SPARE.with_borrow_mut(|(spare_input, spare_output, spare_answers)| {
        lend_bytes(spare_input, &mut input.bytes);
        lend_bytes(spare_output, &mut replies.output.bytes);
        if replies.answers.is_empty() {
            replies.answers = mem::take(spare_answers);
        }
    });
}

/// Call it after a poll, with how much of the output has been `written`.
#[inline]
pub fn take_back(input: &mut Input, replies: &mut Replies, written: &mut usize) {
    SPARE.with_borrow_mut(|(spare_input, spare_output, spare_answers)| {
        take_bytes(spare_input, &mut input.bytes, &mut input.used);
        take_bytes(spare_output, &mut replies.output.bytes, written);
        match replies.answers.is_empty() {
            true => *spare_answers = mem::take(&mut replies.answers),
            false => trim(&mut replies.answers),
        }
    });
}

#[inline]
fn lend_bytes(spare: &mut Vec<u8>, own: &mut Vec<u8>) {
    if own.len() <= SMALL {
        spare.extend_from_slice(own);
        *own = mem::take(spare);
    }
}

/// Leaves `own` little more than what follows its first `used` bytes.
#[inline]
fn take_bytes(spare: &mut Vec<u8>, own: &mut Vec<u8>, used: &mut usize) {
    if own.len() - *used <= SMALL {
        let left = own[mem::take(used)..].to_vec();
        let mut lent = mem::replace(own, left);
        if lent.capacity() <= 4 * SMALL {
            lent.clear();
            *spare = lent;
        }
    } else if *used > own.len() / 2 {
        *own = own[mem::take(used)..].to_vec();
    } else {
        own.shrink_to(2 * own.len());
    }
}
