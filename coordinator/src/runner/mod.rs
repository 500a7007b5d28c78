//! Runs one script: waits for its statements and its turns, and reports what happens.

mod statements;

use std::{
    collections::VecDeque,
    future::poll_fn,
    mem,
    pin::pin,
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use redistinto_proto::{
    Code, Error,
    v1::{self, script_event::Kind as Event},
};
use tokio::time::{sleep, timeout};

use crate::{
    cluster::{Cluster, Session, stopped},
    scripts::{Ending, FencingToken, Kind, ScriptId, Scripts},
};

/// Events are sent together once they have about this many bytes, or the first is this old.
const REPORT_BYTES: usize = 32 << 10;
const REPORT_AGE: Duration = Duration::from_millis(20);

/// How long a client can keep its script's turn waiting.
const PATIENCE: Duration = Duration::from_secs(2);

/// Where a script's statements come from, and where its events go.
pub trait Terminal {
    /// `None` when no more will come. Dropping the future loses nothing.
    fn statement(&mut self) -> impl Future<Output = Option<v1::Statement>> + Send;
    /// Tells whether the client is still there.
    fn report(&mut self, events: Vec<v1::ScriptEvent>) -> impl Future<Output = bool> + Send;
}

/// A script's place among the scripts. Dropping it is a disconnect.
pub struct Arrival {
    pub id: ScriptId,
    cluster: Arc<Cluster>,
}

impl Arrival {
    pub fn new(cluster: &Arc<Cluster>, name: &str, kind: Kind) -> Result<Self, Error> {
        let id = cluster.core().scripts.arrive(name, kind)?;
        Ok(Self {
            id,
            cluster: cluster.clone(),
        })
    }

    /// Releases the script's locks. Gives how it ended, which may have been otherwise, earlier.
    pub fn depart(&self, ending: Ending) -> Ending {
        self.cluster.core().scripts.depart(self.id, ending)
    }

    /// Waits for `work`, unless the script is ended from outside first.
    pub async fn unless_ended<T>(&self, work: impl Future<Output = T>) -> Result<T, Ending> {
        let mut work = pin!(work);
        poll_fn(|cx| {
            if let Poll::Ready(ending) =
                self.cluster.core().scripts.poll_ending(self.id, cx.waker())
            {
                return Poll::Ready(Err(ending));
            }
            work.as_mut().poll(cx).map(Ok)
        })
        .await
    }

    /// Waits until `check` gives something. It is asked again at each change to the script.
    pub async fn until<T>(
        &self,
        mut check: impl FnMut(&mut Scripts) -> Option<T>,
    ) -> Result<T, Ending> {
        poll_fn(|cx| {
            let mut core = self.cluster.core();
            if let Poll::Ready(ending) = core.scripts.poll_ending(self.id, cx.waker()) {
                return Poll::Ready(Err(ending));
            }
            if !core.is_leading(Instant::now()) {
                return Poll::Ready(Err(Ending::Disconnected(stopped())));
            }
            check(&mut core.scripts).map_or(Poll::Pending, |found| Poll::Ready(Ok(found)))
        })
        .await
    }
}

impl Drop for Arrival {
    fn drop(&mut self) {
        self.depart(disconnected());
    }
}

pub fn disconnected() -> Ending {
    Ending::Disconnected(Code::Unreachable.error("the script's client went away"))
}

pub struct Runner<T> {
    arrival: Arrival,
    cluster: Arc<Cluster>,
    session: Session,
    terminal: T,
    name: String,
    /// The statements still to come. A prompt has no such number.
    remaining: Option<u64>,
    /// GETs that have their lock, and whose value is on its way. A value decides nothing, so the
    /// script need not wait for it.
    reads: VecDeque<(v1::Statement, FencingToken)>,
    events: Vec<v1::ScriptEvent>,
    event_bytes: usize,
    reported: Instant,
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
            session: cluster.session(),
            cluster,
            terminal,
            name: open.name.chars().take(255).collect(),
            remaining: open.statements,
            reads: VecDeque::new(),
            events: Vec::new(),
            event_bytes: 0,
            reported: Instant::now(),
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
        let error = self.arrival.depart(ending).error();
        let line = self.line.filter(|_| error.is_some());
        self.emit(
            Event::Ended(v1::Ended {
                error: error.map(Into::into),
                line,
            }),
            0,
        );
        self.terminal.report(self.events).await;
    }

    async fn run_statements(&mut self) -> Result<(), Ending> {
        while let Some(statement) = self.next_statement().await? {
            self.line = Some(statement.line);
            self.take_turn().await?;
            self.execute(statement).await?;
            // After the last statement the turn is kept, so that the script's end comes first.
            if self.remaining != Some(0) {
                self.cluster.core().scripts.end_statement(self.id());
                if self.reported.elapsed() >= REPORT_AGE {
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
                await_client(&self.arrival, patience, self.terminal.statement()).await?
            }
        };
        match &mut self.remaining {
            Some(_) if statement.is_none() => return Err(disconnected()),
            Some(remaining) => *remaining -= 1,
            None => self.cluster.core().scripts.set_supplied(self.id(), true),
        }
        Ok(statement)
    }

    /// Waits for the turn, and begins a statement.
    async fn take_turn(&mut self) -> Result<(), Ending> {
        let (id, delay) = (self.id(), self.cluster.config.delay);
        if let Some(log) = &self.cluster.log {
            log.room().await;
        }
        if !delay.is_zero() {
            self.wait_until(|scripts| scripts.claim_turn(id).then_some(()))
                .await?;
            self.report().await?;
            self.arrival.unless_ended(sleep(delay)).await?;
        }
        self.wait_until(|scripts| scripts.claim_turn(id).then(|| scripts.begin_statement(id)))
            .await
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

    fn emit(&mut self, event: Event, bytes: usize) {
        self.event_bytes += bytes + 16;
        self.events.push(v1::ScriptEvent { kind: Some(event) });
    }

    async fn report_if_large(&mut self) -> Result<(), Ending> {
        if self.event_bytes >= REPORT_BYTES {
            self.report().await
        } else {
            Ok(())
        }
    }

    async fn report(&mut self) -> Result<(), Ending> {
        (self.event_bytes, self.reported) = (0, Instant::now());
        if self.events.is_empty() {
            return Ok(());
        }
        let reporting = self.terminal.report(mem::take(&mut self.events));
        let heard = await_client(&self.arrival, PATIENCE, reporting).await?;
        if heard { Ok(()) } else { Err(disconnected()) }
    }
}

/// Waits for the client. After `patience`, other scripts run meanwhile.
async fn await_client<R>(
    arrival: &Arrival,
    patience: Duration,
    work: impl Future<Output = R>,
) -> Result<R, Ending> {
    let mut work = pin!(work);
    if !patience.is_zero() {
        // The work goes first, so that what can be reported is, even for a script that has ended.
        let patient = poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Pending => arrival
                .cluster
                .core()
                .scripts
                .poll_ending(arrival.id, cx.waker())
                .map(Err),
            done => done.map(Ok),
        });
        if let Ok(done) = timeout(patience, patient).await {
            return done;
        }
    }
    let set_supplied = |supplied| {
        arrival
            .cluster
            .core()
            .scripts
            .set_supplied(arrival.id, supplied)
    };
    set_supplied(false);
    let done = arrival.unless_ended(work).await;
    set_supplied(true);
    done
}
