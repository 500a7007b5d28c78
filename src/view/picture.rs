//! Draws entries as boxes: a value's key above its bytes, across all the entries that it takes.

use console::{Alignment, measure_text_width, pad_str, truncate_str};
use redistinto_proto::{key, v1};

pub const FREE: char = '░';
pub const POINTER: char = '▼';
const UNUSED: char = '·';
const PINNED: &str = "*";
pub const LEGEND: &str = "· unused byte   ░ free entry   ▼ replacement pointer   * pinned";

/// Entries of up to this many bytes get a column for each; larger ones are drawn to scale.
const WIDEST_CELL: u64 = 16;
const NARROWEST_CELL: u64 = 6;
const DEFAULT_WIDTH: usize = 100;

/// Neighbouring entries of one row with the same owner.
struct Stretch<'a> {
    first: u64,
    entries: u64,
    owner: Option<&'a v1::PlacedValue>,
}

struct Grid<'a> {
    values: &'a [v1::PlacedValue],
    entry_size: u64,
    pointer: u64,
    /// Columns in an entry.
    cell: usize,
}

pub fn terminal_width() -> usize {
    let size = console::Term::stdout().size_checked();
    size.map_or(DEFAULT_WIDTH, |(_, columns)| columns.into())
}

/// Draws the first `entries` entries, in rows of even length that fit in `width` columns.
pub fn draw(
    instance: &v1::Instance,
    values: &[v1::PlacedValue],
    entries: u64,
    width: usize,
) -> String {
    let grid = Grid {
        values,
        entry_size: instance.entry_size.max(1),
        pointer: instance.usage.unwrap_or_default().pointer,
        cell: instance.entry_size.clamp(NARROWEST_CELL, WIDEST_CELL) as usize,
    };
    let fitting = (width.saturating_sub(1) / (grid.cell + 1)).max(1) as u64;
    let per_row = entries.div_ceil(entries.div_ceil(fitting).max(1)).max(1);
    let starts = (0..entries).step_by(per_row as usize);
    starts
        .map(|start| grid.row(start, entries.min(start + per_row)))
        .collect()
}

impl Grid<'_> {
    fn row(&self, start: u64, end: u64) -> String {
        let mut stretches: Vec<Stretch> = Vec::new();
        for entry in start..end {
            let owner = self.owner(entry);
            match stretches.last_mut() {
                Some(last) if last.owner == owner => last.entries += 1,
                _ => stretches.push(Stretch {
                    first: entry,
                    entries: 1,
                    owner,
                }),
            }
        }
        let line = |[left, between, right]: [&str; 3], part: &dyn Fn(&Stretch) -> String| {
            let parts: Vec<_> = stretches.iter().map(part).collect();
            format!("{left}{}{right}\n", parts.join(between))
        };
        let rule = |stretch: &Stretch| "─".repeat(self.width(stretch));
        let numbers: String = (start..end).map(|entry| self.number(entry)).collect();
        [
            format!("{}\n", numbers.trim_end()),
            line(["┌", "┬", "┐"], &rule),
            line(["│"; 3], &|stretch| self.label(stretch)),
            line(["│"; 3], &|stretch| self.contents(stretch)),
            line(["└", "┴", "┘"], &rule),
        ]
        .concat()
    }

    fn owner(&self, entry: u64) -> Option<&v1::PlacedValue> {
        let after = self
            .values
            .partition_point(|value| value.first_entry <= entry);
        self.values[..after]
            .last()
            .filter(|value| entry < value.first_entry + value.entries)
    }

    fn width(&self, stretch: &Stretch) -> usize {
        stretch.entries as usize * (self.cell + 1) - 1
    }

    fn number(&self, entry: u64) -> String {
        let label = if entry == self.pointer {
            format!("{entry} {POINTER}")
        } else {
            entry.to_string()
        };
        format!(" {label:<0$}", self.cell)
    }

    /// A key that does not fit keeps its end, where keys with a common prefix differ.
    fn label(&self, stretch: &Stretch) -> String {
        let width = self.width(stretch);
        let Some(value) = stretch.owner else {
            return self.contents(stretch);
        };
        let key = key::printable(&value.key);
        let mark = if value.pinned { PINNED } else { "" };
        let mut labels = (key.char_indices())
            .map(|(at, _)| format!("{mark}{}{}", if at > 0 { "…" } else { "" }, &key[at..]));
        let label = labels.find(|label| measure_text_width(label) <= width);
        pad_str(
            label.as_deref().unwrap_or(mark),
            width,
            Alignment::Left,
            None,
        )
        .into()
    }

    fn contents(&self, stretch: &Stretch) -> String {
        let entries = stretch.first..stretch.first + stretch.entries;
        let cells = entries.map(|entry| match stretch.owner {
            Some(value) => self.bytes(value, entry - value.first_entry),
            None => FREE.to_string().repeat(self.cell),
        });
        cells.collect::<Vec<_>>().join("┊")
    }

    /// What a value has in the `nth` of its entries.
    fn bytes(&self, value: &v1::PlacedValue, nth: u64) -> String {
        let start = nth * self.entry_size;
        let used = value.size.saturating_sub(start).min(self.entry_size);
        let columns = self.entry_size.min(self.cell as u64);
        let (text, known) = characters(&value.preview, start, start + used);
        let mut unused = ((self.entry_size - used) * columns).div_ceil(self.entry_size);
        if self.entry_size > columns {
            // To scale, a short value in a large entry would have no room to be read.
            let wanted = (measure_text_width(&text) as u64)
                .max(used.min(1))
                .min(columns / 2);
            unused = unused.min(columns - wanted);
        }
        let room = (columns - unused) as usize;
        let text = if known { text } else { text + "…" };
        let text = match measure_text_width(&text) <= room {
            true => text.as_str().into(),
            false => truncate_str(&text, room, "…"),
        };
        let cell = pad_str(&text, room, Alignment::Left, None).into_owned()
            + &UNUSED.to_string().repeat(unused as usize);
        pad_str(&cell, self.cell, Alignment::Left, None).into()
    }
}

