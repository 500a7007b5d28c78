//! The arguments of the commands that talk to a running cluster.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use clap::{Args, Subcommand};
use redistinto_client::{Client, Options, Target, Tls};
use redistinto_proto::dial::{DEFAULT_ADDRESS, trust};

use super::{secrets, units};
use crate::failure::Failure;

// How clients and instances find the coordinator and prove who they are.
#[derive(Args, Clone)]
#[command(next_help_heading = "Connection")]
pub struct Dial {
    /// The coordinator's address, and those of its standbys
    #[arg(long, global = true, value_name = "ADDR[,ADDR...]", default_value = DEFAULT_ADDRESS)]
    coordinator: String,
    /// A file with the token to present; or put the token itself in REDISTINTO_TOKEN
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    #[command(flatten)]
    trust: Trust,
}

#[derive(Args, Clone)]
pub struct Trust {
    /// Connect with TLS, trusting the certificates in this PEM file
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
    /// The name to expect in the coordinator's certificate, if not its host
    #[arg(long, global = true, value_name = "NAME")]
    pub tls_server_name: Option<String>,
}

#[derive(Args)]
pub struct Cluster {
    #[command(flatten)]
    dial: Dial,
    /// How long to wait for an answer; locks, dumps and compactions may take longer
    #[arg(long, global = true, value_name = "SECONDS", default_value = "30")]
    #[arg(value_parser = units::positive_seconds)]
    pub timeout: Duration,
}

#[derive(Args)]
pub struct Run {
    /// The scripts, in order of arrival; - is standard input
    #[arg(value_name = "SCRIPT", required = true)]
    pub scripts: Vec<PathBuf>,
    /// Only parse them, which needs no cluster
    #[arg(long)]
    pub check: bool,
    /// Print the summary, but not each statement
    #[arg(long, short)]
    pub quiet: bool,
    /// Say under each statement what it did and why
    #[arg(long)]
    pub explain: bool,
}

#[derive(Args)]
pub struct Shell {
    /// Say under each statement what it did and why
    #[arg(long)]
    pub explain: bool,
}

#[derive(Args)]
pub struct Get {
    /// The key
    pub key: OsString,
    /// Ask the key's instance even if the coordinator has the value cached
    #[arg(long)]
    pub bypass_cache: bool,
    /// Read the instance on this machine that has this shared memory, with no coordinator
    #[arg(long, value_name = "NAME")]
    pub shared_memory: Option<String>,
}

#[derive(Args)]
pub struct Set {
    /// The key
    pub key: OsString,
    /// The value; without it, all of standard input
    #[arg(allow_negative_numbers = true)]
    pub value: Option<OsString>,
    /// Expire after this long, such as 30s or 2h
    #[arg(long, value_name = "DURATION", value_parser = units::positive_seconds)]
    pub ttl: Option<Duration>,
    /// Never replace this value to make room
    #[arg(long)]
    pub pin: bool,
}

#[derive(Args)]
pub struct Del {
    /// The keys; one that has no value is no error
    #[arg(value_name = "KEY", required = true)]
    pub keys: Vec<OsString>,
}

#[derive(Args)]
pub struct Scan {
    /// A glob pattern, with *, ? and [a-z]
    #[arg(default_value = "*")]
    pub pattern: OsString,
    /// List the instance on this machine that has this shared memory, with no coordinator
    #[arg(long, value_name = "NAME")]
    pub shared_memory: Option<String>,
}

#[derive(Subcommand)]
pub enum AdminCommand {
    /// Draw each instance's entries
    Map {
        /// The most values to show for an instance
        #[arg(long, value_name = "N", default_value_t = 1000, value_parser = units::count::<u32>)]
        limit: u32,
    },
    /// List the instances and their figures
    Instances,
    /// Tell a key's value, instance and lock, or where it would go
    Status {
        /// The key
        key: OsString,
    },
    /// Compact all instances together
    Compact,
    /// Write all earlier changes to the mount points
    Dump {
        /// Exit with 1 if an instance is down, and so has dumped nothing
        #[arg(long)]
        require_all: bool,
    },
    /// Make a replica its shard's primary
    Promote {
        /// The instance
        name: String,
        /// If the shard is down, go on with what this copy has, and lose the writes that it lacks
        #[arg(long)]
        force: bool,
    },
    /// Spread the keys evenly over the shards; Ctrl-C stops it with nothing lost
    Rebalance,
    /// Retire a live instance; the keys of a shard's last copy move to the other shards
    Drain {
        /// The instance
        name: String,
    },
    /// Retire an instance that is down for good
    Forget {
        /// The instance
        name: String,
    },
    /// Put back the values that an instance has set aside
    Recover {
        /// The instance
        name: String,
    },
    /// List the scripts that run or ended recently
    Scripts,
    /// Stop scripts between statements
    Pause,
    /// Let scripts go on
    Resume,
    /// Run one statement while scripts are paused, and explain it
    Step,
    /// Take a key's lock for the operator
    Block {
        /// The key
        key: OsString,
    },
    /// Free a key that the operator holds
    Unblock {
        /// The key
        key: OsString,
    },
    /// Tell who holds a key and who waits for it
    Waiters {
        /// The key
        key: OsString,
    },
    /// End a script and release its locks
    Kill {
        /// Its id, as `admin scripts` lists it
        #[arg(value_parser = units::script_id)]
        id: u64,
    },
    /// List the cycles of scripts that wait for each other
    Deadlocks,
}

impl Dial {
    pub fn target(&self) -> Result<Target, Failure> {
        Ok(Target {
            token: secrets::token(self.token_file.as_deref(), "REDISTINTO_TOKEN")?,
            tls: self.trust.tls()?,
            ..Target::new(&self.coordinator)
        })
    }
}

impl Trust {
    pub fn tls(&self) -> Result<Option<Tls>, Failure> {
        match (&self.tls_ca, &self.tls_server_name) {
            (None, None) => Ok(None),
            (None, Some(_)) => Err(Failure::usage("--tls-server-name needs --tls-ca too")),
            (Some(path), server_name) => {
                let authority = secrets::read(path, "--tls-ca file")?.into_bytes();
                trust::verifier(&authority).map_err(|cause| {
                    Failure::usage(format!("cannot use --tls-ca {}: {cause}", path.display()))
                })?;
                let server_name = server_name.clone();
                Ok(Some(Tls {
                    authority,
                    server_name,
                }))
            }
        }
    }
}

impl Cluster {
    pub async fn connect(&self) -> Result<Client, Failure> {
        let mut options = Options::default();
        options.timeout = self.timeout;
        Ok(Client::connect_with(self.dial.target()?, options).await?)
    }
}
