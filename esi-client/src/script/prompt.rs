//! A script whose statements come one at a time, as at a prompt.

use redistinto_proto::{
    Code, Error,
    v1::{self, script_event::Kind},
};

use super::{Statement, Verb, call::Call, explained::Explained, run::Series};
use crate::{Client, link};

/// An open-ended script, which a failed statement does not end. Dropping it releases its locks.
#[derive(Debug)]
pub struct Prompt {
    call: Call,
    /// False while a statement is unanswered, so that a cancelled one cannot be taken for the next.
    open: bool,
}

impl Client {
    /// Opens a prompt, which operators see among the scripts under this name.
    pub async fn prompt(&self, name: &str) -> Result<Prompt, Error> {
        let call = Call::open(self.link(), name, None, None).await?;
        Ok(Prompt { call, open: true })
    }

    /// As [`Self::prompt`], with [`Prompt::take_explanation`] after each statement.
    pub async fn prompt_explained(&self, name: &str) -> Result<Prompt, Error> {
        let call = Call::open(self.link(), name, None, Some(Series::new().0)).await?;
        Ok(Prompt { call, open: true })
    }
}

impl Prompt {
    /// The id by which operators know it.
    pub fn id(&self) -> u64 {
        self.call.id
    }

    /// False once it was killed, lost its link, or had a statement cancelled.
    pub fn is_open(&self) -> bool {
        self.open
    }

    /// Runs one statement, and calls `on_wait` whenever that has to wait for a lock.
    pub async fn execute(
        &mut self,
        statement: Statement,
        mut on_wait: impl FnMut(&v1::Waiting),
    ) -> Result<v1::Executed, Error> {
        if !self.open {
            return Err(Code::NoSuchScript.error("this prompt has ended; open another"));
        }
        self.call.check_size(&statement)?;
        let writing = statement.verb() != Verb::Get;
        self.open = false;
        self.call.send(vec![statement]);
        loop {
            match self.call.next(writing).await? {
                Kind::Waiting(waiting) => on_wait(&waiting),
                Kind::Executed(mut executed) => {
                    self.open = true;
                    return (executed.error.take()).map_or(Ok(executed), |error| Err(error.into()));
                }
                Kind::Ended(v1::Ended { error: Some(e), .. }) => return Err(e.into()),
                Kind::Ended(_) | Kind::Arrived(_) => return Err(link::unexpected("a statement")),
            }
        }
    }

    /// Why the last statement did what it did, be it that it failed, if the prompt is explained.
    pub fn take_explanation(&mut self) -> Option<Explained> {
        self.call.take_explanation()
    }

    /// Ends it, and returns once its locks are released.
    pub async fn close(mut self) -> Result<(), Error> {
        self.call.finish_sending();
        while self.open && !matches!(self.call.next(false).await?, Kind::Ended(_)) {}
        Ok(())
    }
}
