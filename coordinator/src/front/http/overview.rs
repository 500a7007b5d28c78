//! All that the dashboard shows around the entry maps, in one answer of bounded size.

use axum::{Json, extract::State, http::HeaderMap};
use serde_json::{Value, json};

use super::{guard, refusal::Reply};
use crate::{engine::LATENCY_BOUNDS, front::access::Role, runtime::Node};

/// The most open scripts, and the most locks, that are listed.
const LISTED: usize = 100;

pub async fn overview(State(node): State<Node>, headers: HeaderMap) -> Reply<Value> {
    let (cluster, access) = (node.cluster()?, &node.config.access);
    let role = guard::bearer(&node.config, &headers);
    let mut turn = cluster.turn();
    let (instances, (counters, _)) = (turn.members(), turn.counters());
    let (open_scripts, _, locked_keys) = turn.scripts.sizes();
    let (scripts, locks) = turn.scripts.excerpt(LISTED);
    let mut deadlocks = turn.scripts.deadlocks().deadlocks;
    let victims = turn.latest_victims();
    drop(turn);
    deadlocks.truncate(LISTED);
    Ok(Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "epoch": cluster.epoch,
        "uptime_ms": node.uptime().as_millis() as u64,
        "needs_token": !access.is_open(),
        "may_operate": access.permit(role, Role::Operator).is_ok(),
        "instances": instances,
        "victims": victims,
        "counters": {
            "reads": counters.reads,
            "writes": counters.writes,
            "hits": counters.hits,
            "misses": counters.misses,
            "latencies": counters.latencies,
            "latency_bounds_us": LATENCY_BOUNDS,
        },
        "scheduler": scripts.scheduler,
        "paused": scripts.paused,
        "scripts": scripts.scripts,
        "open_scripts": open_scripts,
        "locks": locks,
        "locked_keys": locked_keys,
        "deadlocks": deadlocks,
    })))
}
