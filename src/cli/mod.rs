//! The commands and their options. `layers` adds those that come from variables and the file.

mod choices;
mod client;
mod coordinator;
mod instance;
mod layers;
mod presets;
mod secrets;
mod settings_file;
mod transfer;
mod units;
mod warnings;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
pub use client::{AdminCommand, Cluster, Del, Get, Run, Scan, Set, Shell, Trust};
pub use coordinator::CoordinatorOptions;
pub use instance::{InstanceOptions, StoreOptions};
pub use layers::{Parsed, VARIABLE_PREFIX, parse, wants_json};
pub use presets::describe as describe_preset;
use redistinto_coordinator::Settings;
use redistinto_instance::Algorithm;
pub use secrets::can_be_read_again;
use tracing::level_filters::LevelFilter;
pub use transfer::{Backup, Import, Restore, Source};
pub use units::is_on;
pub use warnings::{ambiguities, doubts};

/// A sharded key-value store with key locks, ESI scripts and the Redis protocol
#[derive(Parser)]
#[command(
    name = "redistinto",
    version,
    args_override_self = true,
    max_term_width = 100
)]
#[command(after_help = "\
Examples:
  redistinto up                       Start a local cluster
  redistinto set greeting hola        Write a value, from another terminal
  redistinto run a.esi b.esi          Run two scripts side by side
  redistinto admin map                See where each value lies

Any --some-option can also come from the variable REDISTINTO_SOME_OPTION, or else from the key
some-option in the --config file, or else from a server's --preset.

Exit codes: 0 done; 1 a script aborted, a key is missing or the cluster refused; 2 bad usage or a
bad script; 3 the cluster cannot be reached.")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Read options from this TOML file
    #[arg(long, global = true, value_name = "FILE", help_heading = "General")]
    pub config: Option<PathBuf>,
    /// Print results and errors as JSON on standard output
    #[arg(long, global = true, help_heading = "General")]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Start a coordinator and instances on this machine
    #[command(after_help = "\
RESP listens on 127.0.0.1:7379 and HTTP on 127.0.0.1:7381, unless told otherwise.

Examples:
  redistinto up
  redistinto up --data-dir tiny --instances 1 --entries 8 --entry-size 10 --run menu.esi
  redistinto up --in-process --preset cache --max-memory 2GiB")]
    Up(Box<Up>),
    /// Run ESI scripts side by side
    #[command(after_help = "\
Examples:
  redistinto run cook.esi waiter.esi
  redistinto run --explain menu.esi
  redistinto run --check *.esi
  printf 'GET a\\nSET a 1\\nSTORE a\\n' | redistinto run -")]
    Run(Client<Run>),
    /// Type statements and admin commands at a prompt
    #[command(after_help = "\
Examples:
  redistinto shell
  printf 'GET a\\nadmin waiters a\\n' | redistinto shell")]
    Shell(Client<Shell>),
    /// Print a key's value
    #[command(after_help = "\
Examples:
  redistinto get greeting
  redistinto get logo > logo.png
  redistinto get -- -dashed-key")]
    Get(Client<Get>),
    /// Write a value
    #[command(after_help = "\
Examples:
  redistinto set greeting 'hola, mundo'
  redistinto set session:7 ana --ttl 30s
  redistinto set logo --pin < logo.png")]
    Set(Client<Set>),
    /// Remove values
    #[command(after_help = "Example:\n  redistinto del session:7 session:8")]
    Del(Client<Del>),
    /// List keys
    #[command(after_help = "Example:\n  redistinto scan 'session:*'")]
    Scan(Client<Scan>),
    /// Write all values, as of one moment, to a file
    #[command(after_help = "\
Examples:
  redistinto backup monday.backup
  redistinto backup - | gzip > monday.backup.gz")]
    Backup(Client<Backup>),
    /// Write a backup's values into the cluster
    #[command(after_help = "\
Examples:
  redistinto restore monday.backup
  redistinto restore monday.backup --check
  gunzip < monday.backup.gz | redistinto restore - --merge")]
    Restore(Client<Restore>),
    /// Copy the strings of a running Redis or Valkey into the cluster
    #[command(after_help = "\
