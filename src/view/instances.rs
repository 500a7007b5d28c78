//! The instances, and what the operator's commands did to them.

use std::time::Duration;

use indicatif::HumanBytes;
use redistinto_proto::v1;

use super::words::{count, exact_size, name, number, table};

pub const NONE: &str = "No instance has joined. Start one with `redistinto instance`.";
const NONE_UP: &str = "No instance is up.";

pub fn list(list: &v1::MemberList) -> String {
    if list.instances.is_empty() {
        return NONE.into();
    }
    let row = |member: &v1::Member| {
        let instance = &member.instance.clone().unwrap_or_default();
        let usage = instance.usage.unwrap_or_default();
        [
            name(&instance.name).into(),
            state(instance),
            name(instance.address.as_deref().unwrap_or("-")).into(),
            name(instance.replacement.as_deref().unwrap_or("-")).into(),
            number(usage.keys),
            format!(
                "{} of {}",
                number(usage.free_entries),
                number(instance.entries)
            ),
            number(usage.replacements),
            number(usage.compactions),
            number(member.set_aside),
            name(member.replace.as_deref().unwrap_or("-")).into(),
            match member.max_memory.map(exact_size) {
                Some(bound) => format!("{} of {bound}", HumanBytes(member.memory)),
                None => HumanBytes(member.memory).to_string(),
            },
        ]
    };
    let header = [
        "NAME",
        "STATE",
        "ADDRESS",
        "POLICY",
        "KEYS",
        "FREE ENTRIES",
        "REPLACED",
        "COMPACTIONS",
        "SET ASIDE",
        "REPLACE",
        "MEMORY",
    ];
    let failures = list.instances.iter().filter_map(|member| {
        let (instance, failure) = (member.instance.as_ref()?, member.failure.as_ref()?);
        Some(format!("\n{}: {}", name(&instance.name), name(failure)))
    });
    let mut text = table(header, list.instances.iter().map(row));
    if list
        .instances
        .iter()
        .any(|member| member.shard != member.name())
    {
        text += &format!("\n\n{}", shards(list));
    }
    text + &String::from_iter(failures)
}

fn shards(list: &v1::MemberList) -> String {
    let mut members = Vec::from_iter(&list.instances);
    members.sort_by_key(|member| (&member.shard, !member.is_primary()));
    let row = |member: &v1::Member| {
        [
            name(&member.shard).into(),
            name(member.name()).into(),
            name(&member.role).into(),
            if member.in_sync { "yes" } else { "no" }.into(),
            (member.lag_ms).map_or("-".into(), |lag| format!("{} ms", number(lag))),
        ]
    };
    table(
        ["SHARD", "NAME", "ROLE", "IN SYNC", "LAG"],
        members.into_iter().map(row),
    )
}

/// `primary of a`, or `replica in a, in sync`.
pub fn place(member: &v1::Member) -> String {
    let shard = name(&member.shard);
    match (member.is_primary(), member.in_sync, member.lag_ms) {
        (true, ..) => format!("primary of {shard}"),
        (_, true, Some(lag @ 1..)) => {
            format!("replica in {shard}, in sync, {} ms behind", number(lag))
        }
        (_, true, _) => format!("replica in {shard}, in sync"),
        _ => format!("replica in {shard}, not in sync"),
    }
}

pub fn promoted(member: &v1::Member) -> String {
    format!("{} is the {}.", name(member.name()), place(member))
}

pub fn rebalanced(report: &v1::Rebalanced) -> String {
    format!("Moved {}.", count(report.moved, "key"))
}

pub fn state(instance: &v1::Instance) -> String {
    let draining = if instance.draining { ", draining" } else { "" };
    format!("{}{draining}", name(&instance.state))
}

pub fn compacted(report: &v1::CompactReport) -> String {
    lines(&report.instances, |done| {
        format!(
            "{}: moved {} ({}) in {:?}, leaving {} free in one run",
            name(&done.name),
            count(done.moved_values, "value"),
            count(done.moved_entries, "entry"),
            Duration::from_micros(done.micros),
            count(done.free_entries, "entry"),
        )
    })
}

pub fn dumped(report: &v1::DumpReport) -> String {
    let text = lines(&report.instances, |done| {
        let (written, removed) = (count(done.written, "file"), number(done.removed));
        format!(
            "{}: wrote {written} and removed {removed}",
            name(&done.name)
        )
    });
    report.down.iter().fold(text, |text, down| {
        format!("{text}\n{}: down, so it dumped nothing", name(down))
    })
}

pub fn drained(retired: &v1::Retired) -> String {
    let keys = count(retired.keys, "key");
    format!(
        "Moved {keys} from {}, which has left the cluster.",
        name(&retired.name)
    )
}

pub fn forgotten(retired: &v1::Retired) -> String {
    let keys = count(retired.keys, "key");
    format!("Forgot {} and its {keys}.", name(&retired.name))
}

pub fn recovered(report: &v1::Recovered) -> String {
    let recovered = count(report.recovered, "value");
    let mut text = format!("Put back {recovered} from {}.", name(&report.name));
    if report.outdated > 0 {
        text += &format!(
            "\nPassed over {}: expired, or written again since. They are kept in .redistinto/outdated.",
            number(report.outdated)
        );
    }
    if report.left > 0 {
        text += &format!("\nStill set aside: {}.", number(report.left));
    }
    text
}

fn lines<T>(instances: &[T], line: impl Fn(&T) -> String) -> String {
    if instances.is_empty() {
        return NONE_UP.into();
    }
    instances.iter().map(line).collect::<Vec<_>>().join("\n")
}
