//! All of a coordinator's settings. [`Config`] cannot grow without breaking the programs that build
//! one, so the further settings are here.

use std::{
    fmt,
    ops::Deref,
    path::PathBuf,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use parking_lot::RwLock;
use redistinto_proto::{Code, Error, link::memory::MemoryBound};
use redistinto_store::Blueprint;
use strum::{Display, EnumString, VariantNames};

use crate::{
    config::{Access, Config},
    model::Allowance,
};

/// A [`Config`] and the settings that it lacks. Make one from a `Config`, and then set its fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The basic settings, which can also be read straight from this.
    pub config: Config,
    /// How long a client may stay silent to pings before it loses its locks. `None` is for ever.
    pub client_timeout: Option<Duration>,
    /// The copies in sync, the primary's included, that a write needs.
    pub min_copies: usize,
    /// The most bytes that each instance may hold, everything counted.
    pub max_memory: Option<u64>,
    /// The preset that the other settings started from. It is only shown, and sets nothing.
    pub preset: Option<Preset>,
    /// How long a Lua script may run.
    pub lua_time_limit: Duration,
    /// The bytes that a Lua script may take, and again those that it may write.
    pub lua_memory_limit: u64,
    /// File descriptors that connections must leave to the rest of this process.
    pub other_descriptors: usize,
    /// What to present to etcd.
    pub etcd_credentials: EtcdCredentials,
    /// Counts the lines that logs have dropped, for `/metrics`. The program can add its own.
    pub dropped_log_lines: Arc<AtomicU64>,
    /// The tokens that a running server has taken in place of those in `config`.
    pub(crate) reloaded: Arc<RwLock<Option<Access>>>,
}

/// A set of defaults for the command line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, VariantNames)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum Preset {
    /// For checking the course's rules by hand.
    Classic,
    /// For caches, sessions and rate limits.
    Cache,
    /// For data that must not be lost.
    Store,
}

/// How a coordinator proves itself to etcd.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct EtcdCredentials {
    /// A client certificate chain, as a PEM file.
    pub cert: Option<PathBuf>,
    /// Its private key, as a PEM file.
    pub key: Option<PathBuf>,
    /// A user's name.
    pub user: Option<String>,
    /// That user's password.
    pub password: Option<Password>,
}

/// Any text. It never shows in debug output.
#[derive(Clone)]
pub struct Password(String);

impl Password {
    /// Takes a password without the line break that ends it in a file.
    pub fn new(text: &str) -> Self {
        Self(text.trim_end_matches(['\r', '\n']).into())
    }

    /// The secret itself.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(…)")
    }
}

impl From<Config> for Settings {
    fn from(config: Config) -> Self {
        Self {
            config,
            client_timeout: Some(Duration::from_secs(15)),
            min_copies: 1,
            max_memory: None,
            preset: None,
            other_descriptors: 0,
            lua_time_limit: Duration::from_secs(5),
            lua_memory_limit: 64 << 20,
            etcd_credentials: EtcdCredentials::default(),
            dropped_log_lines: Arc::default(),
            reloaded: Arc::default(),
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Config::default().into()
    }
}

impl Deref for Settings {
    type Target = Config;

    #[inline]
    fn deref(&self) -> &Config {
        &self.config
    }
}

impl Config {
    pub(crate) fn allowance(&self) -> Allowance {
        Allowance::new(self.limits.max_queued_bytes, self.max_value_size)
    }
}

impl Settings {
    /// The most instances in one shard.
    pub const MAX_COPIES: usize = 8;

    /// Refuses settings that cannot work, naming the option at fault.
    pub fn check(&self) -> Result<(), Error> {
        self.config.check()?;
        if !(1..=Self::MAX_COPIES).contains(&self.min_copies) {
            let most = Self::MAX_COPIES;
            return Err(Code::Syntax.error(format!("--min-copies must be from 1 to {most}")));
        }
        if self.max_memory == Some(0) {
            return Err(Code::Syntax.error("--max-memory must be more than zero, or off"));
        }
        if self.lua_time_limit.is_zero() || self.lua_memory_limit < 1 << 20 {
            let fault = "--lua-time-limit must be above 0, and --lua-memory-limit at least 1MiB";
            return Err(Code::Syntax.error(fault));
        }
        match self.etcd.is_empty() {
            true => Ok(()),
            false => self.etcd_credentials.check(self.etcd_ca.is_some()),
        }
    }

    pub(crate) fn memory_bound(&self) -> MemoryBound {
        MemoryBound(self.max_memory)
    }

    /// The entries that a value of `size` bytes takes under `key`.
    #[inline]
    pub(crate) fn entries_for(&self, key: &[u8], size: u64) -> u64 {
        let spill = self.max_memory.map_or(0, |_| Blueprint::spill(key.len()));
        (size + spill as u64).div_ceil(self.entry_size).max(1)
    }

    pub(crate) fn replace_tokens(&self, access: &Access) {
        *self.reloaded.write() = Some(access.clone());
    }
}

impl EtcdCredentials {
    fn check(&self, has_tls: bool) -> Result<(), Error> {
        let fault = if self.cert.is_some() != self.key.is_some() {
            "--etcd-cert and --etcd-key go together; give both"
        } else if self.cert.is_some() && !has_tls {
            "--etcd-cert needs TLS, so give --etcd-ca too"
        } else if self.user.is_some() != self.password.is_some() {
            "--etcd-user and --etcd-password-file go together; give the name in one and the \
             password in the other"
        } else {
            return Ok(());
        };
        Err(Code::Syntax.error(fault))
    }
}
