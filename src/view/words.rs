//! Numbers, names, tables and progress bars, the same in every view.

use std::{borrow::Cow, time::Duration};

use comfy_table::{Table, presets};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use redistinto_proto::{key, unix_millis, v1};

pub fn number(number: u64) -> String {
    HumanCount(number).to_string()
}

/// `1 entry`, `1,024 entries`.
pub fn count(amount: u64, noun: &str) -> String {
    match noun {
        _ if amount == 1 => format!("1 {noun}"),
        "entry" => format!("{} entries", number(amount)),
        _ => format!("{} {noun}s", number(amount)),
    }
}

/// A size in the largest binary unit that divides it, as an option takes it.
pub fn exact_size(bytes: u64) -> String {
    let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")];
    let unit = units
        .iter()
        .find(|(shift, _)| bytes.trailing_zeros() >= *shift);
    unit.map_or(bytes.to_string(), |(shift, unit)| {
        format!("{}{unit}", bytes >> shift)
    })
}

pub fn name(text: &str) -> Cow<'_, str> {
    key::printable(text.as_bytes())
}

/// `script 3 (cook.esi)`, or `the operator`.
pub fn holder(holder: &v1::Holder) -> String {
    match holder.script_id {
        Some(id) => format!("script {id} ({})", name(&holder.name)),
        None => "the operator".into(),
    }
}

/// What is special about a value, if anything.
pub fn properties(pinned: bool, deadline_ms: Option<u64>) -> String {
    let expiry = deadline_ms.map(|deadline| {
        let seconds = deadline.saturating_sub(unix_millis()).div_ceil(1000);
        format!(
            "expires in {}",
            humantime::format_duration(Duration::from_secs(seconds))
        )
    });
    let properties = pinned
        .then(|| "pinned".to_owned())
        .into_iter()
        .chain(expiry);
    properties.collect::<Vec<_>>().join(", ")
}

/// Aligned columns, with no line break at the end.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table
        .load_preset(presets::NOTHING)
        .set_header(header)
        .add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

/// A bar on standard error, hidden unless that is a terminal.
pub fn progress_bar(unit: &str) -> ProgressBar {
    let template = format!("{{wide_bar}} {{human_pos}} of {{human_len}} {unit}, {{elapsed}}");
    let style = ProgressStyle::with_template(&template).expect("the template is well formed");
    ProgressBar::no_length().with_style(style)
}
