//! Why a value went to its instance and its entries, and what had to make way.

use bytes::Bytes;
use redistinto_proto::{key::quoted, v1};

use super::words::{count, figure, list, name};

/// The most victims that get a sentence each.
const TOLD_VICTIMS: usize = 16;

pub(super) fn placement(instance: &str, placement: &v1::Placement) -> String {
    let (rule, all) = (name(&placement.distribution), placement.instances.iter());
    let names = list(
        all.clone().map(|it| name(&it.name).into()),
        placement.unlisted,
    );
    let free = all.map(|it| format!("{} has {}", name(&it.name), it.free_entries));
    let free = list(free, placement.unlisted);
    let reason = match (&*placement.reason, placement.letters.as_deref()) {
        ("present", _) => "the key is already there".into(),
        (_, Some(letters)) => format!("{rule} gives it the keys that start with {}", name(letters)),
        ("most_free", _) => format!("{rule} takes the most free entries ({free})"),
        ("tie", _) => {
            format!("{rule} takes the next of those tied for the most free entries ({free})")
        }
        _ if rule == "ke" => {
            format!("the key starts with no letter, so ke takes the next in turn ({names})")
        }
        _ => format!("{rule} takes the next in turn ({names})"),
    };
    let relocated = match placement.relocated {
        true => "; the key's old value is out of reach",
        false => "",
    };
    format!("instance: {}, because {reason}{relocated}", name(instance))
}

pub(super) fn write(write: &v1::Write, size: u64) -> Vec<String> {
    let Some(taken) = write.taken else {
        return Vec::new();
    };
    let needs = format!(
        "needs: {} for {}",
        count(taken.entries, "entry"),
        count(size, "byte")
    );
    let Some(run) = write.run else {
        let freed = write
            .held
            .map_or(0, |it| it.entries.saturating_sub(taken.entries));
        let freed = (freed > 0).then(|| format!(", and frees the other {freed}"));
        let keeps = format!("takes: {}, which the key had", entries(taken));
        return vec![needs, keeps + &freed.unwrap_or_default()];
    };
    let mut lines = vec![format!("{needs}; {}", room(write))];
    let told = write.victims.iter().take(TOLD_VICTIMS);
    lines.extend(told.flat_map(|it| victim(&write.replacement, it)));
    let untold = write.victims.len().saturating_sub(TOLD_VICTIMS) as u64 + write.unlisted;
    if untold > 0 {
        lines.push(format!("replaces: {untold} more"));
    }
    lines.extend(write.compaction.iter().flat_map(compaction));
    lines.push(format!(
        "takes: {}, in the smallest free run that fits ({}){}",
        entries(taken),
        numbers(run),
        write
            .compaction
            .as_ref()
            .map_or(", with no compaction", |_| "")
    ));
    lines
}

fn room(write: &v1::Write) -> String {
    let verb = if write.free_entries == 1 { "is" } else { "are" };
    let mut room = format!("{} {verb} free", write.free_entries);
    if let Some(held) = write.held {
        room += &format!(", counting the key's own {}", entries(held));
    }
    if write.expired > 0 {
        room += &format!(
            ", after reclaiming {}",
            count(write.expired, "expired value")
        );
    }
    if write.headroom > 0 && !write.victims.is_empty() {
        room += &format!("; --headroom keeps {} spare", write.headroom);
    }
    if write.short_of_memory {
        room += "; --max-memory is reached";
    }
    room
}

fn victim(policy: &str, victim: &v1::Victim) -> Vec<String> {
    let (run, pointer) = (victim.run.unwrap_or_default(), victim.pointer);
    let keys = |keys: &[Bytes]| list(keys.iter().map(|key| quoted(key)), 0);
    let mut reason = match (policy, victim.expires_in_ms) {
        ("lru", _) => "the least recently used".into(),
        ("bsu", _) => format!(
            "the biggest replaceable value, of {}",
            count(victim.size, "byte")
        ),
        ("ttl", Some(left)) => format!(
            "the nearest to its expiry, in {} s",
            figure(left as f64 / 1000.0)
        ),
        ("ttl", None) => "any value, since no replaceable one expires".into(),
        ("s3fifo", _) => format!(
            "the oldest in the {} queue, with {}",
            name(victim.queue()),
            count(victim.references().into(), "reference")
        ),
        _ => "the first replaceable value from the pointer".into(),
    };
    if victim.tied {
        reason += ", and of equals the first from the pointer";
    }
    let (key, policy) = (quoted(&victim.key), name(policy));
    let mut lines = vec![format!(
        "replaces: {key} at {}, because {policy} takes {reason}",
        entries(run)
    )];
    if !victim.newer.is_empty() {
        lines.push(format!(
            "  used since, in this order: {}",
            keys(&victim.newer)
        ));
    }
    if !victim.spared.is_empty() {
        lines.push(format!(
            "  spared for their references: {}",
            keys(&victim.spared)
        ));
    }
    lines.push(format!("  {}", pointer_move(pointer, victim.next_pointer)));
    lines
}

fn compaction(slide: &v1::Slide) -> [String; 2] {
    let scattered = format!(
        "the {} free entries lie in {}, the longest of {}",
        slide.free_entries,
        count(slide.free_runs, "run"),
        slide.largest_free_run
    );
    let cause = match &*slide.kind {
        "memory" => "this instance, because its holes would take it past --max-memory".into(),
        "local" => format!("a few neighbours, because {scattered}"),
        _ => format!("all instances, because {scattered}"),
    };
    let moved = count(slide.moved_entries, "entry");
    let pointer = pointer_move(slide.pointer, slide.next_pointer);
    [
        format!("compacts: {cause}"),
        format!("  {moved} moved here, and {pointer}"),
    ]
}

fn pointer_move(from: u64, to: u64) -> String {
    match from == to {
        true => format!("the pointer stays at {from}"),
        false => format!("the pointer goes from {from} to {to}"),
    }
}

fn entries(run: v1::EntryRun) -> String {
    let noun = if run.entries == 1 { "entry" } else { "entries" };
    format!("{noun} {}", numbers(run))
}

fn numbers(run: v1::EntryRun) -> String {
    match run.entries {
        0 | 1 => run.first_entry.to_string(),
        entries => format!(
            "{}-{}",
            run.first_entry,
            run.first_entry.saturating_add(entries - 1)
        ),
    }
}
