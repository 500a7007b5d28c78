//! How long a connection has been waiting for its client, while it holds memory for it.

use std::{task::Context, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};

use crate::{model::SMALL, platform::Platform, runtime::STALL_LIMIT};

const SHORT_TICK: Duration = Duration::from_millis(50);
const LONG_TICK: Duration = Duration::from_secs(1);

/// A client that takes no output for so many short ticks may be writing all before it reads any.
const UNTIL_STUCK: u32 = 2;

/// After so many, it surely is.
const UNTIL_DEADLOCKED: u32 = 10;

#[derive(Default)]
pub struct Stall {
    timer: Option<(Duration, BoxFuture<'static, ()>)>,
    /// Ticks since the client last took any output.
    blocked: u32,
    /// The time since it last moved [`SMALL`] either way, so a trickle is a stall too.
    idle: Duration,
    moved: usize,
}

impl Stall {
    #[inline]
    pub fn note_read(&mut self, bytes: usize) {
        self.moved += bytes;
        if self.moved >= SMALL {
            (self.moved, self.idle) = (0, Duration::ZERO);
        }
    }

    #[inline]
    pub fn note_write(&mut self, bytes: usize) {
        self.blocked = 0;
        self.note_read(bytes);
    }

    #[inline]
    pub fn end(&mut self) {
        *self = Self::default();
    }

    /// Tells whether time has passed. `is_blocked` is whether the client has output to take.
    pub fn tick(&mut self, is_blocked: bool, platform: &dyn Platform, cx: &mut Context) -> bool {
        let is_short = is_blocked && !self.is_deadlocked();
        let tick = if is_short { SHORT_TICK } else { LONG_TICK };
        self.timer.take_if(|(length, _)| *length != tick);
        let (_, timer) = self
            .timer
            .get_or_insert_with(|| (tick, platform.sleep(tick)));
        let has_passed = timer.poll_unpin(cx).is_ready();
        if has_passed {
            self.timer = None;
            self.blocked += u32::from(is_short);
            self.idle += tick;
        }
        has_passed
    }

    pub fn is_stuck(&self) -> bool {
        self.blocked >= UNTIL_STUCK
    }

    pub fn is_deadlocked(&self) -> bool {
        self.blocked >= UNTIL_DEADLOCKED
    }

    pub fn is_too_long(&self) -> bool {
        self.idle >= STALL_LIMIT
    }
}
