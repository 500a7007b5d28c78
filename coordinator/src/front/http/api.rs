//! The routes that are an `admin` command each, and answer as it does under `--json`.

use axum::{
    Json,
    extract::{
        Query, State,
        rejection::{JsonRejection, QueryRejection},
    },
};
use redistinto_client::script::Explained;
use redistinto_proto::{key, v1};
use serde::{Deserialize, Serialize};

use super::refusal::Reply;
use crate::{
    model::ScriptId,
    runtime::{Cluster, Node},
};

const MAX_LISTED_VALUES: u32 = 4096;
const MAX_PREVIEW_BYTES: u32 = 256;
/// The most that is shown of a value, so that a large one cannot swamp the page.
pub const SHOWN_VALUE_BYTES: usize = 16 << 10;

type Parameters<T> = Result<Query<T>, QueryRejection>;
pub type Body<T> = Result<Json<T>, JsonRejection>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Range {
    instance: String,
    from: u64,
    to: Option<u64>,
    limit: Option<u32>,
    slices: u32,
    preview: u32,
}

#[derive(Deserialize)]
pub struct Key {
    key: String,
}

impl Key {
    /// JSON shows a byte that is not UTF-8 as `\xNN`, and that form names its key here too, if that
    /// key is in use and the one that is spelled so is not.
    fn bytes(self, cluster: &Cluster) -> Vec<u8> {
        let turn = cluster.turn();
        let is_known =
            |key: &[u8]| turn.is_placed(key) || turn.scripts.lock_status(key).holder.is_some();
        key::from_text(&self.key)
            .filter(|binary| is_known(binary) && !is_known(self.key.as_bytes()))
            .unwrap_or_else(|| self.key.into())
    }
}

#[derive(Deserialize)]
pub struct Id {
    id: u64,
}

#[derive(Serialize)]
pub struct KeyReport {
    #[serde(flatten)]
    status: v1::KeyStatus,
    /// Of the whole value.
    size: Option<usize>,
}

pub async fn map(State(node): State<Node>, range: Parameters<Range>) -> Reply<v1::ClusterMap> {
    let (Query(range), cluster) = (range?, node.cluster()?);
    let request = v1::MapRequest {
        instance: range.instance,
        from_entry: range.from,
        to_entry: range.to,
        limit: range.limit.map(|limit| limit.min(MAX_LISTED_VALUES)),
        slices: range.slices,
        preview: range.preview.min(MAX_PREVIEW_BYTES),
    };
    Ok(Json(cluster.during_term(cluster.map(request)).await?))
}

pub async fn key(State(node): State<Node>, named: Parameters<Key>) -> Reply<KeyReport> {
    let (Query(key), cluster) = (named?, node.cluster()?);
    let key = key.bytes(&cluster);
    let mut status = cluster.during_term(cluster.status(&key)).await?;
    let size = status.value.as_ref().map(|value| value.len());
    if let Some(value) = &mut status.value {
        value.truncate(SHOWN_VALUE_BYTES);
    }
    Ok(Json(KeyReport { status, size }))
}

pub async fn compact(State(node): State<Node>) -> Reply<v1::CompactReport> {
    let cluster = node.cluster()?;
    Ok(Json(cluster.during_term(cluster.compact()).await?))
}

pub async fn dump(State(node): State<Node>) -> Reply<v1::DumpReport> {
    let cluster = node.cluster()?;
    Ok(Json(cluster.during_term(cluster.dump()).await?))
}

pub async fn pause(State(node): State<Node>) -> Reply<v1::Paused> {
    Ok(Json(node.cluster()?.set_paused(true)))
}

pub async fn resume(State(node): State<Node>) -> Reply<v1::Paused> {
    Ok(Json(node.cluster()?.set_paused(false)))
}

pub async fn step(State(node): State<Node>) -> Reply<Explained> {
    let cluster = node.cluster()?;
    Ok(Json(cluster.during_term(cluster.step()).await?.into()))
}

pub async fn block(State(node): State<Node>, named: Body<Key>) -> Reply<v1::LockStatus> {
    let (Json(key), cluster) = (named?, node.cluster()?);
    Ok(Json(cluster.set_blocked(&key.bytes(&cluster), true).await?))
}

pub async fn unblock(State(node): State<Node>, named: Body<Key>) -> Reply<v1::LockStatus> {
    let (Json(key), cluster) = (named?, node.cluster()?);
    Ok(Json(
        cluster.set_blocked(&key.bytes(&cluster), false).await?,
    ))
}

pub async fn kill(State(node): State<Node>, named: Body<Id>) -> Reply<v1::ScriptInfo> {
    let Json(Id { id }) = named?;
    Ok(Json(node.cluster()?.turn().scripts.kill(ScriptId(id))?))
}
