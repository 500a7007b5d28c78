//! All of a coordinator's settings. [`Config`] cannot grow without breaking the programs that build
//! one, so the further settings are here.

use std::{ops::Deref, path::PathBuf, time::Duration};

use redistinto_proto::{Error, dial::Token};

use crate::{config::Config, model::Allowance};

/// A [`Config`] and the settings that it lacks. Make one from a `Config`, and then set its fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The basic settings, which can also be read straight from this.
    pub config: Config,
    /// How long a client may stay silent to pings before it loses its locks. `None` is for ever.
    pub client_timeout: Option<Duration>,
    /// What to present to etcd.
    pub etcd_credentials: EtcdCredentials,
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
    pub password: Option<Token>,
}

impl From<Config> for Settings {
    fn from(config: Config) -> Self {
        Self {
            config,
            client_timeout: Some(Duration::from_secs(15)),
            etcd_credentials: EtcdCredentials::default(),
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
    /// Refuses settings that cannot work, naming the option at fault.
    pub fn check(&self) -> Result<(), Error> {
        self.config.check()
    }
}
