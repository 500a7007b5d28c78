//! A client's settings.

use std::time::Duration;

use crate::CacheOptions;

/// How a [`Client`](crate::Client) behaves. Start from the default and change fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The deadline of each call, with any wait to reconnect. 30 seconds by default.
    ///
    /// It does not cover waiting for a lock, nor a compaction, a dump or a drain that was asked for.
    pub timeout: Duration,
    /// How long the coordinator may ignore pings before its connection is given up and another
    /// leader is sought. 6 seconds by default.
    pub patience: Duration,
    /// The most bytes of requests that may be queued or in flight; further calls wait for room.
    /// Each request counts as 4 KiB at least. 64 MiB by default.
    pub max_queued_bytes: u32,
    /// What operators see as the holder of this client's locks. `client` by default.
    pub name: String,
    /// Keep the values that [`get`](crate::Client::get) reads, until the coordinator says that they
    /// changed. Off by default.
    ///
    /// The client reads its own writes. Others' show once their invalidation has come, and within
    /// the cluster's failure time-out whatever happens to the link.
    pub cache: Option<CacheOptions>,
    /// The `--shared-memory` names of instances on this machine. [`get`](crate::Client::get) looks
    /// in them first, and asks the cluster for what they lack or while they cannot be read. None by
    /// default.
    pub shared_memory: Vec<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(30),
            patience: Duration::from_secs(6),
            max_queued_bytes: 64 << 20,
            name: "client".into(),
            cache: None,
            shared_memory: Vec::new(),
        }
    }
}
