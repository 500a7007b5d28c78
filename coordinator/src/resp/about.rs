//! What the server tells of itself: COMMAND, CONFIG GET and INFO.

use std::fmt::Write;

use redistinto_proto::v1;
use redistinto_store::glob;

use super::{
    names::{self, Class, SPECS, Spec, excerpt, wrong_arity},
    output::Output,
    replies::{Refusal, Shape},
    translation::is,
};
use crate::{cluster::Cluster, server::Node};

/// The version of Redis that clients are told. Client-side caching asks for 7.4.
pub const REDIS_VERSION: &str = "7.4.0";

/// The answer to any other subcommand than those that are `served`.
pub fn other_subcommand(word: &[u8], command: &str, served: &[&str]) -> Result<Shape, Refusal> {
    if !is(word, "help") {
        let word = excerpt(word);
        return Err(format!("ERR unknown subcommand '{word}'. Try {command} HELP.").into());
    }
    Ok(Shape::fixed(false, |output| {
        output.array(served.len());
        for usage in served {
            output.status(&format!("{command} {usage}"));
        }
    }))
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
        [word, ..] => other_subcommand(word, "COMMAND", &["COUNT", "INFO [<name> ...]", "LIST"])?,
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

pub fn config(words: &[&[u8]], cluster: &Cluster, resp3: bool) -> Result<Shape, Refusal> {
    let config = &cluster.config;
    let patterns = match words {
        [word] if is(word, "get") => return Err(wrong_arity("config|get")),
        [word, patterns @ ..] if is(word, "get") => patterns,
        _ => return other_subcommand(words[0], "CONFIG", &["GET <pattern> ..."]),
    };
    let mut settings = vec![
        ("save", String::new()),
        ("appendonly", "no".into()),
        ("databases", "1".into()),
        ("timeout", "0".into()),
        ("maxclients", config.limits.max_connections.to_string()),
        (
            "maxmemory",
            capacity(&cluster.instances().instances).to_string(),
        ),
        ("proto-max-bulk-len", config.max_value_size.to_string()),
        ("entries", config.entries.to_string()),
        ("entry-size", config.entry_size.to_string()),
        ("distribution", config.distribution.to_string()),
        ("scheduler", config.scheduler.to_string()),
        ("max-key-length", config.max_key_length.to_string()),
        ("max-value-size", config.max_value_size.to_string()),
    ];
    let matches = |name: &str, pattern| {
        glob::matches(
            excerpt(pattern).to_ascii_lowercase().as_bytes(),
            name.as_bytes(),
        )
    };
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

/// The bytes in the live instances' entries.
fn capacity(instances: &[v1::Instance]) -> u64 {
    let live = instances.iter().filter(|instance| instance.is_up());
    live.map(|live| live.entries * live.entry_size).sum()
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
    let up = instances.iter().filter(|instance| instance.is_up()).count() as u64;
    let total = |figure: fn(v1::Usage) -> u64| -> u64 {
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
        section!("Clients": connected_clients = core.sizes().1, blocked_clients = blocked,
            scripts = scripts, blocked_scripts = blocked, locks = locks),
        section!("Memory": used_memory = total(|usage| usage.bytes),
            maxmemory = capacity(&instances)),
        section!("Persistence": loading = 0, rdb_changes_since_last_save = total(|usage| usage.undumped)),
        section!("Stats": total_connections_received = counters.sessions,
            total_commands_processed = counters.reads + counters.writes,
            keyspace_hits = counters.hits, keyspace_misses = counters.misses,
            evicted_keys = total(|usage| usage.replacements), expired_keys = total(|usage| usage.expirations),
            compaction_rounds = counters.compaction_rounds, read_cache_hits = cache.hits,
            read_cache_misses = cache.misses, read_cache_roll_overs = cache.roll_overs),
        section!("Replication": role = "master", connected_slaves = 0),
        section!("Cluster": cluster_enabled = 0, instances_up = up, instances_down = instances.len() as u64 - up),
    ]
}
