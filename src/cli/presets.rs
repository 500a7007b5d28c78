//! Sets of defaults. They lie beneath flags, variables and the file.

use clap::{ArgMatches, builder::TypedValueParser};
use redistinto_coordinator::Preset;
use strum::VariantNames;

use super::choices::one_of;

/// Under `cache` and `store`. It measured best, for small values and for mixed ones.
const SMALL_ENTRY: u64 = 8;
pub const MOST_ENTRIES: u64 = 1 << 30;
/// The entries of those presets take this much if nothing sets their number.
pub const CAPACITY: u64 = 512 << 20;

pub fn parser() -> impl TypedValueParser<Value = Preset> {
    one_of(Preset::VARIANTS)
}

/// Each option that a preset sets, with its value. Each command takes those that it has.
pub fn options(preset: Preset) -> &'static [(&'static str, &'static str)] {
    match preset {
        Preset::Classic => &[
            ("scheduler", "fifo"),
            ("keep-locks-on-abort", "true"),
            ("on-deadlock", "wait"),
            ("dump-mode", "pause"),
            ("headroom", "0"),
        ],
        Preset::Cache => &[
            ("max-key-length", "1024"),
            ("max-memory", "512MiB"),
            ("replace", "any"),
            ("replacement", "s3fifo"),
            ("persistence", "log"),
            ("sync", "1s"),
        ],
        Preset::Store => &[
            ("max-key-length", "1024"),
            ("max-memory", "512MiB"),
            ("replace", "none"),
            ("persistence", "log"),
            ("sync", "always"),
        ],
        _ => &[],
    }
}

/// The entry size that a preset sets, for entries of so many bytes in all. It depends on other
/// options, since a store has only so many entries.
pub fn entry_size(preset: Preset, capacity: u64) -> Option<u64> {
    let least = capacity.div_ceil(MOST_ENTRIES).next_power_of_two();
    matches!(preset, Preset::Cache | Preset::Store).then(|| least.max(SMALL_ENTRY))
}

/// A line that names a server's preset, and what is in force of all that it sets.
pub fn describe(matches: &ArgMatches) -> Option<String> {
    let preset = *matches.try_get_one::<Preset>("preset").ok()??;
    let in_force = options(preset).iter().filter_map(|(name, _)| {
        let values = matches.try_get_raw(&name.replace('-', "_")).ok()??;
        let value = Vec::from_iter(values.map(|value| value.to_string_lossy())).join(",");
        match matches.try_get_one::<bool>(&name.replace('-', "_")) {
            Ok(switch) => (switch == Some(&true)).then(|| format!(" --{name}")),
            Err(_) => Some(format!(" --{name} {}", value.trim())),
        }
    });
    Some(format!("Preset {preset}:{}", String::from_iter(in_force)))
}
