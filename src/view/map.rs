//! The entry map: each instance's figures, a picture of its entries, and its values.

use redistinto_proto::{key, v1};
use serde::Serialize;

use super::{
    instances, picture,
    words::{count, name, number, properties, table},
};

/// The length of the strip that summarises a large store.
pub const SLICES: u32 = 64;

/// The largest store that is drawn entry by entry.
const DRAWN_WHOLE: u64 = 128;
/// A larger store still has its start drawn, if all its values lie within this many entries.
const DRAWN_START: u64 = 32;

/// How much of each value to ask for, so that the whole answer stays within about a megabyte.
pub fn preview_bytes(limit: u32) -> u32 {
    ((1 << 20) / limit.max(1)).clamp(64, 4096)
}

/// The entry maps, each with its instance's place in its shard.
#[derive(Serialize)]
pub struct Map {
    instances: Vec<Mapped>,
}

#[derive(Serialize)]
struct Mapped {
    #[serde(flatten)]
    map: v1::InstanceMap,
    shard: String,
    role: String,
    in_sync: bool,
    lag_ms: Option<u64>,
    /// The same in words, if its shard has another copy.
    #[serde(skip)]
    place: Option<String>,
}

impl Map {
    pub fn new(map: v1::ClusterMap, members: v1::MemberList) -> Self {
        let all = members.instances;
        let mapped = map.instances.into_iter().filter_map(|map| {
            let name = &map.instance.as_ref()?.name;
            let member = all.iter().find(|member| member.name() == name)?;
            let copies = all.iter().filter(|other| other.shard == member.shard);
            Some(Mapped {
                shard: member.shard.clone(),
                role: member.role.clone(),
                in_sync: member.in_sync,
                lag_ms: member.lag_ms,
                place: (copies.count() > 1).then(|| instances::place(member)),
                map,
            })
        });
        Self {
            instances: mapped.collect(),
        }
    }
}

pub fn describe(map: &Map) -> String {
    draw(map, picture::terminal_width())
}

fn draw(map: &Map, width: usize) -> String {
    if map.instances.is_empty() {
        return instances::NONE.into();
    }
    let (mut text, mut drawn) = (String::new(), false);
    for Mapped { map, place, .. } in &map.instances {
        let Some(instance) = &map.instance else {
            continue;
        };
        text += &heading(instance, place.as_deref());
        if instance.is_up() {
            let entries = drawn_entries(map, instance);
            if entries < instance.entries {
                text += &strip(map, instance);
            }
            text += &picture::draw(instance, &map.values, entries, width);
            text += &values(map, instance);
            drawn |= entries > 0;
        }
        text += "\n";
    }
    if drawn {
        text += picture::LEGEND;
    }
    text
}

fn heading(instance: &v1::Instance, place: Option<&str>) -> String {
    let usage = instance.usage.unwrap_or_default();
    let policy = instance
        .replacement
        .as_ref()
        .map(|policy| format!(", {}", name(policy)));
    let title = format!(
        "{} ({}{}{})",
        name(&instance.name),
        instances::state(instance),
        policy.unwrap_or_default(),
        place.map(|place| format!(", {place}")).unwrap_or_default(),
    );
    let mut figures = [
        count(usage.keys, "value"),
        format!("{} pinned", number(usage.pinned)),
        format!("{} free", count(usage.free_entries, "entry")),
        count(usage.replacements, "replacement"),
        count(usage.compactions, "compaction"),
    ];
    if usage.free_runs > 1 {
        figures[2] += &format!(" in {}", count(usage.free_runs, "hole"));
    }
    format!(
        "{}: {} of {}\n{}\n",
        console::style(title).bold(),
        count(instance.entries, "entry"),
        count(instance.entry_size, "byte"),
        figures.join(", "),
    )
}

/// How many entries to draw. Past the last listed value of a truncated map, nothing is known.
fn drawn_entries(map: &v1::InstanceMap, instance: &v1::Instance) -> u64 {
    let end = map
        .values
        .last()
        .map_or(0, |last| last.first_entry + last.entries);
    match instance.entries {
        0..=DRAWN_WHOLE if !map.truncated => instance.entries,
        0..=DRAWN_WHOLE => end,
        _ if end <= DRAWN_START => end,
        _ => 0,
    }
}

/// One bar for each slice, as tall as the slice is full. Only an empty or a full one looks so.
fn strip(map: &v1::InstanceMap, instance: &v1::Instance) -> String {
    const BARS: [char; 9] = [picture::FREE, '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let size = map.slice_entries.max(1);
    let bar = |(index, &occupied): (u64, &u64)| {
        let size = size.min(instance.entries.saturating_sub(index * size));
        match occupied {
            0 => BARS[0],
            _ if occupied >= size => BARS[8],
            _ => BARS[1 + (occupied * 7 / size) as usize],
        }
    };
    let pointer = instance.usage.unwrap_or_default().pointer;
    format!(
        " {}{} entry {}\n[{}]\nEach bar shows how full a slice of {} is; {} is an empty one.\n",
        " ".repeat((pointer / size).min(SLICES.into()) as usize),
        picture::POINTER,
        number(pointer),
        (0..).zip(&map.slices).map(bar).collect::<String>(),
        count(size, "entry"),
        picture::FREE,
    )
}

/// One long key would widen every row. Its end stays, where keys with a common prefix differ.
fn abridged(key: &str) -> String {
    const KEPT: usize = 48;
    let starts = || key.char_indices().map(|(at, _)| at);
    match starts().nth(KEPT).zip(starts().nth_back(KEPT - 1)) {
        Some((head, tail)) if head < tail => format!("{}…{}", &key[..head], &key[tail..]),
        _ => key.into(),
    }
}

fn values(map: &v1::InstanceMap, instance: &v1::Instance) -> String {
    let row = |value: &v1::PlacedValue| {
        let entries = match value.entries {
            0 | 1 => value.first_entry.to_string(),
            several => format!("{}-{}", value.first_entry, value.first_entry + several - 1),
        };
        let unused = (value.entries * instance.entry_size).saturating_sub(value.size);
        let mut shown = key::quoted(&value.preview);
        if (value.preview.len() as u64) < value.size && !shown.ends_with("…'") {
            shown.insert(shown.len() - 1, '…');
        }
        let notes = properties(value.pinned, value.deadline_ms);
        [
            entries,
            abridged(&key::printable(&value.key)),
            number(value.size),
            number(unused),
            format!("{shown} {notes}"),
        ]
    };
    let mut text = String::new();
    if !map.values.is_empty() {
        text = table(
            ["ENTRY", "KEY", "BYTES", "UNUSED", "VALUE"],
            map.values.iter().map(row),
        ) + "\n";
    }
    if map.truncated {
        let more =
            (instance.usage.unwrap_or_default().keys).saturating_sub(map.values.len() as u64);
        text += &format!("… and {} more; raise --limit to see them.\n", number(more));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_store_is_summarised() {
        let instance = v1::Instance {
            entries: 4000,
            usage: Some(v1::Usage {
                pointer: 2500,
                ..Default::default()
            }),
            ..Default::default()
        };
        let map = v1::InstanceMap {
            slice_entries: 1000,
            slices: vec![1000, 999, 1, 0],
            ..Default::default()
        };
        assert!(strip(&map, &instance).starts_with("   ▼ entry 2,500\n[█▇▁░]\n"));
        assert_eq!(drawn_entries(&map, &instance), 0);
    }
}
