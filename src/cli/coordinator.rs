//! The coordinator's options. Their defaults are those of its `Config`.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::Args;
use redistinto_coordinator::{
    Access, Config, Distribution, EtcdCredentials, Limits, OnDeadlock, Policy, Preset, Settings,
};
use strum::VariantNames;

use super::{choices::one_of, presets, secrets, units};
use crate::{failure::Failure, view::words::exact_size};

#[derive(Args)]
#[command(next_help_heading = "Coordinator")]
pub struct CoordinatorOptions {
    /// A set of defaults: for the course's rules, for a cache, or for data that must not be lost
    #[arg(long, value_name = "NAME", value_parser = presets::parser())]
    preset: Option<Preset>,
    /// Where gRPC listens, for clients, operators and instances
    #[arg(long, value_name = "ADDR", value_parser = |text: &str| units::address(text, 7380))]
    #[arg(default_value_t = Config::default().listen)]
    listen: SocketAddr,
    /// Where the Redis protocol listens, or off
    #[arg(long, value_name = "ADDR", value_parser = |text: &str| units::address_or_off(text, 7379))]
    resp_listen: Option<units::Port>,
    /// Where the dashboard, health checks and metrics listen, or off
    #[arg(long, value_name = "ADDR", value_parser = |text: &str| units::address_or_off(text, 7381))]
    http_listen: Option<units::Port>,
    /// The coordinator's folder, created if missing
    #[arg(long, value_name = "DIR", default_value_os_t = Config::default().data_dir)]
    data_dir: PathBuf,
    /// Entries in each instance [default: 1048576, or as many as --max-memory has]
    #[arg(long, value_name = "N", value_parser = units::entries)]
    entries: Option<u64>,
    /// Bytes in an entry [default: 128, or 8 under the presets cache and store]
    #[arg(long, value_name = "BYTES", value_parser = units::size)]
    entry_size: Option<u64>,
    /// Set --entries by each instance's size, such as 2GiB
    #[arg(long, value_name = "SIZE", value_parser = units::size, conflicts_with = "entries")]
    capacity: Option<u64>,
    /// All that each instance may hold, such as 2GiB: entries, keys, index and deadlines
    #[arg(long, value_name = "SIZE", value_parser = max_memory, default_value = "off")]
    max_memory: u64,
    /// How a new key gets its instance: in rotation, by free space or by first letter
    #[arg(long, value_name = "ALGORITHM", default_value_t = Config::default().distribution)]
    #[arg(value_parser = one_of::<Distribution>(Distribution::VARIANTS))]
    distribution: Distribution,
    /// Keep this much of what was read in the coordinator
    #[arg(long, value_name = "SIZE", value_parser = units::size_or_off, default_value = "off")]
    read_cache: u64,
    /// How long silence lasts before it counts as a failure
    #[arg(long, value_name = "SECONDS", value_parser = units::seconds)]
    #[arg(default_value = Config::default().failure_timeout.as_secs_f64().to_string())]
    failure_timeout: Duration,
    /// How long a client may leave pings unanswered before it loses its locks; 0 for never
    #[arg(long, value_name = "SECONDS", value_parser = units::seconds_or_off)]
    #[arg(default_value = Settings::default().client_timeout.unwrap_or_default().as_secs_f64().to_string())]
    client_timeout: Duration,
    /// The copies in sync, the primary's included, that a write needs
    #[arg(long, value_name = "N", default_value_t = Settings::default().min_copies)]
    #[arg(value_parser = units::count::<usize>)]
    pub min_copies: usize,
    /// How long a Lua script may run before it is stopped
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = units::positive_seconds)]
    lua_time_limit: Duration,
    /// How much memory a Lua script may take before it is stopped
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = units::size)]
    lua_memory_limit: u64,
    /// Threads that serve connections [default: half the cores available, or 1 under --in-process]
    #[arg(long, value_name = "N", value_parser = |text: &str| units::count_in(text, 1..=1024_u16))]
    pub threads: Option<u16>,
    #[command(flatten)]
    election: ElectionOptions,
    #[command(flatten)]
    scripts: ScriptOptions,
    #[command(flatten)]
    limits: LimitOptions,
    #[command(flatten)]
    access: AccessOptions,
}

