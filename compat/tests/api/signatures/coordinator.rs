//! `redistinto_coordinator`.

use std::{
    fmt::{Debug, Display},
    net::SocketAddr,
    path::PathBuf,
    str::FromStr,
    time::Duration,
};

use redistinto_coordinator::{
    Access, Addresses, Config, Distribution, Limits, OnDeadlock, Policy, Server,
};
use redistinto_proto::{Error, dial};
use strum::VariantNames;
use tokio_util::sync::CancellationToken;

use crate::signatures::{sendable, some};

fn access() {
    implements!(Access: Send + Sync + Clone + Debug + Default);
    let _ = Access {
        client_token: some::<Option<dial::Token>>(),
        operator_token: some::<Option<dial::Token>>(),
        instance_token: some::<Option<dial::Token>>(),
        tls_cert: some::<Option<PathBuf>>(),
        tls_key: some::<Option<PathBuf>>(),
        allow_unauthenticated: some::<bool>(),
        http_hosts: some::<Vec<String>>(),
    };
}

fn config() {
    implements!(Config: Send + Sync + Clone + Debug + Default);
    let _ = Config {
        listen: some::<SocketAddr>(),
        resp_listen: some::<Option<SocketAddr>>(),
        http_listen: some::<Option<SocketAddr>>(),
        data_dir: some::<PathBuf>(),
        entries: some::<u64>(),
        entry_size: some::<u64>(),
        distribution: some::<Distribution>(),
        scheduler: some::<Policy>(),
        alpha: some::<f64>(),
        initial_estimate: some::<f64>(),
        blocked_keys: some::<Vec<String>>(),
        on_deadlock: some::<OnDeadlock>(),
        keep_locks_on_abort: some::<bool>(),
        delay: some::<Duration>(),
        operations_log: some::<Option<PathBuf>>(),
        max_key_length: some::<usize>(),
        max_value_size: some::<u64>(),
        read_cache: some::<Option<u64>>(),
        failure_timeout: some::<Duration>(),
        etcd: some::<Vec<String>>(),
        etcd_prefix: some::<String>(),
        etcd_ca: some::<Option<PathBuf>>(),
        limits: some::<Limits>(),
        access: some::<Access>(),
    };
    let _: fn(&Config) -> Result<(), Error> = Config::check;
}

fn distribution() {
    implements!(Distribution: Send + Sync + Copy + Debug + Eq + Display + FromStr<Err = strum::ParseError> + TryFrom<&'static str, Error = strum::ParseError> + VariantNames);
    match some::<Distribution>() {
        Distribution::El => {}
        Distribution::Lsu => {}
        Distribution::Ke => {}
    }
}

fn limits() {
    implements!(Limits: Send + Sync + Clone + Debug + Default);
    let _ = Limits {
        max_connections: some::<usize>(),
        max_request_size: some::<u64>(),
        max_queued_bytes: some::<u64>(),
        max_scripts: some::<usize>(),
        max_locks: some::<usize>(),
        max_waiters: some::<usize>(),
        max_tracked_keys: some::<usize>(),
        max_absence_keys: some::<usize>(),
    };
}

fn on_deadlock() {
    implements!(OnDeadlock: Send + Sync + Copy + Debug + Eq + Display + FromStr<Err = strum::ParseError> + TryFrom<&'static str, Error = strum::ParseError> + VariantNames);
    match some::<OnDeadlock>() {
        OnDeadlock::Abort => {}
        OnDeadlock::Wait => {}
    }
}

fn policy() {
    implements!(Policy: Send + Sync + Copy + Debug + Eq + Display + FromStr<Err = strum::ParseError> + TryFrom<&'static str, Error = strum::ParseError> + VariantNames);
    match some::<Policy>() {
        Policy::Concurrent => {}
        Policy::Fifo => {}
        Policy::Sjf => {}
        Policy::SjfPreemptive => {}
        Policy::Hrrn => {}
    }
}

fn addresses() {
    implements!(Addresses: Send + Sync + Copy + Debug);
    let _ = Addresses {
        grpc: some::<SocketAddr>(),
        resp: some::<Option<SocketAddr>>(),
        http: some::<Option<SocketAddr>>(),
    };
}

fn server() {
    implements!(Server: Send);
    let _: fn(&Server) -> Addresses = Server::addresses;
}

async fn server_bind(config: Config) -> Result<Server, Error> {
    sendable(Server::bind(config)).await
}

async fn server_serve(this: Server, shutdown: CancellationToken) -> Result<(), Error> {
    sendable(Server::serve(this, shutdown)).await
}
