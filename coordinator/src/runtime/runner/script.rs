//! Runs one script: waits for its statements and its turns, and reports what happens.

use std::{
    collections::VecDeque, future::poll_fn, mem, pin::pin, sync::Arc, task::Poll, time::Duration,
};

use futures_util::FutureExt;
use redistinto_proto::{
    Error, message,
    v1::{self, script_event::Kind as Event},
};

use super::arrival::{Arrival, disconnected};
use crate::{
    engine::{Ending, Kind, Scripts},
    model::{FencingToken, Findings, ScriptId},
    runtime::{
        cluster::{Cluster, stopped},
        session::Session,
    },
};

/// Events are sent together once they have about this many bytes, or the first is this old.
const REPORT_BYTES: usize = 32 << 10;
const REPORT_AGE: Duration = Duration::from_millis(20);

/// How long a client can keep its script's turn waiting.
const PATIENCE: Duration = Duration::from_secs(2);

/// What came of a statement.
pub(super) enum Outcome<'a> {
    Done,
    Blocked(&'a v1::Holder),
    Failed(&'a Error),
}

/// Where a script's statements come from, and where its events go.
pub trait Terminal {
    /// `None` when no more will come. Dropping the future loses nothing.
    fn statement(&mut self) -> impl Future<Output = Option<v1::Statement>> + Send;
    /// Tells whether the client is still there.
    fn report(&mut self, report: v1::ExplainResponse) -> impl Future<Output = bool> + Send;
}

pub struct Runner<T> {
    pub(super) arrival: Arrival,
    pub(super) cluster: Arc<Cluster>,
    pub(super) session: Session,
    terminal: T,
    pub(super) name: String,
    /// The statements still to come. A prompt has no such number.
    pub(super) remaining: Option<u64>,
    /// GETs that have their lock, and whose value is on its way. A value decides nothing, so the
    /// script need not wait for it.
    pub(super) reads: VecDeque<(v1::Statement, FencingToken)>,
    /// Whether the client wants each statement explained.
    pub(super) explains: bool,
    /// What is known of the present statement, and its explanation so far if anybody wants one.
    pub(super) findings: Findings,
    pub(super) draft: Option<Box<v1::Explanation>>,
    /// Of the last of `events`, which is therefore reported before another joins them.
    pub(super) explanation: Option<Box<v1::Explanation>>,
    events: Vec<v1::ScriptEvent>,
    event_bytes: usize,
    reported: Duration,
    line: Option<u64>,
}

impl<T: Terminal> Runner<T> {
    pub fn arrive(cluster: Arc<Cluster>, open: v1::Open, terminal: T) -> Result<Self, Error> {
        let kind = if open.statements.is_some() {
            Kind::File
        } else {
            Kind::Prompt
        };
        Ok(Self {
            arrival: Arrival::new(&cluster, &open.name, kind)?,
            session: Session::open(&cluster),
            reported: cluster.platform.now().monotonic,
            cluster,
            terminal,
            name: open.name.chars().take(255).collect(),
            remaining: open.statements,
            reads: VecDeque::new(),
            explains: false,
            findings: Findings::default(),
            draft: None,
            explanation: None,
            events: Vec::new(),
            event_bytes: 0,
            line: None,
        })
    }

    pub fn id(&self) -> ScriptId {
        self.arrival.id
    }

    pub async fn run(mut self) {
        self.emit(Event::Arrived(self.id().0), 0);
        let term = self.cluster.term.clone();
        let ending = match term.run_until_cancelled(self.run_statements()).await {
            Some(ran) => ran.err().unwrap_or(Ending::Finished),
            None => Ending::Disconnected(stopped()),
        };
        self.conclude(
            ending
                .error()
                .as_ref()
                .map_or(Outcome::Done, Outcome::Failed),
        );
        let error = self.arrival.depart(ending).error();
        let line = self.line.filter(|_| error.is_some());
        self.emit(
            Event::Ended(v1::Ended {
                error: error.map(Into::into),
                line,
            }),
            0,
        );
        let report = self.take_report();
        self.terminal.report(report).await;
    }

    async fn run_statements(&mut self) -> Result<(), Ending> {
        while let Some(statement) = self.next_statement().await? {
            self.line = Some(statement.line);
            self.take_turn(&statement).await?;
            self.execute(statement).await?;
            // After the last statement the turn is kept, so that the script's end comes first.
            if self.remaining != Some(0) {
                let now = {
                    let mut turn = self.cluster.turn();
                    turn.scripts.end_statement(self.id());
                    turn.now().monotonic
                };
                if now >= self.reported + REPORT_AGE {
                    self.report().await?;
                }
            }
        }
        self.finish_reads().await
    }

    async fn next_statement(&mut self) -> Result<Option<v1::Statement>, Ending> {
        if self.remaining == Some(0) {
            return Ok(None);
        }
        let statement = match self.terminal.statement().now_or_never() {
            Some(statement) => statement,
            None => {
                self.finish_reads().await?;
                self.report().await?;
                let patience = if self.remaining.is_some() {
                    PATIENCE
                } else {
                    Duration::ZERO
                };
                self.arrival
                    .await_client(patience, self.terminal.statement())
                    .await?
            }
        };
        match &mut self.remaining {
            Some(_) if statement.is_none() => return Err(disconnected()),
            Some(remaining) => *remaining -= 1,
            None => self.cluster.turn().scripts.set_supplied(self.id(), true),
        }
        Ok(statement)
    }

    /// Waits for the turn, and begins a statement.
    pub(super) async fn take_turn(&mut self, statement: &v1::Statement) -> Result<(), Ending> {
        let (id, delay) = (self.id(), self.cluster.config.delay);
        if let Some(log) = &self.cluster.log {
            log.room().await;
        }
        if !delay.is_zero() {
            self.wait_until(|scripts| scripts.claim_turn(id).then_some(()))
                .await?;
            self.report().await?;
            self.arrival
                .unless_ended(self.cluster.platform.sleep(delay))
                .await?;
        }
        let begin =
            |scripts: &mut Scripts| scripts.claim_turn(id).then(|| scripts.begin_statement(id));
        let opened = self.wait_until(begin).await?;
        self.begin(statement, opened).await
    }

    /// As [`Arrival::until`], but the client first hears all that has happened.
    async fn wait_until<R>(
        &mut self,
        mut check: impl FnMut(&mut Scripts) -> Option<R>,
    ) -> Result<R, Ending> {
        // Polled with this task's own waker, which the script then keeps.
        let at_once =
            poll_fn(|cx| Poll::Ready(pin!(self.arrival.until(&mut check)).poll(cx))).await;
        if let Poll::Ready(found) = at_once {
            return found;
        }
        self.finish_reads().await?;
        self.report().await?;
        self.arrival.until(check).await
    }

    pub(super) fn emit(&mut self, event: Event, bytes: usize) {
        self.event_bytes += bytes + size_of::<v1::ScriptEvent>();
        self.events.push(v1::ScriptEvent { kind: Some(event) });
    }

    pub(super) async fn report_if_due(&mut self) -> Result<(), Ending> {
        if self.event_bytes >= REPORT_BYTES || self.explanation.is_some() {
            self.report().await
        } else {
            Ok(())
        }
    }

    pub(super) async fn report(&mut self) -> Result<(), Ending> {
        (self.event_bytes, self.reported) = (0, self.cluster.platform.now().monotonic);
        if self.events.is_empty() {
            return Ok(());
        }
        let report = self.take_report();
        let reporting = self.terminal.report(report);
        let heard = self.arrival.await_client(PATIENCE, reporting).await?;
        if heard { Ok(()) } else { Err(disconnected()) }
    }

    fn take_report(&mut self) -> v1::ExplainResponse {
        message!(v1::ExplainResponse {
            events: mem::take(&mut self.events),
            explanation: self.explanation.take(),
        })
    }
}