#[derive(Args)]
#[command(next_help_heading = "Standbys")]
struct ElectionOptions {
    /// Stand for election in this etcd cluster
    #[arg(long, value_name = "URLS", value_delimiter = ',')]
    etcd: Vec<String>,
    /// What this cluster's keys in etcd start with
    #[arg(long, value_name = "PREFIX", default_value_t = Config::default().etcd_prefix)]
    etcd_prefix: String,
    /// Reach etcd with TLS, trusting the certificates in this PEM file
    #[arg(long, value_name = "FILE")]
    etcd_ca: Option<PathBuf>,
    /// A client certificate to present to etcd, as a PEM file
    #[arg(long, value_name = "FILE")]
    etcd_cert: Option<PathBuf>,
    /// That certificate's private key, as a PEM file
    #[arg(long, value_name = "FILE")]
    etcd_key: Option<PathBuf>,
    /// Log in to etcd as this user
    #[arg(long, value_name = "NAME")]
    etcd_user: Option<String>,
    /// A file with that user's password; or put it in REDISTINTO_ETCD_PASSWORD
    #[arg(long, value_name = "FILE")]
    etcd_password_file: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Scripts")]
struct ScriptOptions {
    /// How scripts take turns
    #[arg(long, value_name = "NAME", default_value_t = Config::default().scheduler)]
    #[arg(value_parser = one_of::<Policy>(Policy::VARIANTS))]
    scheduler: Policy,
    /// The weight of the last burst in an estimate
    #[arg(long, value_name = "PERCENT", value_parser = units::percent)]
    #[arg(default_value_t = Config::default().alpha)]
    alpha: f64,
    /// A new script's estimate
    #[arg(long, value_name = "STATEMENTS", default_value_t = Config::default().initial_estimate)]
    initial_estimate: f64,
    /// Keys that the operator holds from the start
    #[arg(long, value_name = "KEYS", value_delimiter = ',')]
    blocked_keys: Vec<String>,
    /// What a wait that closes a cycle does
    #[arg(long, value_name = "ACTION", default_value_t = Config::default().on_deadlock)]
    #[arg(value_parser = one_of::<OnDeadlock>(OnDeadlock::VARIANTS))]
    on_deadlock: OnDeadlock,
    /// Hand an aborted script's locks to the operator
    #[arg(long)]
    keep_locks_on_abort: bool,
    /// A pause before each statement, to watch a run
    #[arg(long, value_name = "MS", value_parser = units::milliseconds_or_off, default_value = "0")]
    delay: Duration,
    /// Append a JSON line for each statement to this file
    #[arg(long, value_name = "FILE")]
    operations_log: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
struct LimitOptions {
    /// Characters in a key, up to 1024
    #[arg(long, value_name = "N", default_value_t = Config::default().max_key_length)]
    #[arg(value_parser = units::count::<usize>)]
    max_key_length: usize,
    /// Bytes in a value
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    #[arg(default_value = exact_size(Config::default().max_value_size))]
    max_value_size: u64,
    /// Open connections on each port
    #[arg(long, value_name = "N", default_value_t = Limits::default().max_connections)]
    #[arg(value_parser = units::count::<usize>)]
    max_connections: usize,
    /// Bytes in one request, transaction or reply; one value of the largest size always fits
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    #[arg(default_value = exact_size(Limits::default().max_request_size))]
    max_request_size: u64,
    /// Bytes that all clients together may have waiting
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    #[arg(default_value = exact_size(Limits::default().max_queued_bytes))]
    max_queued_bytes: u64,
    /// Scripts, prompts and client locks at one time
    #[arg(long, value_name = "N", default_value_t = Limits::default().max_scripts)]
    #[arg(value_parser = units::count::<usize>)]
    max_scripts: usize,
    /// Locks held at one time
    #[arg(long, value_name = "N", default_value_t = Limits::default().max_locks)]
    #[arg(value_parser = units::count::<usize>)]
    max_locks: usize,
    /// Scripts that wait for one key
    #[arg(long, value_name = "N", default_value_t = Limits::default().max_waiters)]
    #[arg(value_parser = units::count::<usize>)]
    max_waiters: usize,
    /// Keys that clients watch, and as many that they cache
    #[arg(long, value_name = "N", default_value_t = Limits::default().max_tracked_keys)]
    #[arg(value_parser = units::count::<usize>)]
    max_tracked_keys: usize,
    /// Keys written while an instance is away; beyond it, that instance's files are set aside
    #[arg(long, value_name = "N", default_value_t = Limits::default().max_absence_keys)]
    #[arg(value_parser = units::count::<usize>)]
    max_absence_keys: usize,
}

#[derive(Args)]
#[command(next_help_heading = "Access")]
struct AccessOptions {
    /// A file with the clients' token; or put it in REDISTINTO_CLIENT_TOKEN
    #[arg(long, value_name = "FILE")]
    client_token_file: Option<PathBuf>,
    /// A file with the operators' token; or put it in REDISTINTO_OPERATOR_TOKEN
    #[arg(long, value_name = "FILE")]
    operator_token_file: Option<PathBuf>,
    /// A file with the instances' token; or put it in REDISTINTO_INSTANCE_TOKEN
    #[arg(long, value_name = "FILE")]
    instance_token_file: Option<PathBuf>,
    /// Speak TLS on every port, with the certificate chain in this PEM file
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, as a PEM file
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Listen beyond loopback even with no token
    #[arg(long)]
    allow_unauthenticated: bool,
    /// Names besides localhost and IP addresses under which HTTP may be asked
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    http_hosts: Vec<String>,
}

impl CoordinatorOptions {
    /// The checked settings, with the tokens read.
    pub fn settings(&self) -> Result<Settings, Failure> {
        let (scripts, election) = (&self.scripts, &self.election);
        let max_memory = Some(self.max_memory).filter(|&size| size > 0);
        let (entries, entry_size) = self.dimensions(max_memory)?;
        let config = Config {
            listen: self.listen,
            resp_listen: self.resp_listen.and_then(|port| port.0),
            http_listen: self.http_listen.and_then(|port| port.0),
            data_dir: self.data_dir.clone(),
            entries,
            entry_size,
            distribution: self.distribution,
            scheduler: scripts.scheduler,
            alpha: scripts.alpha,
            initial_estimate: scripts.initial_estimate,
            blocked_keys: tidy(&scripts.blocked_keys),
            on_deadlock: scripts.on_deadlock,
            keep_locks_on_abort: scripts.keep_locks_on_abort,
            delay: scripts.delay,
            operations_log: scripts.operations_log.clone().filter(units::is_on),
            max_key_length: self.limits.max_key_length,
            max_value_size: self.limits.max_value_size,
            read_cache: Some(self.read_cache).filter(|&size| size > 0),
            failure_timeout: self.failure_timeout,
            etcd: tidy(&election.etcd)
                .into_iter()
                .filter(units::is_on)
                .collect(),
            etcd_prefix: election.etcd_prefix.clone(),
            etcd_ca: election.etcd_ca.clone(),
            limits: self.limits.limits(),
            access: self.access.access()?,
        };
        let mut settings = Settings::from(config);
        (settings.preset, settings.max_memory) = (self.preset, max_memory);
        settings.min_copies = self.min_copies;
        (settings.lua_time_limit, settings.lua_memory_limit) =
            (self.lua_time_limit, self.lua_memory_limit);
        settings.client_timeout = Some(self.client_timeout).filter(|timeout| !timeout.is_zero());
        settings.etcd_credentials = election.credentials()?;
        settings.check()?;
        Ok(settings)
    }

