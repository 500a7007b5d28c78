//! INFO. Its figures are the whole cluster's.

use std::{collections::BTreeSet, fmt::Write, sync::atomic::Ordering::Relaxed};

use redistinto_proto::{v1, wire::Action};
use redistinto_store::Database;

use super::{
    replication,
    request::{Reply, Request, is},
};
use crate::front::resp::{
    backend::Backend,
    codec::output::REDIS_VERSION,
    profile::Profile,
    replies::{KEYSPACE, Shape},
};

pub fn info(request: Request, profile: &mut Profile, backend: &Backend) -> Reply {
    let asks = |name| request.arguments.iter().any(|word| is(word, name));
    let all = request.arguments.is_empty() || asks("all") || asks("default") || asks("everything");
    let mut text = String::new();
    for (section, fields) in sections(backend) {
        if all || asks(section) {
            let _ = write!(text, "# {section}\r\n");
            fields
                .iter()
                .for_each(|(name, value)| _ = write!(text, "{name}:{value}\r\n"));
            text.push_str("\r\n");
        }
    }
    if all || asks("keyspace") {
        for (database, pick) in Database::all().flat_map(|it| KEYSPACE.map(|pick| (it, pick))) {
            request.batch.database = database;
            request.batch.push_on_all(Action::Count).pick = pick;
        }
        return Ok(Shape::Info(text.into()));
    }
    let text = text.strip_suffix("\r\n").unwrap_or("");
    Ok(Shape::fixed(profile.resp3, |output| output.text(text)))
}

/// Replicas have the same values again, so totals leave them out.
fn primaries(members: &[v1::Member]) -> impl Iterator<Item = &v1::Instance> {
    let primaries = members.iter().filter(|it| it.is_primary());
    primaries.flat_map(|it| &it.instance)
}

/// The bytes that are in use, and their bound: `--max-memory` and all that counts against it, or
/// else the entries and the values in them.
pub fn memory(members: &[v1::Member]) -> (u64, u64) {
    let (mut used, mut bound) = (0, 0);
    for member in members.iter().filter(|it| it.is_primary()) {
        let Some(instance) = &member.instance else {
            continue;
        };
        used += match member.max_memory {
            Some(_) => member.memory,
            None => instance.usage.map_or(0, |usage| usage.bytes),
        };
        if instance.is_up() {
            bound += (member.max_memory).unwrap_or(instance.entries * instance.entry_size);
        }
    }
    (used, bound)
}

/// What the instances have for a setting of their own, each different value once.
pub fn of_instances(members: &[v1::Member], setting: fn(&v1::Member) -> Option<&str>) -> String {
    let values = BTreeSet::from_iter(members.iter().filter_map(setting));
    Vec::from_iter(values).join(" ")
}

/// The nearest of Redis's names.
pub fn eviction_policy(members: &[v1::Member]) -> &'static str {
    match primaries(members).find_map(|it| it.replacement.as_deref()) {
        _ if of_instances(members, |it| it.replace.as_deref()) == "none" => "noeviction",
        Some("lru") => "allkeys-lru",
        Some("s3fifo") => "allkeys-lfu",
        Some("ttl") => "volatile-ttl",
        _ => "allkeys-random",
    }
}

/// A size as Redis shows it.
fn human(bytes: u64) -> String {
    match bytes.max(1).ilog(1024).min(4) {
        0 => format!("{bytes}B"),
        power => format!(
            "{:.2}{}",
            bytes as f64 / 1024f64.powi(power as i32),
            ["K", "M", "G", "T"][power as usize - 1]
        ),
    }
}

type Section = (&'static str, Vec<(String, String)>);

fn sections(backend: &Backend) -> Vec<Section> {
    macro_rules! section {
        ($title:literal: $($name:ident = $value:expr),*) => {
            ($title, vec![$((stringify!($name).into(), $value.to_string())),*])
        };
    }
    let (all, shared, config) = (backend.statistics(), &backend.shared, backend.config());
    let replication = replication::fields(&all);
    let (counters, cache, members) = (all.counters, all.cache, all.members);
    let instances = Vec::from_iter(members.iter().flat_map(|it| &it.instance));
    let logs = || members.iter().filter(|it| it.log_bytes.is_some());
    let status = |is_log: bool| {
        let mut failing = members.iter().filter(|it| it.failure.is_some());
        match failing.any(|it| it.log_bytes.is_some() == is_log) {
            true => "err",
            false => "ok",
        }
    };
    let (scripts, blocked, locks) = all.scripts;
    let up = instances.iter().filter(|instance| instance.is_up()).count() as u64;
    let total = |figure: fn(v1::Usage) -> u64| -> u64 {
        let usages = primaries(&members).filter_map(|instance| instance.usage);
        usages.map(figure).sum()
    };
    let ((clients, accepted), (lua_scripts, lua_bytes)) =
        (shared.clients.counts(), shared.scripts.lock().size());
    let (used, limit) = memory(&members);
    let save_status = if shared.has_failed_to_save.load(Relaxed) {
        "err"
    } else {
        status(false)
    };
    vec![
        section!("Server": redis_version = REDIS_VERSION, redis_mode = "standalone",
            redistinto_version = env!("CARGO_PKG_VERSION"), os = std::env::consts::OS,
            arch_bits = usize::BITS, process_id = std::process::id(), run_id = backend.run_id(),
            tcp_port = shared.port, server_time_usec = backend.now.unix_millis * 1000,
            uptime_in_seconds = all.uptime.as_secs(), uptime_in_days = all.uptime.as_secs() / 86_400),
        section!("Clients": connected_clients = clients, maxclients = config.limits.max_connections,
            blocked_clients = blocked, scripts = scripts, blocked_scripts = blocked, locks = locks),
        section!("Memory": used_memory = used, used_memory_human = human(used),
            used_memory_dataset = total(|usage| usage.bytes), used_memory_scripts = lua_bytes,
            number_of_cached_scripts = lua_scripts, maxmemory = limit, maxmemory_human = human(limit),
            maxmemory_policy = eviction_policy(&members)),
        section!("Persistence": loading = 0, rdb_changes_since_last_save = total(|usage| usage.undumped),
            rdb_bgsave_in_progress = u8::from(shared.is_saving.load(Relaxed)),
            rdb_last_save_time = all.saved_at / 1000, rdb_last_bgsave_status = save_status,
            aof_enabled = u8::from(logs().count() > 0),
            aof_last_write_status = status(true),
            aof_current_size = logs().flat_map(|it| it.log_bytes).sum::<u64>(),
            log_unsynced_ms = logs().flat_map(|it| it.unsynced_ms).max().unwrap_or(0)),
        section!("Stats": total_connections_received = accepted,
            total_commands_processed = shared.commands.load(Relaxed),
            instantaneous_ops_per_sec = shared.rate(all.uptime),
            total_error_replies = counters.errors.values().sum::<u64>(), pubsub_channels = 0,
            keyspace_hits = counters.hits, keyspace_misses = counters.misses,
            evicted_keys = total(|usage| usage.replacements), expired_keys = total(|usage| usage.expirations),
            compaction_rounds = counters.compaction_rounds, read_cache_hits = cache.hits,
            read_cache_misses = cache.misses, read_cache_roll_overs = cache.roll_overs),
        ("Replication", replication),
        section!("Cluster": cluster_enabled = 0, instances_up = up, instances_down = instances.len() as u64 - up),
    ]
}