/// The characters that start within a range of bytes, and whether the preview covers all of it.
fn characters(preview: &[u8], start: u64, end: u64) -> (String, bool) {
    let (mut text, mut at) = (String::new(), 0);
    for chunk in preview.utf8_chunks() {
        let valid = chunk.valid().chars().map(|c| (c, c.len_utf8()));
        for (c, bytes) in valid.chain(chunk.invalid().iter().map(|_| ('\0', 1))) {
            if (start..end).contains(&at) {
                let harmless = key::printable(c.encode_utf8(&mut [0; 4]).as_bytes()).len() == bytes;
                text.push(if harmless { c } else { '?' });
            }
            at += bytes as u64;
        }
    }
    (text, at >= end)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn picture(
        entry_size: u64,
        values: &[(&str, u64, &[u8])],
        entries: u64,
        width: usize,
    ) -> String {
        let instance = v1::Instance {
            entry_size,
            usage: Some(v1::Usage {
                pointer: 1,
                ..Default::default()
            }),
            ..Default::default()
        };
        let placed = |&(key, first_entry, bytes): &(&str, u64, &[u8])| v1::PlacedValue {
            key: key.to_owned().into(),
            first_entry,
            entries: (bytes.len() as u64).div_ceil(entry_size).max(1),
            size: bytes.len() as u64,
            pinned: key == "p",
            deadline_ms: None,
            preview: bytes.to_vec().into(),
        };
        draw(
            &instance,
            &values.iter().map(placed).collect::<Vec<_>>(),
            entries,
            width,
        )
    }

    #[test]
    fn shows_owners_unused_bytes_holes_and_the_pointer() {
        let values: [(_, _, &[u8]); 2] = [("p", 0, b"a\x1b\xff"), ("dish", 2, b"milanesa")];
        let expected = " \
 0      1 ▼    2      3
┌──────┬──────┬─────────────┐
│*p    │░░░░░░│dish         │
│a??···│░░░░░░│milane┊sa····│
└──────┴──────┴─────────────┘
";
        assert_eq!(picture(6, &values, 4, 80), expected);
    }

    #[test]
    fn boxes_line_up_whatever_they_hold() {
        let (wide, long) = ("🦀".repeat(9), "x".repeat(500));
        for entry_size in [1, 3, 10, 16, 17, 128] {
            for value in ["", "ñandú", &wide, &long] {
                let text = picture(entry_size, &[(&wide, 1, value.as_bytes())], 12, 60);
                for row in text.lines().collect::<Vec<_>>().chunks(5) {
                    let widths: Vec<_> = row[1..]
                        .iter()
                        .map(|line| measure_text_width(line))
                        .collect();
                    assert!(widths.iter().all(|&w| w == widths[0] && w <= 60), "{text}");
                }
            }
        }
    }
}
