//! A client's place in the engine.

use std::{collections::VecDeque, future::poll_fn, sync::Arc, task::Poll};

use prost::Message;
use redistinto_proto::{
    Code, Error,
    wire::{Action, Answer},
};

use super::{budget::Charge, cluster::Cluster, wakers::Slot};
use crate::{
    engine::Router,
    model::{Command, Delivery, SessionId, footprint, trim},
};

/// It is closed when dropped.
pub struct Session {
    pub id: SessionId,
    pub cluster: Arc<Cluster>,
    received: Received,
}

/// Answers that have been taken from the engine, and not given yet.
struct Received {
    answers: VecDeque<Answer>,
    charge: Charge,
}

impl Received {
    fn keep(&mut self, delivery: Delivery) {
        if let Delivery::Answer(answer) = delivery {
            self.charge.set(self.charge.bytes() + footprint(&answer));
            self.answers.push_back(answer);
        }
    }

    fn pop(&mut self) -> Option<Answer> {
        let answer = self.answers.pop_front()?;
        self.charge.set(self.charge.bytes() - footprint(&answer));
        trim(&mut self.answers);
        Some(answer)
    }
}

impl Session {
    pub fn open(cluster: &Arc<Cluster>) -> Self {
        Self {
            id: cluster.untimed_turn().open_session(),
            cluster: cluster.clone(),
            received: Received {
                answers: VecDeque::new(),
                charge: cluster.budget.charge(),
            },
        }
    }

    /// Submits commands if they are admitted now.
    pub fn try_submit(&self, commands: &[Command]) -> bool {
        (self.cluster.turn()).submit_each(self.id, commands, [commands.len()]) == 1
    }

    /// Submits commands once they are admitted.
    pub async fn submit(&mut self, commands: &[Command<'_>]) {
        let sizes = [commands.len()];
        self.when_admitted(|router, id| {
            (router.submit_each(id, commands, sizes) > 0).then_some(())
        })
        .await;
    }

    /// Tries something whenever the session is woken, until it gives anything.
    pub(super) async fn when_admitted<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Router, SessionId) -> Option<T>,
    ) -> T {
        poll_fn(|cx| {
            let mut turn = self.cluster.turn();
            turn.take(self.id, cx.waker(), |delivery| self.received.keep(delivery));
            attempt(&mut turn, self.id).map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// The answer to the oldest command whose answer has not been given yet.
    pub async fn answer(&mut self) -> Result<Answer, Error> {
        let answer = poll_fn(|cx| {
            if self.received.answers.is_empty() {
                let keep = |delivery| self.received.keep(delivery);
                self.cluster.turn().take(self.id, cx.waker(), keep);
            }
            self.received.pop().map_or(Poll::Pending, Poll::Ready)
        });
        answer.await.into_result()
    }

    /// As [`Self::answer`], for one that is an encoded message.
    pub(super) async fn report<M: Message + Default>(&mut self) -> Result<M, Error> {
        match self.answer().await? {
            Answer::Value(value) => {
                M::decode(value.data).map_err(|error| Code::Internal.error(error.to_string()))
            }
            _ => Err(Code::Internal.error("an instance gave no report")),
        }
    }

    /// Waits for a Lua script that may still write a key whose lock has just been granted.
    pub async fn pass_gate(&mut self, key: &[u8]) {
        (self.when_admitted(|router, id| router.passes_gate(id, key).then_some(()))).await;
    }

    /// Runs one plain command.
    pub async fn call(&mut self, key: &[u8], action: Action<'_>) -> Result<Answer, Error> {
        let command = self.cluster.fingerprinter.command(key, action);
        self.submit(&[command]).await;
        self.answer().await
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let mut turn = self.cluster.untimed_turn();
        turn.close_session(self.id);
        *turn.state.wakers.session(self.id) = Slot::default();
    }
}
