//! The `Transfer` service.

use std::sync::Arc;

use futures_util::{FutureExt, StreamExt};
use redistinto_proto::v1::{self, transfer_server::SERVICE_NAME};
use tonic::{Status, body::Body, codegen::http::Request};

use super::framing::{Call, Inbox, Methods, Outgoing, Response, channel, decode, encode};
use crate::runtime::{Cluster, Node, stopped};

pub struct Transfer;

impl Methods for Transfer {
    const NAME: &'static str = SERVICE_NAME;

    fn call(method: &str, node: Node, request: Request<Body>) -> Option<Call> {
        let inbox = Inbox::of_client(request, &node);
        match method {
            "Backup" => Some(serve(node, inbox, backup).boxed()),
            "Restore" => Some(serve(node, inbox, restore).boxed()),
            _ => None,
        }
    }
}

struct Replies {
    cluster: Arc<Cluster>,
    outgoing: Outgoing,
}

impl Replies {
    /// It waits for the client to read, so a slow one slows only itself.
    async fn send(&self, message: impl prost::Message) -> Result<(), Status> {
        let (bytes, mut charge) = (encode(message), self.cluster.budget.charge());
        charge.set(bytes.len());
        let sent = self.outgoing.send(Ok((bytes, charge))).await;
        sent.map_err(|_| Status::cancelled(""))
    }
}

/// Runs a method until it ends, its client leaves or the term ends.
async fn serve<F>(
    node: Node,
    inbox: Inbox,
    run: fn(Inbox, Replies) -> F,
) -> Result<Response, Status>
where
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    let (cluster, (outgoing, response)) = (node.cluster()?, channel());
    let (term, caller) = (cluster.term.clone(), outgoing.clone());
    let work = run(inbox, Replies { cluster, outgoing });
    tokio::spawn(async move {
        let ended = tokio::select! {
            biased;
            () = term.cancelled() => Err(stopped().into()),
            ended = work => ended,
            () = caller.closed() => Ok(()),
        };
        if let Err(failure) = ended {
            let _ = caller.send(Err(failure)).await;
        }
    });
    Ok(response)
}

async fn backup(inbox: Inbox, replies: Replies) -> Result<(), Status> {
    let request: v1::BackupRequest = decode(inbox.only().await?.bytes)?;
    let mut backup = replies.cluster.begin_backup(request.allow_unsynced).await?;
    let mut first = v1::BackupPart::default();
    (first.time_ms, first.most_values) = (backup.time_ms, backup.values);
    replies.send(first).await?;
    while let Some(page) = backup.next_page().await? {
        let mut part = v1::BackupPart::default();
        (part.puts, part.values) = (page.puts, page.values);
        replies.send(part).await?;
    }
    // The client may begin another as soon as it has the last part.
    drop(backup);
    let mut last = v1::BackupPart::default();
    last.is_last = true;
    replies.send(last).await
}

async fn restore(mut inbox: Inbox, replies: Replies) -> Result<(), Status> {
    let mut begun = None;
    while let Some(message) = inbox.next().await.transpose()? {
        let request: v1::RestoreRequest = decode(message.bytes)?;
        let restore = match &mut begun {
            Some(restore) => restore,
            None => begun.insert(replies.cluster.begin_restore(request.merge).await?),
        };
        let response = restore.write(&request.puts).await?;
        drop((request.puts, message.charge));
        if request.is_last {
            restore.finish().await?;
            return replies.send(response).await;
        }
        replies.send(response).await?;
    }
    Ok(())
}