Examples:
  redistinto import redis://127.0.0.1:6379
  redistinto import rediss://ana@cache.example:6380/2 --redis-password-file secret --redis-ca ca.pem")]
    Import(Client<Import>),
    /// Inspect and operate the cluster
    #[command(after_help = "\
Examples:
  redistinto admin map
  redistinto admin status greeting --json
  redistinto admin compact")]
    Admin {
        #[command(subcommand)]
        command: AdminCommand,
        #[command(flatten)]
        cluster: Cluster,
    },
    /// Run the coordinator, which places keys, holds locks and schedules scripts
    #[command(after_help = "\
Examples:
  redistinto coordinator --resp-listen 127.0.0.1:7379 --capacity 1GiB
  redistinto coordinator --entries 8 --entry-size 10 --scheduler sjf")]
    Coordinator(Box<Server<CoordinatorOptions>>),
    /// Run an instance, which holds values
    #[command(
        after_help = "Example:\n  redistinto instance --name a --mount data/a --replacement lru"
    )]
    Instance(Box<Server<InstanceOptions>>),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(redistinto completions bash)")]
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },
}

/// A client command's own arguments, and the cluster that it is for.
#[derive(Args)]
pub struct Client<T: Args> {
    #[command(flatten)]
    pub arguments: T,
    #[command(flatten)]
    pub cluster: Cluster,
}

/// A server's own options, and those that all servers have.
#[derive(Args)]
pub struct Server<T: Args> {
    #[command(flatten)]
    pub options: T,
    #[command(flatten)]
    pub logging: Logging,
    /// Stop when standard input closes, which is how `up` stops its children
    #[arg(long, hide = true)]
    pub supervised: bool,
    /// Take nothing from the preset, since `up` has done that
    #[arg(long, hide = true)]
    resolved: bool,
}

/// The most instances that `up` starts, replicas apart.
pub const MOST_INSTANCES: u16 = 256;

#[derive(Args)]
pub struct Up {
    /// How many instances to start
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = |text: &str| units::count_in(text, 1..=MOST_INSTANCES))]
    pub instances: u16,
    /// Start instances with these names instead of instance-1, instance-2 and so on
    #[arg(
        long,
        value_name = "NAMES",
        value_delimiter = ',',
        conflicts_with = "instances"
    )]
    pub instance_names: Vec<String>,
    /// Run all the servers in this process, which is faster and smaller
    #[arg(long)]
    pub in_process: bool,
    /// How many replicas each instance gets
    #[arg(long, value_name = "N", default_value_t = 0)]
    #[arg(value_parser = |text: &str| units::count_in(text, 0..=Settings::MAX_COPIES as u8 - 1))]
    pub replicas: u8,
    /// Run these scripts, print the entry map and stop
    #[arg(long, value_name = "SCRIPT", num_args = 1..)]
    pub run: Vec<PathBuf>,
    /// With --run, print only the summary and the map
    #[arg(long, short)]
    pub quiet: bool,
    /// With --run, say under each statement what it did and why
    #[arg(long)]
    pub explain: bool,
    /// Which value makes room in a full store; a list is dealt round the instances
    #[arg(
        long,
        value_name = "POLICY",
        value_delimiter = ',',
        default_value = "circular"
    )]
    #[arg(value_parser = instance::replacement())]
    pub replacement: Vec<Algorithm>,
    #[command(flatten)]
    pub store: StoreOptions,
    #[command(flatten)]
    pub coordinator: CoordinatorOptions,
    #[command(flatten)]
    pub trust: Trust,
    #[command(flatten)]
    pub logging: Logging,
}

#[derive(Args)]
#[command(next_help_heading = "Logging")]
pub struct Logging {
    /// The form of the log on standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// The least that is worth logging [default: info, or warn under `up`]
    #[arg(long, value_name = "LEVEL")]
    #[arg(value_parser = choices::one_of::<LevelFilter>(&["off", "error", "warn", "info", "debug", "trace"]))]
    pub log_level: Option<LevelFilter>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_definitions_are_consistent() {
        super::Cli::command().debug_assert();
    }
}
