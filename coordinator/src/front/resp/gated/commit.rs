//! Writes back what a request has changed, a round at a time, and makes its reply.

use std::{collections::VecDeque, mem, task::Waker};

use redistinto_proto::{Code, Error};

use super::{draft::Draft, rounds::Round, scratch::Scratch};
use crate::{
    engine::{Committed, Writes},
    front::resp::{backend::Backend, replies::Replies},
};

pub struct Commit {
    scratch: Scratch,
    draft: Draft,
    /// Those that are not written yet.
    rounds: VecDeque<Round>,
    /// What has become of the first so far.
    progress: Committed,
    is_retried: bool,
    /// Why the first change that has failed did so.
    failure: Option<Error>,
}

impl Commit {
    pub fn new(mut scratch: Scratch, draft: Draft) -> Self {
        Self {
            rounds: scratch.take_rounds(),
            scratch,
            draft,
            progress: Committed::Waits,
            is_retried: false,
            failure: None,
        }
    }

    /// Goes on as far as it can. Gives the reply at its end, when the gates have been left.
    pub fn advance(
        &mut self,
        backend: &mut Backend,
        replies: &mut Replies,
        waker: &Waker,
    ) -> Option<Vec<u8>> {
        while let (is_last, Some(round)) = (self.rounds.len() == 1, self.rounds.front_mut()) {
            match &self.progress {
                Committed::Waits => {
                    let scratch = &mut self.scratch;
                    let (hits, misses) =
                        (mem::take(&mut scratch.hits), mem::take(&mut scratch.misses));
                    let writes = Writes {
                        commands: &scratch.commands(round),
                        is_retried: self.is_retried,
                        is_last,
                    };
                    self.progress = backend.turn(replies, waker, |router, id| {
                        router.count_reads(hits, misses);
                        router.commit(id, &writes)
                    });
                    if self.progress == Committed::Waits {
                        return None;
                    }
                }
                Committed::Clearing(places) => {
                    let answers = Vec::from_iter(replies.take_answers(places.len())?);
                    for (&place, answer) in places.iter().zip(answers).rev() {
                        if let Err(error) = answer.into_result()
                            && (self.is_retried || error.code != Code::NoSpace)
                        {
                            // The change to its old name follows it, and goes with it.
                            for change in round.drain(place..place + 2) {
                                self.draft.fail(&change.writers, &error);
                            }
                            self.failure.get_or_insert(error);
                        }
                    }
                    (self.progress, self.is_retried) = (Committed::Waits, true);
                }
                Committed::Submitted => {
                    let answers = replies.take_answers(round.len())?;
                    let mut refused_rename = None;
                    for (change, answer) in round.iter().zip(answers) {
                        if let Some(error) = refused_rename.take().or(answer.into_result().err()) {
                            self.draft.fail(&change.writers, &error);
                            refused_rename = change.renames.then(|| error.clone());
                            self.failure.get_or_insert(error);
                        }
                    }
                    self.rounds.pop_front();
                    if let Some(error) = self.failure.take().filter(|_| !is_last) {
                        self.abandon(backend, &error);
                    }
                    (self.progress, self.is_retried) = (Committed::Waits, false);
                }
            }
        }
        Some(mem::take(&mut self.draft).finish())
    }

    /// Makes no further write, since one could overwrite a value that has not been renamed.
    fn abandon(&mut self, backend: &Backend, error: &Error) {
        backend.leave_gates();
        for change in self.rounds.drain(..).flatten() {
            self.draft.fail(&change.writers, error);
        }
    }
}
