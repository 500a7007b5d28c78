//! The `Scripts` service.

use std::{future::pending, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use redistinto_proto::{
    Code, Error, SCRIPT_WINDOW_BYTES, SCRIPT_WINDOW_STATEMENTS,
    v1::{self, scripts_server::SERVICE_NAME},
};
use tokio::{sync::mpsc, time::timeout};
use tonic::{Status, body::Body, codegen::http::Request};

use super::framing::{
    Call, Inbox, Message, Methods, Outgoing, Response, channel, decode, encode, next_field,
};
use crate::{
    engine::{Acquired, Ending, Kind},
    runtime::{Arrival, Budget, Cluster, Node, Runner, Session, Terminal, disconnected, stopped},
};

/// The fields of a `RunRequest`, and the one more of an `ExplainRequest`.
const OPEN: u32 = 1;
const STATEMENTS: u32 = 2;
const SERIES: u32 = 3;

/// What a message takes beside its bytes while it waits to be run.
const MESSAGE_OVERHEAD: usize = 128;

pub struct Scripts;

impl Methods for Scripts {
    const NAME: &'static str = SERVICE_NAME;

    fn call(method: &str, node: Node, request: Request<Body>) -> Option<Call> {
        let inbox = Inbox::of_client(request, &node);
        match method {
            "Run" => Some(run(node, inbox, Reasons::Omitted).boxed()),
            "Lock" => Some(lock(node, inbox).boxed()),
            _ => None,
        }
    }
}

/// Whether a script's statements are explained.
#[derive(PartialEq)]
pub(super) enum Reasons {
    Given,
    Omitted,
}

pub(super) async fn run(
    node: Node,
    mut inbox: Inbox,
    reasons: Reasons,
) -> Result<Response, Status> {
    let (cluster, first) = (node.cluster()?, inbox.first(&node).await?);
    let open = next_field(&mut first.bytes.clone(), OPEN)?;
    let open =
        decode(open.ok_or_else(|| Code::Syntax.error("a script's first message opens it"))?)?;
    let ((outgoing, response), (feed, messages)) = (channel(), mpsc::unbounded_channel());
    let window = Arc::<Mutex<Window>>::default();
    let terminal = Remote {
        messages,
        current: None,
        window: window.clone(),
        outgoing: outgoing.clone(),
        budget: cluster.budget.clone(),
    };
    let series =
        next_field(&mut first.bytes.clone(), SERIES)?.filter(|_| reasons == Reasons::Given);
    let series: Option<v1::Series> = series.map(decode).transpose()?;
    let mut runner = Runner::arrive(cluster.clone(), open, terminal)?;
    if reasons == Reasons::Given {
        runner.explain(series.map_or(runner.id().0, |series| series.id));
    }
    let (id, pulse) = (runner.id(), inbox.peer.clone().pulse());
    let watch_client = async move {
        let ending = tokio::select! {
            Err(ending) = receive(first, inbox, feed, &window, &cluster.budget) => ending,
            () = outgoing.closed() => disconnected(),
            never = cluster.end_if_silent(id, pulse) => match never {},
        };
        cluster.turn().scripts.end(id, ending);
        pending().await
    };
    tokio::spawn(async move {
        tokio::select! {
            biased;
            () = watch_client => {}
            () = runner.run() => {}
        }
    });
    Ok(response)
}

async fn lock(node: Node, mut inbox: Inbox) -> Result<Response, Status> {
    let cluster = node.cluster()?;
    let request: v1::LockRequest = decode(inbox.first(&node).await?.bytes)?;
    cluster.turn().check_key(&request.key)?;
    let name = Some(&*request.name).filter(|name| !name.is_empty());
    let arrival = Arrival::new(&cluster, name.unwrap_or("client lock"), Kind::ClientLock)?;
    // A copy, since a slice would keep the whole message.
    let key = request.key.to_vec();
    let patience = request
        .timeout_ms
        .map_or(Duration::MAX, Duration::from_millis);
    let ((outgoing, response), pulse) = (channel(), inbox.peer.clone().pulse());
    tokio::spawn(async move {
        let ending = tokio::select! {
            biased;
            ending = hold(&cluster, &arrival, &key, patience, &outgoing) => ending,
            () = cluster.term.cancelled() => Ending::Disconnected(stopped()),
            () = outgoing.closed() => Ending::Finished,
            () = async { while let Some(Ok(_)) = inbox.next().await {} } => Ending::Finished,
            never = cluster.end_if_silent(arrival.id, pulse) => match never {},
        };
        if let Some(error) = arrival.depart(ending).error() {
            let _ = outgoing.send(Err(error.into())).await;
        }
    });
    Ok(response)
}

/// Takes a client's lock, and holds it until it is killed.
async fn hold(
    cluster: &Arc<Cluster>,
    arrival: &Arrival,
    key: &[u8],
    patience: Duration,
    outgoing: &Outgoing,
) -> Ending {
    let id = arrival.id;
    let held = async {
        arrival.until_started().await?;
        let acquired = arrival
            .until(|scripts| Some(scripts.acquire(id, key)))
            .await?;
        let token = match acquired.map_err(Ending::Disconnected)? {
            Acquired::Granted(token) => token,
            Acquired::Blocked(_) => {
                let handed =
                    timeout(patience, arrival.until(|scripts| scripts.held(id, key))).await;
                handed
                    .map_err(|_| Ending::Disconnected(timed_out(cluster, key)))??
                    .0
            }
        };
        arrival
            .unless_ended(Session::open(cluster).pass_gate(key))
            .await?;
        let grant = encode(v1::Grant {
            fencing_token: token.0,
            script_id: id.0,
        });
        let _ = outgoing.try_send(Ok((grant, cluster.budget.charge())));
        arrival.unless_ended(pending::<Ending>()).await
    };
    held.await.unwrap_or_else(|ending| ending)
}

fn timed_out(cluster: &Cluster, key: &[u8]) -> Error {
    let held = cluster.turn().scripts.check_write(key, None).err();
    held.unwrap_or_else(|| Code::KeyLocked.error("the lock was not free in time"))
}

/// The statements that were received and have not been run.
#[derive(Default)]
struct Window {
    statements: usize,
    bytes: usize,
}

impl Window {
    /// Counts a message's statements. Tells whether it has any.
    fn add(&mut self, mut message: Bytes) -> Result<bool, Error> {
        let before = self.statements;
        while let Some(statement) = next_field(&mut message, STATEMENTS)? {
            let (was_empty, size) = (self.bytes == 0, size(&decode(statement)?));
            (self.statements, self.bytes) = (self.statements + 1, self.bytes + size);
            if self.statements > SCRIPT_WINDOW_STATEMENTS
                || !was_empty && self.bytes > SCRIPT_WINDOW_BYTES
            {
                return Err(Code::Busy.error("the client sent more statements ahead than it may"));
            }
        }
        Ok(self.statements > before)
    }
}

fn size(statement: &v1::Statement) -> usize {
    statement.key.len() + statement.value.len()
}

/// Reads statements as soon as they come, even for a blocked script: a stream that is not read
/// would hold up the other scripts on its connection. They stay encoded until they run.
async fn receive(
    mut message: Message,
    mut inbox: Inbox,
    feed: mpsc::UnboundedSender<Message>,
    window: &Mutex<Window>,
    budget: &Budget,
) -> Result<(), Ending> {
    loop {
        {
            let mut window = window.lock();
            if window
                .add(message.bytes.clone())
                .map_err(Ending::Disconnected)?
            {
                message.charge.set(message.bytes.len() + MESSAGE_OVERHEAD);
                budget
                    .check(window.bytes, 0)
                    .map_err(Ending::Disconnected)?;
                let _ = feed.send(message);
            } else {
                drop(message);
            }
        }
        message = match inbox.next().await.map(|next| next.map_err(Error::from)) {
            Some(Ok(message)) => message,
            Some(Err(error)) if error.code == Code::Unreachable => return Err(disconnected()),
            Some(Err(error)) => return Err(Ending::Disconnected(error)),
            None => return Ok(()),
        }
    }
}

struct Remote {
    /// Bounded by the window.
    messages: mpsc::UnboundedReceiver<Message>,
    /// What is left of the message that the last statement was from.
    current: Option<Message>,
    window: Arc<Mutex<Window>>,
    outgoing: Outgoing,
    budget: Budget,
}

impl Terminal for Remote {
    async fn statement(&mut self) -> Option<v1::Statement> {
        loop {
            if let Some(message) = &mut self.current
                && let Some(statement) = next_field(&mut message.bytes, STATEMENTS).ok()?
            {
                let (statement, window) = (decode(statement).ok()?, &mut *self.window.lock());
                window.statements -= 1;
                window.bytes -= size(&statement);
                return Some(statement);
            }
            self.current = None;
            self.current = Some(self.messages.recv().await?);
        }
    }

    /// With no explanation, the report has the bytes of a `RunResponse`.
    async fn report(&mut self, report: v1::ExplainResponse) -> bool {
        let (bytes, mut charge) = (encode(report), self.budget.charge());
        charge.set(bytes.len());
        self.outgoing.send(Ok((bytes, charge))).await.is_ok()
    }
}
