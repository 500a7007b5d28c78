//! What the server tells of itself: COMMAND, CONFIG GET and INFO.

use std::fmt::Write;

use redistinto_proto::{v1, wire::Action};
use redistinto_store::glob;

use super::{
    replication,
    request::{Reply, Request, excerpt, is, other_subcommand, wrong_arity},
    spec::{ADMIN, READ, Spec, WRITE, find},
};
use crate::front::resp::{
    backend::{Backend, Statistics},
    codec::output::Output,
    replies::Shape,
    state::Profile,
};

/// The version of Redis that clients are told. Client-side caching asks for 7.4.
pub const REDIS_VERSION: &str = "7.4.0";

pub fn command(request: Request, profile: &Profile, table: &[Spec]) -> Reply {
    let resp3 = profile.resp3;
    let list = |specs: Vec<Option<&Spec>>| {
        Shape::fixed(resp3, |output| {
            output.array(specs.len());
            specs.into_iter().for_each(|spec| describe(output, spec));
        })
    };
    Ok(match request.arguments {
        [] => list(table.iter().map(Some).collect()),
        [word] if is(word, "info") => list(table.iter().map(Some).collect()),
        [word, wanted @ ..] if is(word, "info") && wanted.len() <= 1024 => {
            list(wanted.iter().map(|name| find(table, name)).collect())
        }
        [word] if is(word, "count") => {
            Shape::fixed(resp3, |output| output.integer(table.len() as i64))
        }
        [word] if is(word, "list") => Shape::fixed(resp3, |output| {
            output.array(table.len());
            output.bulks(table.iter().map(|spec| spec.name));
        }),
        [word, ..] if is(word, "docs") => Shape::fixed(resp3, |output| output.map(0)),
        [word, ..] => other_subcommand(word, "COMMAND", &["COUNT", "INFO [<name> ...]", "LIST"])?,
    })
}

fn describe(output: &mut Output, spec: Option<&Spec>) {
    let Some(spec) = spec else {
        return output.nil();
    };
    output.array(10);
    output.bulk(spec.name);
    output.integer(spec.arity);
    output.set(1);
    output.status(match spec.flags & (READ | WRITE | ADMIN) {
        0 => "fast",
        READ => "readonly",
        WRITE => "write",
        _ => "admin",
    });
    spec.keys
        .into_iter()
        .for_each(|position| output.integer(position));
    // Categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| output.set(0));
}

pub fn config(request: Request, profile: &mut Profile, backend: &Backend) -> Reply {
    let (words, config) = (request.arguments, backend.config());
    let patterns = match words {
        [word] if is(word, "get") => return Err(wrong_arity("config|get")),
        [word, patterns @ ..] if is(word, "get") => patterns,
        _ => return other_subcommand(words[0], "CONFIG", &["GET <pattern> ..."]),
    };
    let members = backend.statistics().members;
    let logs = || members.iter().filter_map(|member| member.sync_ms);
    let is_always = logs().max() == Some(0);
    let mut settings = vec![
        ("save", String::new()),
        ("appendonly", logs().next().map_or("no", |_| "yes").into()),
        (
            "appendfsync",
            if is_always { "always" } else { "everysec" }.into(),
        ),
        ("databases", "1".into()),
        ("timeout", "0".into()),
        ("maxclients", config.limits.max_connections.to_string()),
        ("maxmemory", capacity(&members).to_string()),
        ("proto-max-bulk-len", config.max_value_size.to_string()),
        ("entries", config.entries.to_string()),
        ("entry-size", config.entry_size.to_string()),
        ("distribution", config.distribution.to_string()),
        ("scheduler", config.scheduler.to_string()),
        ("min-copies", config.min_copies.to_string()),
        ("min-replicas-to-write", (config.min_copies - 1).to_string()),
        ("max-key-length", config.max_key_length.to_string()),
        ("max-value-size", config.max_value_size.to_string()),
    ];
    let patterns = patterns.iter().take(1024);
    let patterns = Vec::from_iter(patterns.map(|pattern| excerpt(pattern).to_ascii_lowercase()));
    let matches = |name: &str, pattern: &str| glob::matches(pattern.as_bytes(), name.as_bytes());
    settings.retain(|(name, _)| patterns.iter().any(|pattern| matches(name, pattern)));
    Ok(Shape::fixed(profile.resp3, |output| {
        output.map(settings.len());
        for (name, value) in settings {
            output.bulk(name);
            output.bulk(value);
        }
    }))
}

pub fn info(request: Request, profile: &mut Profile, backend: &Backend) -> Reply {
    let asks = |name| request.arguments.iter().any(|word| is(word, name));
    let all = request.arguments.is_empty() || asks("all") || asks("default") || asks("everything");
    let mut text = String::new();
    for (section, fields) in sections(backend.statistics()) {
        if all || asks(section) {
            let _ = write!(text, "# {section}\r\n");
            fields
                .iter()
                .for_each(|(name, value)| _ = write!(text, "{name}:{value}\r\n"));
            text.push_str("\r\n");
        }
    }
    if all || asks("keyspace") {
        return request.on_all(Action::Count, Shape::Info(text.into()));
    }
    let text = text.strip_suffix("\r\n").unwrap_or("");
    Ok(Shape::fixed(profile.resp3, |output| output.text(text)))
}

/// Replicas have the same values again, so totals leave them out.
fn primaries(members: &[v1::Member]) -> impl Iterator<Item = &v1::Instance> {
    let primaries = members.iter().filter(|it| it.is_primary());
    primaries.flat_map(|it| &it.instance)
}

/// The bytes in the entries of the shards that are up.
fn capacity(members: &[v1::Member]) -> u64 {
    let live = primaries(members).filter(|instance| instance.is_up());
    live.map(|live| live.entries * live.entry_size).sum()
}

type Section = (&'static str, Vec<(String, String)>);

fn sections(all: Statistics) -> Vec<Section> {
    macro_rules! section {
        ($title:literal: $($name:ident = $value:expr),*) => {
            ($title, vec![$((stringify!($name).into(), $value.to_string())),*])
        };
    }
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
    vec![
        section!("Server": redis_version = REDIS_VERSION, redis_mode = "standalone",
            redistinto_version = env!("CARGO_PKG_VERSION"), process_id = std::process::id(),
            uptime_in_seconds = all.uptime.as_secs()),
        section!("Clients": connected_clients = all.clients, blocked_clients = blocked,
            scripts = scripts, blocked_scripts = blocked, locks = locks),
        section!("Memory": used_memory = total(|usage| usage.bytes),
            maxmemory = capacity(&members)),
        section!("Persistence": loading = 0, rdb_changes_since_last_save = total(|usage| usage.undumped),
            rdb_last_bgsave_status = status(false), aof_enabled = u8::from(logs().count() > 0),
            aof_last_write_status = status(true),
            aof_current_size = logs().flat_map(|it| it.log_bytes).sum::<u64>(),
            log_unsynced_ms = logs().flat_map(|it| it.unsynced_ms).max().unwrap_or(0)),
        section!("Stats": total_connections_received = counters.sessions,
            total_commands_processed = counters.reads + counters.writes,
            keyspace_hits = counters.hits, keyspace_misses = counters.misses,
            evicted_keys = total(|usage| usage.replacements), expired_keys = total(|usage| usage.expirations),
            compaction_rounds = counters.compaction_rounds, read_cache_hits = cache.hits,
            read_cache_misses = cache.misses, read_cache_roll_overs = cache.roll_overs),
        ("Replication", replication),
        section!("Cluster": cluster_enabled = 0, instances_up = up, instances_down = instances.len() as u64 - up),
    ]
}
