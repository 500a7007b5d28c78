//! The `Scripts` service.

use std::{future::pending, sync::Arc, time::Duration};

use futures_util::StreamExt;
use parking_lot::Mutex;
use prost::Message;
use redistinto_proto::{
    Code, Error, SCRIPT_WINDOW_BYTES, SCRIPT_WINDOW_STATEMENTS,
    v1::{self, scripts_server::Scripts},
};
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::call::{Replies, Reply, first};
use crate::{
    engine::{Acquired, Ending, Kind},
    runtime::{Arrival, Budget, Charge, Cluster, Node, Runner, Terminal, disconnected, stopped},
};

type Outgoing<T> = mpsc::Sender<Result<T, Status>>;

#[tonic::async_trait]
impl Scripts for Node {
    type RunStream = Replies<v1::RunResponse>;
    type LockStream = ReceiverStream<Result<v1::Grant, Status>>;

    async fn run(&self, request: Request<Streaming<v1::RunRequest>>) -> Reply<Self::RunStream> {
        let (cluster, mut incoming) = (self.cluster()?, request.into_inner());
        let v1::RunRequest { open, statements } = first(&mut incoming, &cluster).await?;
        let open = open.ok_or_else(|| Code::Syntax.error("a script's first message opens it"))?;
        let (outgoing, responses) = mpsc::channel(1);
        let (feed, inbox) = mpsc::channel(SCRIPT_WINDOW_STATEMENTS);
        let window = Arc::new(Mutex::new(Window {
            bytes: 0,
            charge: cluster.budget.charge(),
        }));
        let terminal = Remote {
            inbox,
            window: window.clone(),
            outgoing: outgoing.clone(),
            budget: cluster.budget.clone(),
        };
        let runner = Runner::arrive(cluster.clone(), open, terminal)?;
        let id = runner.id();
        let watch_client = async move {
            let feeding = async {
                match receive(statements, incoming, feed, &window).await {
                    Ok(()) => pending().await,
                    Err(ending) => ending,
                }
            };
            let ending = tokio::select! {
                ending = feeding => ending,
                () = outgoing.closed() => disconnected(),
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
        let responses = ReceiverStream::new(responses).map(|(response, _charge)| Ok(response));
        Ok(Response::new(Box::pin(responses)))
    }

    async fn lock(&self, request: Request<Streaming<v1::LockRequest>>) -> Reply<Self::LockStream> {
        let (cluster, mut incoming) = (self.cluster()?, request.into_inner());
        let request = first(&mut incoming, &cluster).await?;
        cluster.turn().check_key(&request.key)?;
        let name = if request.name.is_empty() {
            "client lock"
        } else {
            &request.name
        };
        let arrival = Arrival::new(&cluster, name, Kind::ClientLock)?;
        let (outgoing, responses) = mpsc::channel(2);
        tokio::spawn(async move {
            let ending = tokio::select! {
                biased;
                ending = hold(&cluster, &arrival, &request, &outgoing) => ending,
                () = cluster.term.cancelled() => Ending::Disconnected(stopped()),
                () = outgoing.closed() => Ending::Finished,
                () = async { while let Ok(Some(_)) = incoming.message().await {} } => Ending::Finished,
            };
            if let Some(error) = arrival.depart(ending).error() {
                let _ = outgoing.try_send(Err(error.into()));
            }
        });
        Ok(Response::new(ReceiverStream::new(responses)))
    }
}

/// Takes a client's lock, and holds it until it is killed.
async fn hold(
    cluster: &Cluster,
    arrival: &Arrival,
    request: &v1::LockRequest,
    outgoing: &Outgoing<v1::Grant>,
) -> Ending {
    let (id, key) = (arrival.id, &request.key);
    let held = async {
        let acquired = arrival
            .until(|scripts| Some(scripts.acquire(id, key)))
            .await?;
        let token = match acquired.map_err(Ending::Disconnected)? {
            Acquired::Granted(token) => token,
            Acquired::Blocked(_) => {
                let patience = request
                    .timeout_ms
                    .map_or(Duration::MAX, Duration::from_millis);
                let handed =
                    timeout(patience, arrival.until(|scripts| scripts.held(id, key))).await;
                handed
                    .map_err(|_| Ending::Disconnected(timed_out(cluster, key)))??
                    .0
            }
        };
        let _ = outgoing.try_send(Ok(v1::Grant {
            fencing_token: token.0,
            script_id: id.0,
        }));
        arrival.unless_ended(pending::<Ending>()).await
    };
    held.await.unwrap_or_else(|ending| ending)
}

fn timed_out(cluster: &Cluster, key: &[u8]) -> Error {
    let held = cluster.turn().scripts.check_write(key, None).err();
    held.unwrap_or_else(|| Code::KeyLocked.error("the lock was not free in time"))
}

/// The statements that were received and have not been run.
struct Window {
    bytes: usize,
    charge: Charge,
}

fn size(statement: &v1::Statement) -> usize {
    statement.key.len() + statement.value.len()
}

/// Reads statements as soon as they come, even for a blocked script: a stream that is not read
/// would hold up the other scripts on its connection.
async fn receive(
    mut statements: Vec<v1::Statement>,
    mut incoming: Streaming<v1::RunRequest>,
    feed: mpsc::Sender<v1::Statement>,
    window: &Mutex<Window>,
) -> Result<(), Ending> {
    let overrun = || {
        Ending::Disconnected(Code::Busy.error("the client sent more statements ahead than it may"))
    };
    loop {
        {
            let mut window = window.lock();
            window.charge.check().map_err(Ending::Disconnected)?;
            for statement in statements {
                if window.bytes > 0 && window.bytes + size(&statement) > SCRIPT_WINDOW_BYTES {
                    return Err(overrun());
                }
                window.bytes += size(&statement);
                feed.try_send(statement).map_err(|_| overrun())?;
            }
            let bytes = window.bytes;
            window.charge.set(bytes);
        }
        match incoming.message().await {
            Ok(Some(request)) => statements = request.statements,
            Ok(None) => return Ok(()),
            Err(status) => match Error::from(status) {
                error if error.code == Code::Unreachable => return Err(disconnected()),
                error => return Err(Ending::Disconnected(error)),
            },
        }
    }
}

struct Remote {
    inbox: mpsc::Receiver<v1::Statement>,
    window: Arc<Mutex<Window>>,
    outgoing: mpsc::Sender<(v1::RunResponse, Charge)>,
    budget: Budget,
}

impl Terminal for Remote {
    async fn statement(&mut self) -> Option<v1::Statement> {
        let statement = self.inbox.recv().await?;
        let window = &mut *self.window.lock();
        window.bytes -= size(&statement);
        window.charge.set(window.bytes);
        Some(statement)
    }

    async fn report(&mut self, events: Vec<v1::ScriptEvent>) -> bool {
        let (response, mut charge) = (v1::RunResponse { events }, self.budget.charge());
        charge.set(response.encoded_len());
        self.outgoing.send((response, charge)).await.is_ok()
    }
}
