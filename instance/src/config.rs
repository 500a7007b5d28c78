//! An instance's settings.

use std::{fmt, path::PathBuf, str::FromStr, time::Duration};

use redistinto_proto::dial::Target;
use redistinto_store::{LARGE_STORE_ENTRIES, Policy, Replace, Replacement, UnknownChoice};

/// An instance's settings. The size of its store comes from the coordinator.
#[derive(Clone, Debug)]
pub struct Config {
    /// Its identity in the cluster.
    pub name: String,
    /// The folder that it dumps to, which is created if missing.
    pub mount: PathBuf,
    /// The cluster to join.
    pub coordinator: Target,
    /// Which value is the next victim.
    pub replacement: Replacement,
    /// Which values can be victims.
    pub replace: Replace,
    /// The percentage of entries to keep free. `None` chooses by the size of the store.
    pub headroom: Option<f64>,
    /// The time from the end of one dump to the start of the next. `None` or zero turns that off.
    pub dump_interval: Option<Duration>,
    /// Whether operations wait for a dump. `None` chooses by the size of the store.
    pub dump_mode: Option<DumpMode>,
    /// The name of a shared memory region to put the store in.
    pub shared_memory: Option<String>,
    /// The name or number of a group that may read the region, beside its owner.
    pub shared_memory_group: Option<String>,
}

impl Config {
    pub(crate) fn policy(&self) -> Policy {
        Policy {
            replacement: self.replacement,
            replace: self.replace,
            headroom: self.headroom,
        }
    }

    pub(crate) fn dump_mode_for(&self, entries: u32) -> DumpMode {
        let by_size = if entries < LARGE_STORE_ENTRIES {
            DumpMode::Pause
        } else {
            DumpMode::Background
        };
        self.dump_mode.unwrap_or(by_size)
    }
}

/// What operations do during a dump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DumpMode {
    /// They go on, and the dump is taken in slices between them.
    Background,
    /// They wait.
    Pause,
}

impl fmt::Display for DumpMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Background => "background",
            Self::Pause => "pause",
        })
    }
}

impl FromStr for DumpMode {
    type Err = UnknownChoice;

    fn from_str(word: &str) -> Result<Self, UnknownChoice> {
        UnknownChoice::parse(word, &[Self::Background, Self::Pause])
    }
}
