//! What a coordinator is told at start.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use redistinto_proto::{Code, Error, dial::Token, key};
use strum::{Display, EnumString, VariantNames};

/// The largest `--max-value-size`, which is also Redis's.
const HIGHEST_VALUE_SIZE: u64 = 512 << 20;

/// A coordinator's settings. The defaults are those of `redistinto coordinator`.
#[derive(Clone, Debug)]
pub struct Config {
    /// gRPC: clients, operators and instances.
    pub listen: SocketAddr,
    /// The Redis protocol.
    pub resp_listen: Option<SocketAddr>,
    /// The dashboard, health checks and metrics.
    pub http_listen: Option<SocketAddr>,
    /// Where the members and what they missed are kept, unless etcd has them.
    pub data_dir: PathBuf,
    /// Entries in each instance.
    pub entries: u64,
    /// Bytes in an entry.
    pub entry_size: u64,
    /// How a new key gets its instance.
    pub distribution: Distribution,
    /// How scripts take turns.
    pub scheduler: Policy,
    /// The weight of the last burst in an estimate, in percent.
    pub alpha: f64,
    /// A new script's estimate, in statements.
    pub initial_estimate: f64,
    /// Keys that the operator holds from the start.
    pub blocked_keys: Vec<String>,
    /// What a wait that closes a cycle does.
    pub on_deadlock: OnDeadlock,
    /// Whether an aborted script's locks go to the operator.
    pub keep_locks_on_abort: bool,
    /// A pause before each script statement.
    pub delay: Duration,
    /// Where to append a JSON line for each statement.
    pub operations_log: Option<PathBuf>,
    /// In characters.
    pub max_key_length: usize,
    /// In bytes.
    pub max_value_size: u64,
    /// The read cache's size in bytes.
    pub read_cache: Option<u64>,
    /// How long silence lasts before it counts as a failure.
    pub failure_timeout: Duration,
    /// The URLs of an etcd cluster in which to stand for election.
    pub etcd: Vec<String>,
    /// What this cluster's keys in etcd start with.
    pub etcd_prefix: String,
    /// The certificates to trust for an `https` etcd, as a PEM file.
    pub etcd_ca: Option<PathBuf>,
    /// Bounds on what clients can ask for.
    pub limits: Limits,
    /// Tokens and TLS.
    pub access: Access,
}

/// Bounds on what clients can ask for. Beyond each, the refusal is `busy`.
#[derive(Clone, Debug)]
pub struct Limits {
    /// Open connections on each port.
    pub max_connections: usize,
    /// Bytes in one request, transaction or reply. Never less than one value of the largest size.
    pub max_request_size: u64,
    /// Bytes that all clients together may have waiting in the coordinator.
    pub max_queued_bytes: u64,
    /// Scripts, prompts and client locks at one time.
    pub max_scripts: usize,
    /// Locks held at one time.
    pub max_locks: usize,
    /// Scripts that wait for one key.
    pub max_waiters: usize,
    /// Keys that clients watch, and as many that they cache.
    pub max_tracked_keys: usize,
    /// Keys written during one instance's absence. Beyond it, that instance's files are set aside.
    pub max_absence_keys: usize,
}

/// Who may do what. With no token at all, anyone may do anything.
#[derive(Clone, Debug, Default)]
pub struct Access {
    /// Lets its bearer read, write and run scripts.
    pub client_token: Option<Token>,
    /// Lets its bearer do what a client does, and operate the cluster.
    pub operator_token: Option<Token>,
    /// Lets its bearer join as an instance.
    pub instance_token: Option<Token>,
    /// The certificate chain for every port, as a PEM file.
    pub tls_cert: Option<PathBuf>,
    /// Its private key, as a PEM file.
    pub tls_key: Option<PathBuf>,
    /// Whether to listen beyond loopback with no token.
    pub allow_unauthenticated: bool,
    /// Names besides `localhost` and IP addresses under which HTTP may be asked.
    pub http_hosts: Vec<String>,
}

/// How a new key gets its instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum Distribution {
    /// Equitative Load: the next in a rotation.
    El,
    /// Least Space Used: the one with the most free entries.
    Lsu,
    /// Key Explicit: by first letter.
    Ke,
}

/// How scripts take turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum Policy {
    /// All at once.
    Concurrent,
    /// The first in the ready queue.
    Fifo,
    /// The lowest estimate.
    Sjf,
    /// The lowest estimate minus burst so far, even in mid-turn.
    SjfPreemptive,
    /// The highest response ratio.
    Hrrn,
}

