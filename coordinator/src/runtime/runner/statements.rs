//! What GET, SET and STORE do.

use redistinto_proto::{
    Code, Error,
    key::quoted,
    v1::{self, Statement, Verb, script_event::Kind as Event},
    wire::{Action, Answer, Condition, SetOptions},
};

use super::script::{Outcome, Runner, Terminal};
use crate::{
    engine::{Acquired, Ending},
    model::{Command, FencingToken, Findings, trim},
};

/// The most GETs whose values can be on their way.
const MAX_READS: usize = 256;

/// Why a statement did not succeed.
enum Fault {
    Refused(Error),
    Ended(Ending),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<Ending> for Fault {
    fn from(ending: Ending) -> Self {
        Self::Ended(ending)
    }
}

impl<T: Terminal> Runner<T> {
    pub(super) async fn execute(&mut self, statement: Statement) -> Result<(), Ending> {
        let error = match self.attempt(&statement).await {
            Ok(()) => return self.report_if_due().await,
            Err(Fault::Ended(ending)) => return Err(ending),
            Err(Fault::Refused(error)) => error,
        };
        self.finish_reads().await?;
        self.log(&statement, error.code.name());
        self.conclude(Outcome::Failed(&error));
        if self.remaining.is_some() {
            return Err(Ending::Aborted(error));
        }
        self.cluster.untimed_turn().scripts.stop_waiting(self.id());
        let failed = v1::Executed {
            line: statement.line,
            error: Some(error.into()),
            ..Default::default()
        };
        self.emit(Event::Executed(failed), 0);
        self.report_if_due().await
    }

    async fn attempt(&mut self, statement: &Statement) -> Result<(), Fault> {
        redistinto_proto::key::check(&statement.key, self.cluster.config.max_key_length)?;
        match Verb::try_from(statement.verb) {
            Ok(Verb::Get) => return self.get(statement).await,
            Ok(Verb::Set) => self.set(statement).await?,
            Ok(Verb::Store) => self.store(statement).await?,
            Err(_) => {
                return Err(Code::Syntax
                    .error("a statement is GET, SET or STORE")
                    .into());
            }
        }
        self.conclude(Outcome::Done);
        self.emit(
            Event::Executed(v1::Executed {
                line: statement.line,
                ..Default::default()
            }),
            0,
        );
        Ok(())
    }

    async fn get(&mut self, statement: &Statement) -> Result<(), Fault> {
        let token = self.lock(statement).await?;
        self.submit(&statement.key, Action::Peek, None).await?;
        self.reads.push_back((statement.clone(), token));
        let watched = self.draft.is_some()
            || !self.cluster.config.delay.is_zero()
            || self.cluster.untimed_turn().scripts.is_serial();
        if watched || self.reads.len() >= MAX_READS {
            self.finish_reads().await?;
        }
        Ok(())
    }

    /// Takes the lock, however long that takes.
    async fn lock(&mut self, statement: &Statement) -> Result<FencingToken, Fault> {
        let (id, key) = (self.id(), &statement.key);
        loop {
            let (acquired, retries) = {
                // Logged in the same turn, before the next script can have the turn.
                let mut turn = self.cluster.untimed_turn();
                self.findings.instance = self.detail().and_then(|_| turn.instance_of(key));
                let scripts = &mut turn.scripts;
                let acquired = scripts.acquire(id, key)?;
                self.log(
                    statement,
                    if matches!(acquired, Acquired::Granted(_)) {
                        "ok"
                    } else {
                        "blocked"
                    },
                );
                (acquired, scripts.is_serial())
            };
            let holder = match acquired {
                Acquired::Granted(token) => return Ok(token),
                Acquired::Blocked(holder) => holder,
            };
            self.finish_reads().await?;
            self.conclude(Outcome::Blocked(&holder));
            self.emit(
                Event::Waiting(v1::Waiting {
                    line: statement.line,
                    key: key.clone(),
                    holder: Some(holder),
                }),
                0,
            );
            self.report().await?;
            if !retries {
                let handed = self.arrival.until(|scripts| {
                    let (token, _) = scripts.held(id, key).filter(|_| scripts.claim_turn(id))?;
                    Some((token, scripts.resume_statement(id)))
                });
                let (token, opened) = handed.await?;
                self.begin(statement, opened).await?;
                self.locate(key);
                return Ok(token);
            }
            self.take_turn(statement).await?;
        }
    }

