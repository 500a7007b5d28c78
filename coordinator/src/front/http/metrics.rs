//! `/metrics`. The core keeps plain counters, and they become metrics only when scraped.

use std::{collections::BTreeMap, fmt, sync::atomic::Ordering::Relaxed};

use axum::{
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, prometheus_text},
    metrics::MetricType::{self, Counter, Gauge, Histogram},
    registry::Registry,
};
use redistinto_proto::{Code, v1};

use super::refusal::Refusal;
use crate::{
    engine::{Counters, LATENCY_BOUNDS},
    runtime::{Cluster, Node},
};

/// A name without `redistinto_` and `_total`, a type, a description, and the value or its source.
type Row<V> = (&'static str, MetricType, &'static str, V);
type Figure = fn(&v1::Instance, &v1::Usage) -> u64;
type CopyTest = fn(&v1::Member) -> bool;
type MemberFigure = fn(&v1::Member) -> Option<u64>;

#[rustfmt::skip]
const PER_INSTANCE: [Row<Figure>; 12] = [
    ("instance_up", Gauge, "Whether the instance serves", |i, _| i.is_up().into()),
    ("instance_entries", Gauge, "Entries in its store", |i, _| i.entries),
    ("instance_free_entries", Gauge, "Entries that no value takes", |_, u| u.free_entries),
    ("instance_holes", Gauge, "Runs that the free entries form", |_, u| u.free_runs),
    ("instance_largest_hole_entries", Gauge, "Entries in the longest", |_, u| u.largest_free_run),
    ("instance_keys", Gauge, "Values held", |_, u| u.keys),
    ("instance_pinned_keys", Gauge, "Values that are pinned", |_, u| u.pinned),
    ("instance_value_bytes", Gauge, "The sum of the values' sizes", |_, u| u.bytes),
    ("instance_undumped_files", Gauge, "Files still to write or remove", |_, u| u.undumped),
    ("instance_replacements", Counter, "Values replaced to make room", |_, u| u.replacements),
    ("instance_expirations", Counter, "Values that expired", |_, u| u.expirations),
    ("instance_compactions", Counter, "Compaction rounds it took part in", |_, u| u.compactions),
];

#[rustfmt::skip]
const PER_MEMBER: &[Row<MemberFigure>] = &[
    ("instance_primary", Gauge, "Whether it is its shard's primary", |m| Some(m.is_primary().into())),
    ("instance_in_sync", Gauge, "Whether it has every acknowledged write", |m| Some(m.in_sync.into())),
    ("instance_lag_bytes", Gauge, "Changes that a replica has yet to apply", |m| m.lag_bytes),
    ("instance_lag_seconds", Gauge, "How long the oldest of those has waited", |m| Some(m.lag_ms? / 1000)),
    ("instance_memory_bytes", Gauge, "What it is charged for all that it holds", |m| Some(m.memory)),
    ("instance_max_memory_bytes", Gauge, "The bound on that", |m| m.max_memory),
    ("instance_set_aside_values", Gauge, "Values that wait for admin recover", |m| Some(m.set_aside)),
    ("instance_disk_failing", Gauge, "Whether its values are not reaching its disk", |m| Some(m.failure.is_some().into())),
    ("instance_log_bytes", Gauge, "The size of its log", |m| m.log_bytes),
    ("instance_log_unsynced_seconds", Gauge, "Since its log was last synced, or 0 if all of it is", |m| Some(m.unsynced_ms? / 1000)),
];

/// Each counts the shard's copies of some kind.
#[rustfmt::skip]
const PER_SHARD: &[Row<CopyTest>] = &[
    ("shard_up", Gauge, "Whether the shard has a primary that serves", |m| m.is_primary() && m.is_up()),
    ("shard_copies", Gauge, "Its instances", |_| true),
    ("shard_copies_in_sync", Gauge, "Those that are up and in sync", |m| m.in_sync && m.is_up()),
];

pub async fn scrape(State(node): State<Node>) -> Result<Response, Refusal> {
    let mut registry = Registry::with_prefix("redistinto");
    let snapshot = Snapshot {
        uptime: node.uptime().as_secs(),
        dropped: node.config.dropped_log_lines.load(Relaxed),
        term: node.cluster().ok().map(|cluster| Term::of(&cluster)),
    };
    registry.register_collector(Box::new(snapshot));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry)
        .map_err(|_| Code::Internal.error("the metrics cannot be encoded"))?;
    let content_type = "text/plain; version=0.0.4; charset=utf-8";
    Ok(([(header::CONTENT_TYPE, content_type)], text).into_response())
}

#[derive(Debug)]
struct Snapshot {
    uptime: u64,
    dropped: u64,
    /// A standby has none.
    term: Option<Term>,
}

#[derive(Debug)]
struct Term {
    plain: Vec<Row<u64>>,
    counters: Counters,
    members: Vec<v1::Member>,
}