/// What a wait that closes a cycle does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum OnDeadlock {
    /// It aborts its script.
    Abort,
    /// It stays blocked.
    Wait,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 7380).into(),
            resp_listen: None,
            http_listen: None,
            data_dir: "redistinto-data".into(),
            entries: 1 << 20,
            entry_size: 128,
            distribution: Distribution::El,
            scheduler: Policy::Concurrent,
            alpha: 50.0,
            initial_estimate: 5.0,
            blocked_keys: Vec::new(),
            on_deadlock: OnDeadlock::Abort,
            keep_locks_on_abort: false,
            delay: Duration::ZERO,
            operations_log: None,
            max_key_length: key::DEFAULT_MAX_LENGTH,
            max_value_size: 16 << 20,
            read_cache: None,
            failure_timeout: Duration::from_secs(3),
            etcd: Vec::new(),
            etcd_prefix: "/redistinto".into(),
            etcd_ca: None,
            limits: Limits::default(),
            access: Access::default(),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: 10_000,
            max_request_size: 64 << 20,
            max_queued_bytes: 192 << 20,
            max_scripts: 10_000,
            max_locks: 2_000_000,
            max_waiters: 10_000,
            max_tracked_keys: 1_000_000,
            max_absence_keys: 2_000_000,
        }
    }
}

impl Config {
    /// Refuses settings that cannot work, naming the option at fault.
    pub fn check(&self) -> Result<(), Error> {
        let limits = &self.limits;
        let timeout = self.failure_timeout.as_secs_f64();
        let ranges = [
            ("entries", self.entries as f64, 1.0, f64::from(1 << 30)),
            (
                "entry-size",
                self.entry_size as f64,
                1.0,
                HIGHEST_VALUE_SIZE as f64,
            ),
            ("alpha", self.alpha, 0.0, 100.0),
            ("initial-estimate", self.initial_estimate, 0.0, 1e9),
            ("delay", self.delay.as_millis() as f64, 0.0, 3_600_000.0),
            (
                "max-key-length",
                self.max_key_length as f64,
                1.0,
                key::HIGHEST_MAX_LENGTH as f64,
            ),
            (
                "max-value-size",
                self.max_value_size as f64,
                1.0,
                HIGHEST_VALUE_SIZE as f64,
            ),
            ("failure-timeout", timeout, 0.1, 86_400.0),
            ("max-connections", limits.max_connections as f64, 1.0, 1e7),
            (
                "max-request-size",
                limits.max_request_size as f64,
                1.0,
                f64::from(1 << 30),
            ),
            (
                "max-queued-bytes",
                limits.max_queued_bytes as f64,
                1.0,
                1e13,
            ),
            ("max-scripts", limits.max_scripts as f64, 1.0, 1e7),
            ("max-locks", limits.max_locks as f64, 1.0, 1e9),
            ("max-tracked-keys", limits.max_tracked_keys as f64, 1.0, 1e9),
        ];
        for (option, value, least, most) in ranges {
            if !(least..=most).contains(&value) {
                let message = format!("--{option} is {value}, but must be from {least} to {most}");
                return Err(Code::Syntax.error(message));
            }
        }
        for blocked in &self.blocked_keys {
            key::check(blocked.as_bytes(), self.max_key_length).map_err(|error| {
                Code::Syntax.error(format!("--blocked-keys: {}", error.message))
            })?;
        }
        let addresses = [Some(self.listen), self.resp_listen, self.http_listen];
        self.access.check(addresses.into_iter().flatten())
    }

    /// The most bytes in one request or reply.
    pub(crate) fn request_size(&self) -> usize {
        let one_value = self.max_value_size + self.max_value_size / 4 + (64 << 10);
        self.limits.max_request_size.max(one_value) as usize
    }
}

impl Access {
    pub(crate) fn tokens(&self) -> [Option<&Token>; 3] {
        [
            &self.client_token,
            &self.operator_token,
            &self.instance_token,
        ]
        .map(Option::as_ref)
    }

    fn check(&self, mut addresses: impl Iterator<Item = SocketAddr>) -> Result<(), Error> {
        if self.tls_cert.is_some() != self.tls_key.is_some() {
            return Err(Code::Syntax.error("--tls-cert and --tls-key go together; give both"));
        }
        let tokens: Vec<_> = self
            .tokens()
            .into_iter()
            .flatten()
            .map(Token::expose)
            .collect();
        if (1..3).contains(&tokens.len()) {
            return Err(Code::Syntax.error(
                "give a token for each role or for none: --client-token-file, \
                 --operator-token-file and --instance-token-file",
            ));
        }
        if (1..tokens.len()).any(|i| tokens[..i].contains(&tokens[i])) {
            return Err(Code::Syntax.error("the client, operator and instance tokens must differ"));
        }
        match addresses.find(|address| !address.ip().to_canonical().is_loopback()) {
            Some(address) if tokens.is_empty() && !self.allow_unauthenticated => Err(Code::Syntax
                .error(format!(
                    "{address} can be reached from other machines, and no token is set; give \
                     --client-token-file, --operator-token-file and --instance-token-file, or \
                     --allow-unauthenticated on a network that you trust"
                ))),
            _ => Ok(()),
        }
    }
}
