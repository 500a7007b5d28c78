//! All of an instance's settings. [`Config`] cannot grow without breaking the programs that build
//! one, so the further settings are here.

use std::{fmt, ops::Deref, str::FromStr, time::Duration};

use redistinto_store::{Algorithm, UnknownChoice};

use crate::config::Config;

/// A [`Config`] and the settings that it lacks. Make one from a `Config`, and then set its fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The basic settings, which can also be read straight from this.
    pub config: Config,
    /// Which value is the next victim, in place of [`Config::replacement`].
    pub algorithm: Option<Algorithm>,
    /// How values are kept on disk. `None` is what the mount point has, or else key files.
    pub persistence: Option<Persistence>,
    /// When the log is synced.
    pub sync: SyncPolicy,
    /// Whether the log's values that do not fit the store are set aside.
    pub allow_shrink: bool,
    /// Whether a damaged log is loaded as far as it is intact.
    pub allow_damage: bool,
    /// The instance whose shard this one joins, if it is new to the cluster.
    pub replica_of: Option<String>,
    /// Called each time that it has joined a coordinator and loaded its values. It must not block.
    pub on_join: fn(),
    /// What the log may have beyond twice the live keys and values, before it is shrunk.
    #[doc(hidden)]
    pub log_slack: u64,
}

impl From<Config> for Settings {
    fn from(config: Config) -> Self {
        Self {
            config,
            algorithm: None,
            persistence: None,
            sync: SyncPolicy::Every(Duration::from_secs(1)),
            allow_shrink: false,
            allow_damage: false,
            replica_of: None,
            on_join: || {},
            log_slack: 32 << 20,
        }
    }
}

impl Settings {
    pub(crate) fn algorithm(&self) -> Algorithm {
        self.algorithm.unwrap_or(self.replacement.into())
    }
}

impl Deref for Settings {
    type Target = Config;

    fn deref(&self) -> &Config {
        &self.config
    }
}

/// How values are kept on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Persistence {
    /// A file for each key, written by dumps.
    Files,
    /// A log of every change.
    Log,
    /// Not at all.
    None,
}

/// When the log is synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncPolicy {
    /// Before any answer shows a change.
    Always,
    /// This often.
    Every(Duration),
}

impl fmt::Display for Persistence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Files => "files",
            Self::Log => "log",
            Self::None => "none",
        })
    }
}

impl FromStr for Persistence {
    type Err = UnknownChoice;

    fn from_str(word: &str) -> Result<Self, UnknownChoice> {
        UnknownChoice::parse(word, &[Self::Files, Self::Log, Self::None])
    }
}
