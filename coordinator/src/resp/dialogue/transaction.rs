//! MULTI, EXEC and WATCH.

use redistinto_proto::{Code, wire::Action};

use super::Dialogue;
use crate::{
    core::Now,
    resp::{
        names::{Name, Spec},
        output::wording,
        replies::{Refusal, Shape},
    },
};

/// What a queued word costs beyond its bytes.
const WORD_OVERHEAD: usize = 64;

/// The requests between MULTI and EXEC.
#[derive(Default)]
pub(super) struct Transaction {
    queued: Vec<(&'static Spec, Vec<Box<[u8]>>)>,
    bytes: usize,
    /// Whether a request was refused, which makes EXEC fail.
    doomed: bool,
}

impl Dialogue {
    /// The bytes that a transaction holds.
    pub fn queued_bytes(&self) -> usize {
        self.transaction
            .as_ref()
            .map_or(0, |transaction| transaction.bytes)
    }

    pub(super) fn steer(&mut self, name: Name) {
        match name {
            Name::Multi => self.transaction = Some(Transaction::default()),
            Name::Quit => self.is_over = true,
            _ => self.leave_transaction(),
        }
    }

    /// Tells whether the request has run, or has to wait.
    pub(super) fn watch(&mut self, keys: &[&[u8]], now: Now) -> bool {
        let (cluster, id) = (&self.session.cluster, self.session.id);
        let ask = |&key| cluster.fingerprinter.command(key, Action::Deadline);
        let (questions, mut core) = (Vec::from_iter(keys.iter().map(ask)), cluster.core());
        if !core.admits(id, &questions, now) {
            return false;
        }
        let outcome = core.watch(id, &questions);
        self.watching |= outcome.is_ok();
        self.replies.expect(match outcome {
            Ok(()) => Shape::Ok(1),
            Err(error) => Shape::error(&wording(&error)),
        });
        true
    }

    fn leave_transaction(&mut self) {
        self.session.cluster.core().unwatch(self.session.id);
        (self.transaction, self.watching) = (None, false);
    }

    pub(super) fn doom(&mut self, refusal: Refusal) -> Refusal {
        if let Some(transaction) = &mut self.transaction {
            *transaction = Transaction {
                doomed: true,
                ..Transaction::default()
            };
        }
        refusal
    }

    pub(super) fn enqueue(
        &mut self,
        spec: &'static Spec,
        words: &[&[u8]],
    ) -> Result<Shape, Refusal> {
        let limit = self.node.config.request_size();
        let transaction = self.transaction.get_or_insert_default();
        transaction.bytes += words
            .iter()
            .map(|word| word.len() + WORD_OVERHEAD)
            .sum::<usize>();
        if spec.name == Name::Save {
            return Err("ERR Command not allowed inside a transaction".into());
        } else if transaction.bytes > limit {
            let message = format!("a transaction is at most {limit} bytes; see --max-request-size");
            return Err(wording(&Code::Busy.error(message)).into());
        }
        transaction
            .queued
            .push((spec, words.iter().map(|word| Box::from(*word)).collect()));
        Ok(Shape::Fixed(b"+QUEUED\r\n".into()))
    }

    pub(super) fn execute(&mut self, now: Now) -> bool {
        let transaction = self.transaction.take().unwrap_or_default();
        if transaction.doomed {
            self.leave_transaction();
            self.replies.expect(Shape::error(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
            return true;
        }
        let queued = transaction.queued.iter();
        let requests: Vec<_> = queued
            .map(|(spec, words)| (*spec, words.iter().map(|w| &**w).collect()))
            .collect();
        let submitted = self.submit(&requests, true, now);
        self.transaction = (!submitted).then_some(transaction);
        submitted
    }
}
