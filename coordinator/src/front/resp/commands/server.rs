//! What the server tells of its commands and settings: COMMAND and CONFIG GET.

use redistinto_store::{Database, glob};

use super::{
    info::{eviction_policy, memory, of_instances},
    request::{Reply, Request, excerpt, is, other_subcommand, wrong_arity},
    spec::{ADMIN, READ, Spec, WRITE, find},
};
use crate::front::resp::{
    backend::Backend, codec::output::Output, profile::Profile, replies::Shape, slow_log,
};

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
        ("databases", Database::COUNT.to_string()),
        ("port", backend.shared.port.to_string()),
        ("cluster-enabled", "no".into()),
        ("notify-keyspace-events", String::new()),
        ("maxmemory-policy", eviction_policy(&members).into()),
        (
            "slowlog-log-slower-than",
            slow_log::THRESHOLD.as_micros().to_string(),
        ),
        ("slowlog-max-len", slow_log::LENGTH.to_string()),
        (
            "lua-time-limit",
            config.lua_time_limit.as_millis().to_string(),
        ),
        ("lua-memory-limit", config.lua_memory_limit.to_string()),
        ("timeout", "0".into()),
        ("maxclients", config.limits.max_connections.to_string()),
        ("maxmemory", memory(&members).1.to_string()),
        (
            "preset",
            config.preset.map_or(String::new(), |it| it.to_string()),
        ),
        ("max-memory", config.max_memory.unwrap_or(0).to_string()),
        (
            "replace",
            of_instances(&members, |it| it.replace.as_deref()),
        ),
        (
            "replacement",
            of_instances(&members, |it| it.instance.as_ref()?.replacement.as_deref()),
        ),
        (
            "persistence",
            of_instances(&members, |it| it.persistence.as_deref()),
        ),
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