    /// Waits for the values of earlier GETs, and passes them on.
    pub(super) async fn finish_reads(&mut self) -> Result<(), Ending> {
        while let Some((statement, token)) = self.reads.pop_front() {
            let mut executed = v1::Executed {
                line: statement.line,
                fencing_token: token.0,
                ..Default::default()
            };
            match self.session.answer().await {
                Ok(Answer::Value(value)) => executed.value = Some(value.data),
                other => {
                    executed.warning = other.err().map(Into::into);
                    self.cluster
                        .untimed_turn()
                        .scripts
                        .saw_missing(self.id(), &statement.key);
                }
            }
            let bytes = executed.value.as_ref().map_or(0, |value| value.len());
            executed
                .value
                .as_ref()
                .inspect(|value| self.note_value(value));
            self.conclude(Outcome::Done);
            self.emit(Event::Executed(executed), bytes);
            self.report_if_due().await?;
        }
        trim(&mut self.reads);
        Ok(())
    }

    async fn set(&mut self, statement: &Statement) -> Result<(), Fault> {
        let key = &statement.key;
        // A value that is replaced while this write is on its way must not be written afresh.
        let mut condition = if self.cluster.untimed_turn().is_reachable(key) {
            Condition::IfPresent
        } else {
            Condition::Always
        };
        let token = self.held(key).await?;
        loop {
            let set = Action::Set(
                &statement.value,
                SetOptions {
                    condition,
                    ..SetOptions::default()
                },
            );
            let answer = self.call(key, set, Some(token)).await?;
            if self.detail().is_some() {
                let findings = self.cluster.untimed_turn().take_findings(self.session.id);
                self.findings = findings.unwrap_or_default();
            }
            match answer {
                Ok(Answer::Number(1)) => break,
                Err(error)
                    if condition == Condition::Always || error.code != Code::KeyInaccessible =>
                {
                    return Err(error.into());
                }
                _ => self.findings = Findings::default(),
            }
            self.held(key).await?;
            condition = Condition::Always;
        }
        self.log(statement, "ok");
        Ok(())
    }

    async fn store(&mut self, statement: &Statement) -> Result<(), Fault> {
        let key = &statement.key;
        let token = self.held(key).await?;
        self.locate(key);
        if self.call(key, Action::Store, Some(token)).await?? == Answer::Number(0) {
            self.held(key).await?;
        }
        self.log(statement, "ok");
        let scripts = &mut self.cluster.untimed_turn().scripts;
        if let (Some(woken), Some(draft)) = (scripts.release(self.id(), key), &mut self.draft) {
            draft.wake = Some(scripts.explain_wake(woken));
        }
        Ok(())
    }

    /// Notes which instance has the key, if anybody will be told.
    fn locate(&mut self, key: &[u8]) {
        if self.detail().is_some() {
            self.findings.instance = self.cluster.untimed_turn().instance_of(key);
        }
    }

    /// The token under which the script may write a key.
    async fn held(&mut self, key: &[u8]) -> Result<FencingToken, Fault> {
        let held = |runner: &Self| runner.cluster.untimed_turn().scripts.held(runner.id(), key);
        if let Some((token, false)) = held(self) {
            return Ok(token);
        }
        // A GET that is still on its way may make the key usable again.
        self.finish_reads().await?;
        let shown = quoted(key);
        let error = match held(self) {
            Some((token, false)) => return Ok(token),
            Some(_) => Code::KeyNotFound.error(format!(
                "the value of key {shown} was replaced to make room while the script held its \
                 lock; GET it again to use it"
            )),
            None if self.call(key, Action::Exists, None).await? == Ok(Answer::Number(0)) => {
                Code::KeyNotFound.error(format!(
                    "key {shown} has no value, and the script has not taken it; GET it first"
                ))
            }
            None => Code::KeyNotLocked.error(format!(
                "the script does not hold the lock on key {shown}; GET it first"
            )),
        };
        Err(error.into())
    }

    async fn call(
        &mut self,
        key: &[u8],
        action: Action<'_>,
        fence: Option<FencingToken>,
    ) -> Result<Result<Answer, Error>, Ending> {
        self.submit(key, action, fence).await?;
        self.finish_reads().await?;
        Ok(self.session.answer().await)
    }

    async fn submit(
        &mut self,
        key: &[u8],
        action: Action<'_>,
        fence: Option<FencingToken>,
    ) -> Result<(), Ending> {
        let mut command: Command = self.cluster.fingerprinter.command(key, action);
        command.fence = fence;
        command.explain = self.detail().filter(|_| action.writes());
        if !self.session.try_submit(&[command]) {
            self.finish_reads().await?;
            self.arrival
                .unless_ended(self.session.submit(&[command]))
                .await?;
        }
        Ok(())
    }

    fn log(&self, statement: &Statement, outcome: &str) {
        if let Some(log) = &self.cluster.log {
            log.append(self.id(), &self.name, statement, outcome, &self.findings);
        }
    }
}
