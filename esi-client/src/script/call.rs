//! One `Scripts.Run` call, as whole scripts and prompts both use it.

use std::vec;

use std::sync::Arc;

use redistinto_proto::{
    Code, Error,
    dial::Connection,
    message,
    v1::{
        self, explanations_client::ExplanationsClient, script_event::Kind,
        scripts_client::ScriptsClient,
    },
};
use tokio::sync::mpsc;
use tokio_stream::{StreamExt, wrappers::UnboundedReceiverStream};
use tonic::{Status, Streaming};

use super::explained::Explained;
use crate::{
    cache::Cache,
    link::{self, Link},
};

const MAX_NAME_BYTES: usize = 255;

#[derive(Debug)]
enum Responses {
    Plain(Streaming<v1::RunResponse>),
    Explained(Streaming<v1::ExplainResponse>),
}

impl Responses {
    async fn open(
        connection: Connection,
        requests: UnboundedReceiverStream<v1::RunRequest>,
        series: Option<u64>,
    ) -> Result<Self, Error> {
        let Some(id) = series else {
            let mut scripts =
                ScriptsClient::new(connection).max_decoding_message_size(link::MAX_REPLY);
            return Ok(Self::Plain(scripts.run(requests).await?.into_inner()));
        };
        let requests = requests.map(move |v1::RunRequest { open, statements }| {
            let series = open.as_ref().map(|_| message!(v1::Series { id }));
            message!(v1::ExplainRequest {
                open,
                statements,
                series
            })
        });
        let mut explanations =
            ExplanationsClient::new(connection).max_decoding_message_size(link::MAX_REPLY);
        match explanations.run(requests).await {
            Err(status) if status.code() == tonic::Code::Unimplemented => Err(Code::Syntax
                .error("the coordinator is of a release that explains nothing; upgrade it")),
            responses => Ok(Self::Explained(responses?.into_inner())),
        }
    }

    async fn next(&mut self) -> Result<Option<v1::ExplainResponse>, Status> {
        match self {
            Self::Explained(responses) => responses.message().await,
            Self::Plain(responses) => Ok((responses.message().await?)
                .map(|v1::RunResponse { events }| message!(v1::ExplainResponse { events }))),
        }
    }
}

#[derive(Debug)]
pub(super) struct Call {
    pub id: u64,
    /// Bounded by the script window, which the callers keep to.
    requests: Option<mpsc::UnboundedSender<v1::RunRequest>>,
    responses: Responses,
    events: vec::IntoIter<v1::ScriptEvent>,
    /// Of the last of `events`.
    explanation: Option<Box<v1::Explanation>>,
    max_request_size: u64,
    cache: Option<Arc<Cache>>,
}

impl Call {
    /// Announces a script, and returns once it has arrived. One that is in a `series` is explained.
    pub async fn open(
        link: &Link,
        name: &str,
        statements: Option<u64>,
        series: Option<u64>,
    ) -> Result<Self, Error> {
        let fits = |end: &usize| name.is_char_boundary(*end);
        let end = (0..=MAX_NAME_BYTES).rev().find(fits).unwrap_or(0);
        let open = &v1::Open {
            name: name[..end].into(),
            statements,
        };
        link.repeat(|leader| async move {
            let (requests, outgoing) = mpsc::unbounded_channel();
            let _ = requests.send(v1::RunRequest {
                open: Some(open.clone()),
                statements: Vec::new(),
            });
            let outgoing = UnboundedReceiverStream::new(outgoing);
            let responses = Responses::open(leader.connection, outgoing, series).await?;
            let mut call = Self {
                id: 0,
                requests: Some(requests),
                responses,
                explanation: None,
                events: Vec::new().into_iter(),
                max_request_size: leader.identity.max_request_size,
                cache: link.cache.clone(),
            };
            call.id = match call.next(false).await? {
                Kind::Arrived(id) => id,
                Kind::Ended(v1::Ended { error: Some(e), .. }) => return Err(e.into()),
                _ => return Err(link::unexpected("a script's arrival")),
            };
            Ok(call)
        })
        .await
    }

    /// Refuses a statement that the coordinator could not even receive.
    pub fn check_size(&self, statement: &v1::Statement) -> Result<(), Error> {
        link::check_size(size(statement) + link::FRAMING, self.max_request_size)
    }

    /// How much to put in one message, given how much the caller would like to.
    pub fn batch_bytes(&self, wanted: usize) -> usize {
        wanted.min(self.max_request_size as usize)
    }

    /// A broken call shows in [`Self::next`], along with its cause.
    pub fn send(&self, statements: Vec<v1::Statement>) {
        if let Some(requests) = &self.requests {
            let _ = requests.send(v1::RunRequest {
                open: None,
                statements,
            });
        }
    }

    pub fn finish_sending(&mut self) {
        self.requests = None;
    }

    /// That of the event which [`Self::next`] has just given.
    pub fn take_explanation(&mut self) -> Option<Explained> {
        let explanation = self.explanation.take_if(|_| self.events.len() == 0)?;
        Some((*explanation).into())
    }

    /// The next event. `writing` tells whether a write has been sent and not yet answered.
    pub async fn next(&mut self, writing: bool) -> Result<Kind, Error> {
        loop {
            if let Some(kind) = self.events.find_map(|event| event.kind) {
                return Ok(kind);
            }
            let message = self.responses.next().await;
            // A script's writes are the client's own, but their invalidations take another stream.
            self.cache.iter().for_each(|cache| cache.doubt());
            let error = match message {
                Ok(Some(response)) => {
                    self.events = response.events.into_iter();
                    self.explanation = response.explanation;
                    continue;
                }
                Ok(None) => link::closed(),
                Err(status) => status.into(),
            };
            if error.code != Code::Unreachable {
                return Err(error);
            }
            let error = (error.code).error(format!("{}; its locks are gone", error.message));
            return Err(link::cut_off(error, writing));
        }
    }
}

/// What a statement counts for in the script window.
pub(super) fn size(statement: &v1::Statement) -> usize {
    statement.key.len() + statement.value.len()
}
