//! The instances' streams.

use std::{sync::Arc, time::Instant};

use futures_util::{StreamExt, stream};
use redistinto_proto::{
    Code, Error,
    link::{
        Beat, FromInstance, Hello, ToInstance, Welcome, from_instance, link_server::Link,
        to_instance,
    },
};
use tokio::time::sleep;
use tonic::{Request, Response, Streaming};

use super::{Caller, Replies, Reply, first};
use crate::{
    cluster::{Cluster, stopped},
    core::{Departure, Rival, TICK},
    server::Node,
};

/// How many heartbeats fit in the failure time-out, at the least.
const BEATS_PER_TIMEOUT: u64 = 6;
const MAX_BEAT_INTERVAL_MS: u64 = 500;

#[tonic::async_trait]
impl Link for Node {
    type AttachStream = Replies<ToInstance>;
    type HeartbeatStream = Replies<Beat>;

    async fn attach(&self, request: Request<Streaming<FromInstance>>) -> Reply<Self::AttachStream> {
        let cluster = self.cluster()?;
        let address = request
            .extensions()
            .get::<Caller>()
            .map(|caller| caller.address.to_string());
        let mut incoming = request.into_inner();
        let Some(from_instance::Kind::Hello(hello)) = first(&mut incoming, &cluster).await?.kind
        else {
            return Err(Code::Syntax.error("an instance opens with hello").into());
        };
        if hello.cluster == cluster.id
            && hello.epoch > cluster.epoch
            && !cluster.config.etcd.is_empty()
        {
            return Err(stopped().into());
        }
        let ended = cluster.term.child_token();
        let attachment = cluster
            .during_term(attach(&cluster, &hello, address, ended.clone()))
            .await?;
        let identity = cluster.identity();
        let welcome = to_instance::Kind::Welcome(Welcome {
            entries: cluster.config.entries,
            entry_size: cluster.config.entry_size,
            attachment,
            cluster: cluster.id,
            beat_interval_ms: (identity.failure_timeout_ms / BEATS_PER_TIMEOUT)
                .min(MAX_BEAT_INTERVAL_MS),
            identity: Some(identity),
        });
        let receiving = cluster.clone();
        tokio::spawn(async move {
            let departure = ended
                .run_until_cancelled(receive(&receiving, attachment, incoming))
                .await;
            receiving.core().detach(attachment, departure);
        });
        let messages =
            stream::poll_fn(move |cx| cluster.core().poll_message(attachment, cx.waker()));
        let messages = stream::iter([welcome]).chain(messages);
        Ok(Response::new(Box::pin(
            messages.map(|kind| Ok(ToInstance { kind: Some(kind) })),
        )))
    }

    async fn heartbeat(&self, request: Request<Streaming<Beat>>) -> Reply<Self::HeartbeatStream> {
        let cluster = self.cluster()?;
        let ended = cluster.term.child_token();
        let echoes = stream::unfold((request.into_inner(), ended), move |(mut beats, ended)| {
            let cluster = cluster.clone();
            async move {
                let beat = ended.run_until_cancelled(beats.message()).await?.ok()??;
                let mut core = cluster.core();
                let ended = core
                    .beat(beat.attachment)
                    .filter(|_| core.is_leading(Instant::now()))?;
                Some((Ok(beat), (beats, ended)))
            }
        });
        Ok(Response::new(Box::pin(echoes)))
    }
}

/// If another process has the name or the mount point, waits to see whether that one is still alive.
async fn attach(
    cluster: &Arc<Cluster>,
    hello: &Hello,
    address: Option<String>,
    ended: tokio_util::sync::CancellationToken,
) -> Result<u64, Error> {
    let mut heard_before = None;
    loop {
        {
            let mut core = cluster.core();
            match core.rival(hello) {
                // One beat may have been on its way when the rival died.
                Some(Rival { beats, .. }) if beats <= *heard_before.get_or_insert(beats) + 1 => {}
                Some(rival) if rival.has_the_name => {
                    return Err(Code::Busy.error(format!(
                        "the name {:?} is already in use by a running instance; give another --name",
                        hello.name
                    )));
                }
                _ => return core.attach(hello, address, ended),
            }
        }
        sleep(TICK).await;
    }
}

/// Passes an instance's messages to the core. Gives why they ended.
async fn receive(
    cluster: &Cluster,
    attachment: u64,
    mut incoming: Streaming<FromInstance>,
) -> Departure {
    loop {
        let kind = match incoming.message().await {
            Ok(Some(message)) => message.kind,
            Ok(None) => return Departure::Left,
            Err(_) => return Departure::Lost("its connection was lost".into()),
        };
        let mut core = cluster.core();
        match kind {
            Some(from_instance::Kind::Answers(answers)) => {
                if let Err(error) = core.answered(attachment, answers) {
                    return Departure::Lost(error.message);
                }
            }
            Some(from_instance::Kind::NeedsCompaction(_)) => core.needs_compaction(attachment),
            Some(from_instance::Kind::Compacted(compaction)) => {
                core.compacted(attachment, compaction)
            }
            Some(from_instance::Kind::Hello(_)) | None => {}
        }
    }
}
