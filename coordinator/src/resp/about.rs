//! What the server tells of itself: COMMAND, CONFIG GET and INFO.

use std::fmt::Write;

use wildmatch::WildMatch;

use super::{
    names::{self, Class, SPECS, Spec, excerpt, wrong_arity},
    output::Output,
    replies::{Refusal, Shape},
    translation::is,
};
use crate::{Config, cluster::Cluster, server::Node};

/// The version of Redis that clients are told. Client-side caching asks for 7.4.
pub const REDIS_VERSION: &str = "7.4.0";

pub fn unknown_subcommand(word: &[u8], command: &str) -> Refusal {
    format!(
        "ERR unknown subcommand '{}'. Try {command} HELP.",
        excerpt(word)
    )
    .into()
}

pub fn command(words: &[&[u8]], resp3: bool) -> Result<Shape, Refusal> {
    let list = |specs: Vec<Option<&Spec>>| {
        Shape::fixed(resp3, |output| {
            output.array(specs.len());
            specs.into_iter().for_each(|spec| describe(output, spec));
        })
    };
    Ok(match words {
        [] => list(SPECS.iter().map(Some).collect()),
        [word] if is(word, "info") => list(SPECS.iter().map(Some).collect()),
        [word, wanted @ ..] if is(word, "info") && wanted.len() <= 1024 => {
            list(wanted.iter().map(|name| names::find(name)).collect())
        }
        [word] if is(word, "count") => {
            Shape::fixed(resp3, |output| output.integer(SPECS.len() as i64))
        }
        [word] if is(word, "list") => Shape::fixed(resp3, |output| {
            output.array(SPECS.len());
            SPECS.iter().for_each(|spec| output.bulk(spec.text));
        }),
        [word, ..] if is(word, "docs") => Shape::fixed(resp3, |output| output.map(0)),
        [word, ..] => return Err(unknown_subcommand(word, "COMMAND")),
    })
}

fn describe(output: &mut Output, spec: Option<&Spec>) {
    let Some(spec) = spec else {
        return output.nil();
    };
    output.array(10);
    output.bulk(spec.text);
    output.integer(spec.arity);
    output.set(1);
    output.status(match spec.class {
        Class::Read => "readonly",
        Class::Write => "write",
        Class::Operator => "admin",
        Class::Connection => "fast",
    });
    spec.keys
        .into_iter()
        .for_each(|position| output.integer(position));
    // Categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| output.set(0));
}

pub fn config(words: &[&[u8]], config: &Config, resp3: bool) -> Result<Shape, Refusal> {
    let patterns = match words {
        [word] if is(word, "get") => return Err(wrong_arity("config|get")),
        [word, patterns @ ..] if is(word, "get") => patterns,
        _ => return Err(unknown_subcommand(words[0], "CONFIG")),
    };
    let mut settings = vec![
        ("save", String::new()),
        ("appendonly", "no".into()),
        ("databases", "1".into()),
        ("timeout", "0".into()),
        ("maxclients", config.limits.max_connections.to_string()),
        (
            "maxmemory",
            (config.entries * config.entry_size).to_string(),
        ),
        ("proto-max-bulk-len", config.max_value_size.to_string()),
        ("entries", config.entries.to_string()),
        ("entry-size", config.entry_size.to_string()),
        ("distribution", config.distribution.to_string()),
        ("scheduler", config.scheduler.to_string()),
        ("max-key-length", config.max_key_length.to_string()),
        ("max-value-size", config.max_value_size.to_string()),
    ];
    let matches = |name, pattern| WildMatch::new_case_insensitive(&excerpt(pattern)).matches(name);
    settings.retain(|(name, _)| {
        patterns
            .iter()
            .take(1024)
            .any(|pattern| matches(name, pattern))
    });
    Ok(Shape::fixed(resp3, |output| {
        output.map(settings.len());
        for (name, value) in settings {
            output.bulk(name);
            output.bulk(value);
        }
    }))
}

/// The wanted sections but the keyspace, each with a blank line after it, and whether the keyspace
/// is wanted too.
pub fn info(words: &[&[u8]], node: &Node, cluster: &Cluster) -> (String, bool) {
    let is_wanted = |section| {
        let names = [section, "all", "default", "everything"];
        words.is_empty()
            || words
                .iter()
                .any(|word| names.iter().any(|name| is(word, name)))
    };
    let mut text = String::new();
    for (section, fields) in sections(node, cluster) {
        if is_wanted(section) {
            let _ = write!(text, "# {section}\r\n");
            fields
                .iter()
                .for_each(|(name, value)| _ = write!(text, "{name}:{value}\r\n"));
            text.push_str("\r\n");
        }
    }
    (text, is_wanted("keyspace"))
}

type Section = (&'static str, Vec<(&'static str, String)>);

fn sections(node: &Node, cluster: &Cluster) -> Vec<Section> {
    macro_rules! section {
        ($title:literal: $($name:ident = $value:expr),*) => {
            ($title, vec![$((stringify!($name), $value.to_string())),*])
        };
    }
    let core = cluster.core();
    let ((counters, cache), instances) = (core.counters(), core.instances());
    let (scripts, blocked, locks) = core.scripts.sizes();
    let up = instances
        .iter()
        .filter(|instance| instance.state == "up")
        .count() as u64;
    let total = |figure: fn(redistinto_proto::v1::Usage) -> u64| -> u64 {
        instances
            .iter()
            .filter_map(|instance| instance.usage)
            .map(figure)
            .sum()
    };
    vec![
        section!("Server": redis_version = REDIS_VERSION, redis_mode = "standalone",
            redistinto_version = env!("CARGO_PKG_VERSION"), process_id = std::process::id(),
            uptime_in_seconds = node.started.elapsed().as_secs()),
        section!("Clients": connected_clients = core.sizes().1, scripts = scripts,
            blocked_scripts = blocked, locks = locks),
        section!("Memory": used_memory = total(|usage| usage.bytes),
            maxmemory = up * node.config.entries * node.config.entry_size),
        section!("Persistence": loading = 0, rdb_changes_since_last_save = total(|usage| usage.undumped)),
        section!("Stats": total_commands_processed = counters.reads + counters.writes,
            keyspace_hits = counters.hits, keyspace_misses = counters.misses,
            evicted_keys = total(|usage| usage.replacements), expired_keys = total(|usage| usage.expirations),
            compaction_rounds = counters.compaction_rounds, read_cache_hits = cache.hits,
            read_cache_misses = cache.misses, read_cache_roll_overs = cache.roll_overs),
        section!("Replication": role = "master", connected_slaves = 0),
        section!("Cluster": cluster_enabled = 0, instances_up = up, instances_down = instances.len() as u64 - up),
    ]
}
