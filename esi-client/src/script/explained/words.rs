//! Numbers, names and lists.

use std::borrow::Cow;

use redistinto_proto::key::printable;

pub(super) fn name(text: &str) -> Cow<'_, str> {
    printable(text.as_bytes())
}

pub(super) fn count(amount: u64, noun: &str) -> String {
    match noun {
        _ if amount == 1 => format!("1 {noun}"),
        "entry" => format!("{amount} entries"),
        _ => format!("{amount} {noun}s"),
    }
}

/// With up to three decimals. A ratio has no bound if its estimate is 0.
pub(super) fn figure(number: f64) -> String {
    match number.is_finite() {
        true => ((number * 1000.0).round() / 1000.0 + 0.0).to_string(),
        false => "∞".into(),
    }
}

pub(super) fn list(items: impl IntoIterator<Item = String>, unlisted: u64) -> String {
    let rest = (unlisted > 0).then(|| format!("and {unlisted} more"));
    Vec::from_iter(items.into_iter().chain(rest)).join(", ")
}
