//! What Redis clients are told of replicas. To them the cluster is one primary, so an instance's
//! name stands in for a replica's address, and the count of writes for an offset.

use std::time::Duration;

use redistinto_proto::v1;

use super::request::{Reply, Request, integer};
use crate::front::resp::{
    backend::{Backend, Statistics},
    profile::Profile,
    replies::{Refusal, Shape},
    state::ClientState,
};

fn running_replicas(members: &[v1::Member]) -> impl Iterator<Item = &v1::Member> {
    members.iter().filter(|it| !it.is_primary() && it.is_up())
}

/// A replica in sync has every write, and another counts as having none.
fn offset(replica: &v1::Member, all: &Statistics) -> u64 {
    all.counters.writes * u64::from(replica.in_sync)
}

pub fn role(_: Request, profile: &mut Profile, backend: &Backend) -> Reply {
    let all = backend.statistics();
    Ok(Shape::fixed(profile.resp3, |output| {
        output.array(3);
        output.bulk("master");
        output.integer(all.counters.writes as i64);
        output.array(running_replicas(&all.members).count());
        for replica in running_replicas(&all.members) {
            output.array(3);
            output.bulks([replica.name(), "0", &offset(replica, &all).to_string()]);
        }
    }))
}

/// The fields of INFO's section.
pub fn fields(all: &Statistics) -> Vec<(String, String)> {
    let plain = |name: &str| name.replace([',', '=', ':'], "_");
    let replicas = running_replicas(&all.members).enumerate().map(|(number, replica)| {
        let (name, shard, lag) = (plain(replica.name()), plain(&replica.shard), replica.lag_ms.unwrap_or(0));
        let (state, offset) = (if replica.in_sync { "online" } else { "send_bulk" }, offset(replica, all));
        let in_sync = u8::from(replica.in_sync);
        let text = format!(
            "ip={name},port=0,state={state},offset={offset},lag={},lag_ms={lag},shard={shard},in_sync={in_sync}",
            lag / 1000
        );
        (format!("slave{number}"), text)
    });
    let replicas = Vec::from_iter(replicas);
    let mut fields = vec![
        ("role".into(), "master".into()),
        ("connected_slaves".into(), replicas.len().to_string()),
    ];
    fields.extend(replicas);
    fields.push(("master_repl_offset".into(), all.counters.writes.to_string()));
    fields.push(("failovers".into(), all.counters.failovers.to_string()));
    fields
}

/// How many replicas WAIT asks for, and for how long, if not for ever.
fn wanted(words: &[&[u8]]) -> Result<(i64, Option<Duration>), Refusal> {
    let replicas = integer(words[0])?;
    let millis = integer(words[1]).map_err(|_| "ERR timeout is not an integer or out of range")?;
    let millis = u64::try_from(millis).map_err(|_| "ERR timeout is negative")?;
    Ok((
        replicas,
        (millis > 0).then(|| Duration::from_millis(millis)),
    ))
}

/// WAIT in a transaction, where it does not wait.
pub fn count(request: Request, _: &mut Profile, backend: &Backend) -> Reply {
    wanted(request.arguments)?;
    Ok(Shape::fixed(false, |output| {
        output.integer(backend.replicas_in_sync() as i64)
    }))
}

/// Every write that is answered is on all replicas in sync, so it waits only for more of those.
pub fn wait(state: &mut ClientState, words: &[&[u8]]) -> bool {
    if state.replies.owed() > 0 {
        return false;
    }
    let reply = match wanted(words) {
        Err(refusal) => Shape::error(&refusal),
        Ok((replicas, timeout)) => {
            let (now, found) = (
                state.backend.uptime(),
                state.backend.replicas_in_sync() as i64,
            );
            let end = timeout.map_or(Duration::MAX, |timeout| now.saturating_add(timeout));
            if found < replicas && now < *state.waits_until.get_or_insert(end) {
                state.backend.wake_soon();
                return false;
            }
            Shape::fixed(false, |output| output.integer(found))
        }
    };
    state.waits_until = None;
    state.replies.expect(reply);
    true
}
