//! Puts together the explanation of a statement, for its own client or for an operator's step.

use bytes::Bytes;
use redistinto_proto::{v1, wire::Detail};

use super::script::{Outcome, Runner, Terminal};
use crate::{engine::Ending, model::Findings};

const SHOWN_KEY_BYTES: usize = 1024;
const SHOWN_VALUE_BYTES: usize = 120;

/// A copy, since a slice would keep all of its message.
fn start_of(bytes: &[u8], most: usize) -> Bytes {
    let start = &bytes[..bytes.len().min(most)];
    let whole_characters = match str::from_utf8(start) {
        Err(cut) if cut.error_len().is_none() && bytes.len() > most => cut.valid_up_to(),
        _ => start.len(),
    };
    Bytes::copy_from_slice(&start[..whole_characters])
}

impl<T: Terminal> Runner<T> {
    /// Has every statement explained, and numbered with those of the other scripts of `series`.
    pub fn explain(&mut self, series: u64) {
        self.explains = true;
        (self.cluster.untimed_turn().scripts).explain(self.id(), series);
    }

    /// How much an instance is to tell of the present statement's write, if anything.
    pub(super) fn detail(&self) -> Option<Detail> {
        match self.draft {
            Some(_) => Some(Detail::Full),
            None => self.cluster.log.as_ref().map(|_| Detail::Brief),
        }
    }

    /// A statement begins. The engine has `opened` its explanation if anybody wants one.
    pub(super) async fn begin(
        &mut self,
        statement: &v1::Statement,
        opened: Option<Box<v1::Explanation>>,
    ) -> Result<(), Ending> {
        self.findings = Findings::default();
        let Some(mut draft) = opened else {
            return Ok(());
        };
        // The next value to come must be this statement's.
        self.finish_reads().await?;
        (draft.line, draft.op) = (statement.line, statement.verb().as_str_name().into());
        draft.key = start_of(&statement.key, SHOWN_KEY_BYTES);
        self.draft = Some(draft);
        if statement.verb() == v1::Verb::Set {
            self.note_value(&statement.value);
        }
        Ok(())
    }

    pub(super) fn note_value(&mut self, value: &[u8]) {
        if let Some(draft) = &mut self.draft {
            draft.value = Some(start_of(value, SHOWN_VALUE_BYTES));
            draft.size = Some(value.len() as u64);
        }
    }

    /// Finishes the explanation, if there is one. It goes with the next event.
    pub(super) fn conclude(&mut self, outcome: Outcome) {
        let Some(mut draft) = self.draft.take() else {
            return;
        };
        let findings = std::mem::take(&mut self.findings);
        (draft.instance, draft.placement) = (findings.instance, findings.placement);
        draft.write = findings.write.map(|write| *write);
        let (name, holder, problem, ends) = match outcome {
            Outcome::Done => ("ok", None, None, self.remaining == Some(0)),
            Outcome::Blocked(holder) => ("blocked", Some(holder.clone()), None, false),
            Outcome::Failed(error) => {
                let problem = Some(error.message.clone());
                (error.code.name(), None, problem, self.remaining.is_some())
            }
        };
        (draft.outcome, draft.holder, draft.problem, draft.ends) =
            (name.into(), holder, problem, ends);
        (self.cluster.untimed_turn().scripts).tell_step(self.id(), &draft);
        // The script's own client has these from its events.
        (draft.holder, draft.problem, draft.ends) = (None, None, false);
        self.explanation = self.explains.then_some(draft);
    }
}
