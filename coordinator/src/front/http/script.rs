//! Runs a script from the dashboard, and streams what happens as lines of JSON.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use axum::{
    Json,
    body::Body,
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use futures_util::StreamExt;
use redistinto_client::script::{Explained, Script};
use redistinto_proto::{
    Code, key,
    v1::{self, script_event::Kind as Event},
};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::{
    api::{self, SHOWN_VALUE_BYTES},
    refusal::Refusal,
};
use crate::runtime::{Budget, Charge, Node, Runner, Terminal, disconnected};

const NAME: &str = "dashboard";

/// What a parsed line takes beside its text.
const LINE_BYTES: usize = 32;

#[derive(Deserialize)]
pub struct Source {
    script: String,
    #[serde(default)]
    explain: bool,
}

/// The script ends when its client disconnects. HTTP has no pings, so the client counts as silent
/// while it leaves the response unread.
pub async fn run(State(node): State<Node>, source: api::Body<Source>) -> Result<Response, Refusal> {
    let (Json(source), cluster) = (source?, node.cluster()?);
    let mut charge = cluster.budget.charge();
    charge.grow(source.script.len() + source.script.lines().count() * LINE_BYTES)?;
    let script = Script::parse(NAME, source.script)
        .map_err(|error| Refusal::from(Code::Syntax.error(error.message)).at(error.line))?;
    let open = v1::Open {
        name: NAME.into(),
        statements: Some(script.len() as u64),
    };
    let (outgoing, lines) = mpsc::channel(1);
    let page = Page {
        script,
        supplied: 0,
        executed: 0,
        outgoing: outgoing.clone(),
        budget: cluster.budget.clone(),
        _charge: charge,
    };
    let mut runner = Runner::arrive(cluster.clone(), open, page)?;
    let id = runner.id();
    if source.explain {
        runner.explain(id.0);
    }
    let has_read = Arc::new(AtomicBool::new(false));
    let reading = has_read.clone();
    tokio::spawn(async move {
        let watch_client = async {
            let was_heard = || has_read.swap(false, Relaxed) || outgoing.capacity() > 0;
            tokio::select! {
                () = outgoing.closed() => {}
                never = cluster.end_if_silent(id, was_heard) => match never {},
            }
            cluster.turn().scripts.end(id, disconnected());
            std::future::pending().await
        };
        tokio::select! {
            () = watch_client => {}
            () = runner.run() => {}
        }
    });
    let body = Body::from_stream(ReceiverStream::new(lines).map(move |(lines, _charge)| {
        reading.store(true, Relaxed);
        Ok::<_, Infallible>(lines)
    }));
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], body).into_response())
}

struct Page {
    script: Script,
    supplied: usize,
    executed: usize,
    outgoing: mpsc::Sender<(String, Charge)>,
    budget: Budget,
    _charge: Charge,
}

impl Page {
    fn describe(&mut self, event: Event) -> Value {
        match event {
            Event::Arrived(id) => json!({"event": "arrived", "id": id}),
            Event::Waiting(v1::Waiting { line, key, holder }) => {
                json!({"event": "waiting", "line": line, "key": key::text(&key), "holder": holder})
            }
            Event::Executed(executed) => {
                let statement = self.script.statement(self.executed).unwrap_or_default();
                self.executed += 1;
                let value = match statement.verb() {
                    v1::Verb::Set => Some(&statement.value),
                    _ => executed.value.as_ref(),
                };
                json!({
                    "event": "executed",
                    "line": executed.line,
                    "op": statement.verb().as_str_name(),
                    "key": key::text(&statement.key),
                    "value": value.map(|all| key::text(&all[..all.len().min(SHOWN_VALUE_BYTES)])),
                    "warning": executed.warning,
                })
            }
            Event::Ended(v1::Ended { error, line }) => {
                json!({"event": "ended", "error": error, "line": line})
            }
        }
    }
}

impl Terminal for Page {
    async fn statement(&mut self) -> Option<v1::Statement> {
        self.supplied += 1;
        self.script.statement(self.supplied - 1)
    }

    async fn report(&mut self, report: v1::ExplainResponse) -> bool {
        let events = report.events.into_iter().filter_map(|event| event.kind);
        let mut events = Vec::from_iter(events.map(|event| self.describe(event)));
        if let (Some(last), Some(explanation)) = (events.last_mut(), report.explanation) {
            last["explanation"] = json!(Explained::from(*explanation));
        }
        let lines = events.iter().map(|event| format!("{event}\n"));
        let (lines, mut charge) = (String::from_iter(lines), self.budget.charge());
        charge.set(lines.len());
        self.outgoing.send((lines, charge)).await.is_ok()
    }
}