impl Term {
    fn of(cluster: &Cluster) -> Self {
        let turn = cluster.turn();
        let ((counters, cache), (keys, sessions)) = (turn.counters(), turn.sizes());
        let (scripts, blocked, locks) = turn.scripts.sizes();
        let deadlocks = turn.scripts.deadlocks().deadlocks.len();
        #[rustfmt::skip]
        let plain = vec![
            ("epoch", Gauge, "Grows each time a coordinator starts to lead", cluster.epoch),
            ("min_copies", Gauge, "Copies in sync that a write needs", cluster.config.min_copies as u64),
            ("failovers", Counter, "Times that another copy took over from a primary", counters.failovers),
            ("keys", Gauge, "Keys in the directory", keys as u64),
            ("sessions", Gauge, "Connections, streams and scripts being served", sessions as u64),
            ("queued_bytes", Gauge, "Requests and replies held", cluster.budget.used() as u64),
            ("scripts", Gauge, "Open scripts, prompts and client locks", scripts as u64),
            ("blocked_scripts", Gauge, "Those that wait for a lock", blocked as u64),
            ("locks", Gauge, "Keys that are locked", locks as u64),
            ("deadlocks", Gauge, "Cycles of scripts that wait for each other", deadlocks as u64),
            ("reads", Counter, "Operations that read a key", counters.reads),
            ("writes", Counter, "Operations that write a key", counters.writes),
            ("hits", Counter, "Reads of a value that found one", counters.hits),
            ("misses", Counter, "Reads of a value that found none", counters.misses),
            ("compaction_rounds", Counter, "Rounds of compaction", counters.compaction_rounds),
            ("read_cache_hits", Counter, "Reads that the cache served", cache.hits),
            ("read_cache_misses", Counter, "Reads that it could not", cache.misses),
            ("read_cache_roll_overs", Counter, "Times that new became old", cache.roll_overs),
            ("read_cache_items", Gauge, "Values in the cache", cache.items as u64),
            ("read_cache_bytes", Gauge, "What they count for", cache.bytes as u64),
        ];
        Self {
            plain,
            counters,
            members: turn.members(),
        }
    }

    fn encode_errors(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let mut family = out.encode_descriptor("errors", "Failed operations", None, Counter)?;
        self.counters.errors.iter().try_for_each(|(code, count)| {
            let labels = [("code", code.name())];
            encode_value(family.encode_family(&labels)?, Counter, *count)
        })
    }

    fn encode_latency(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let help = "From a command's admission to its answer, for a sample of commands";
        let bounds = LATENCY_BOUNDS.iter().map(|micros| *micros as f64 / 1e6);
        let counts = self.counters.latencies;
        let buckets: Vec<_> = bounds.chain([f64::INFINITY]).zip(counts).collect();
        let sum = self.counters.latency_sum.as_secs_f64();
        out.encode_descriptor("command_duration_seconds", help, None, Histogram)?
            .encode_histogram::<NoLabelSet>(sum, counts.iter().sum(), &buckets, None)
    }

    fn encode_shards(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let mut shards = BTreeMap::<&str, Vec<&v1::Member>>::new();
        (self.members.iter()).for_each(|it| shards.entry(&it.shard).or_default().push(it));
        for &(name, kind, help, counts) in PER_SHARD {
            let mut family = out.encode_descriptor(name, help, None, kind)?;
            for (shard, copies) in &shards {
                let count = copies.iter().filter(|copy| counts(copy)).count() as u64;
                encode_value(family.encode_family(&[("shard", *shard)])?, kind, count)?;
            }
        }
        Ok(())
    }

    fn encode_policies(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let help = "Always 1, with its --replacement and --replace as labels";
        let mut family = out.encode_descriptor("instance_policy", help, None, Gauge)?;
        for member in &self.members {
            let replacement = (member.instance.as_ref()).and_then(|it| it.replacement.as_deref());
            if let Some((replacement, replace)) = replacement.zip(member.replace.as_deref()) {
                let name = member.name();
                let labels = [
                    ("name", name),
                    ("replacement", replacement),
                    ("replace", replace),
                ];
                encode_value(family.encode_family(&labels)?, Gauge, 1)?;
            }
        }
        Ok(())
    }

    fn encode_instances(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        type Source<'a> = &'a dyn Fn(&v1::Member, &v1::Instance) -> Option<u64>;
        let mut encode = |(name, kind, help, figure): Row<Source>| {
            let mut family = out.encode_descriptor(name, help, None, kind)?;
            for member in &self.members {
                let Some(instance) = &member.instance else {
                    continue;
                };
                // Prometheus gives `instance` a meaning of its own.
                let labels = [("name", instance.name.as_str())];
                if let Some(value) = figure(member, instance) {
                    encode_value(family.encode_family(&labels)?, kind, value)?;
                }
            }
            Ok(())
        };
        for (name, kind, help, figure) in PER_INSTANCE {
            encode((name, kind, help, &|_, it| {
                Some(figure(it, &it.usage.unwrap_or_default()))
            }))?;
        }
        for &(name, kind, help, figure) in PER_MEMBER {
            encode((name, kind, help, &|member, _| figure(member)))?;
        }
        Ok(())
    }
}

impl Collector for Snapshot {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let leading = u64::from(self.term.is_some());
        let own = [
            ("leading", Gauge, "Whether this coordinator leads", leading),
            ("uptime_seconds", Gauge, "Since it started", self.uptime),
            ("dropped_log_lines", Counter, "Lines lost", self.dropped),
        ];
        let plain = self.term.iter().flat_map(|term| &term.plain);
        for &(name, kind, help, value) in own.iter().chain(plain) {
            encode_value(out.encode_descriptor(name, help, None, kind)?, kind, value)?;
        }
        self.term.iter().try_for_each(|term| {
            term.encode_errors(&mut out)?;
            term.encode_latency(&mut out)?;
            term.encode_shards(&mut out)?;
            term.encode_policies(&mut out)?;
            term.encode_instances(&mut out)
        })
    }
}

fn encode_value(mut out: MetricEncoder, kind: MetricType, value: u64) -> fmt::Result {
    match kind {
        Counter => out.encode_counter::<NoLabelSet, _, u64>(&value, None),
        _ => out.encode_gauge(&value),
    }
}