    /// How many entries there are, and their size.
    fn dimensions(&self, max_memory: Option<u64>) -> Result<(u64, u64), Failure> {
        let (capacity, usual) = (self.capacity.or(max_memory), Config::default());
        let small = (self.preset).and_then(|it| presets::entry_size(it, capacity.unwrap_or(0)));
        let entry_size = self.entry_size.or(small).unwrap_or(usual.entry_size);
        let capacity = capacity.or(small.map(|_| presets::CAPACITY));
        let option = self.capacity.map_or("--max-memory", |_| "--capacity");
        match (self.entries).ok_or(capacity.and_then(|size| size.checked_div(entry_size))) {
            Err(Some(0)) => Err(Failure::usage(format!(
                "{option} is less than one entry of {entry_size} bytes; raise it, or lower \
                 --entry-size"
            ))),
            Err(Some(entries)) if entries > presets::MOST_ENTRIES => Err(Failure::usage(format!(
                "{option} makes {entries} entries of {entry_size} bytes, but --entries must be {} \
                 at most; raise --entry-size",
                presets::MOST_ENTRIES
            ))),
            Ok(entries) | Err(Some(entries)) => Ok((entries, entry_size)),
            Err(None) => Ok((usual.entries, entry_size)),
        }
    }
}

fn max_memory(text: &str) -> Result<u64, String> {
    match units::size_or_off(text)? {
        1..1_000_000 => Err("that is under a megabyte; write a size such as 512MiB, or off".into()),
        size => Ok(size),
    }
}

impl ElectionOptions {
    fn credentials(&self) -> Result<EtcdCredentials, Failure> {
        let (mut credentials, file) = (EtcdCredentials::default(), &self.etcd_password_file);
        credentials.cert.clone_from(&self.etcd_cert);
        credentials.key.clone_from(&self.etcd_key);
        credentials.user.clone_from(&self.etcd_user);
        credentials.password = secrets::password(file.as_deref(), "REDISTINTO_ETCD_PASSWORD")?;
        Ok(credentials)
    }
}

impl LimitOptions {
    fn limits(&self) -> Limits {
        Limits {
            max_connections: self.max_connections,
            max_request_size: self.max_request_size,
            max_queued_bytes: self.max_queued_bytes,
            max_scripts: self.max_scripts,
            max_locks: self.max_locks,
            max_waiters: self.max_waiters,
            max_tracked_keys: self.max_tracked_keys,
            max_absence_keys: self.max_absence_keys,
        }
    }
}

impl AccessOptions {
    fn access(&self) -> Result<Access, Failure> {
        let read = |file: &Option<PathBuf>, variable| secrets::token(file.as_deref(), variable);
        Ok(Access {
            client_token: read(&self.client_token_file, "REDISTINTO_CLIENT_TOKEN")?,
            operator_token: read(&self.operator_token_file, "REDISTINTO_OPERATOR_TOKEN")?,
            instance_token: read(&self.instance_token_file, "REDISTINTO_INSTANCE_TOKEN")?,
            tls_cert: self.tls_cert.clone(),
            tls_key: self.tls_key.clone(),
            allow_unauthenticated: self.allow_unauthenticated,
            http_hosts: tidy(&self.http_hosts),
        })
    }
}

/// A list as in `a, b,`.
fn tidy(items: &[String]) -> Vec<String> {
    let items = items.iter().map(|item| item.trim());
    items
        .filter(|item| !item.is_empty())
        .map(Into::into)
        .collect()
}
