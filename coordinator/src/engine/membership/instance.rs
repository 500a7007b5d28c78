//! An instance that belongs to the cluster, whether it runs or not.

use std::time::Duration;

use redistinto_proto::{
    link::v2::{Memory, Storage},
    v1,
};
use redistinto_store::Algorithm;

use crate::{
    config::Config,
    model::{Attachment, CopyRecord},
    settings::Settings,
};

/// What a replica has been sent and has not applied yet.
#[derive(Clone, Copy)]
pub struct Lag {
    pub oldest: Duration,
    pub bytes: usize,
}

/// The process that is attached as an instance.
pub struct Process {
    pub attachment: Attachment,
    pub mount: u64,
    pub beats: u64,
    pub is_stopping: bool,
    pub(super) incarnation: u64,
    pub(super) silent_ticks: u32,
    pub(super) stuck: bool,
    pub(super) is_loaded: bool,
    /// Whether it has been made the primary, or is its shard's only instance.
    pub(super) has_led: bool,
    /// Whether it has kept running since it was last a copy, and so has lost nothing.
    pub(super) is_live: bool,
    pub(super) lag: Option<Lag>,
}

#[derive(Default)]
pub struct Instance {
    pub(super) name: String,
    pub(super) process: Option<Process>,
    pub(super) address: Option<String>,
    pub(super) replacement: Option<String>,
    pub(super) counts_references: bool,
    pub(super) replace: Option<String>,
    pub(super) release: Option<String>,
    pub(super) storage: Storage,
    pub(super) usage: v1::Usage,
    pub(super) memory: Memory,
    /// An instance with no replica is in sync, and has its mount point in the roster itself.
    pub(super) copy: CopyRecord,
    /// It counts as in sync once so much of the journal is saved.
    pub(super) joined_at: u64,
}

impl Instance {
    pub(super) fn new(name: String, copy: CopyRecord, config: &Config) -> Self {
        let mut instance = Self {
            name,
            copy,
            ..Self::default()
        };
        instance.usage.free_entries = config.entries;
        instance
    }

    pub(super) fn set_policy(&mut self, replacement: &str, replace: &str) {
        self.counts_references = replacement.parse().is_ok_and(Algorithm::counts_references);
        (self.replacement, self.replace) = (Some(replacement.into()), Some(replace.into()));
    }

    #[inline]
    pub(super) fn set_figures(&mut self, usage: Option<v1::Usage>, memory: Option<Memory>) {
        self.usage = usage.unwrap_or(self.usage);
        self.memory = memory.unwrap_or(self.memory);
    }

    /// How many values wait for `admin recover`.
    pub fn set_aside(&self) -> u64 {
        self.storage.set_aside
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn process(&self) -> Option<&Process> {
        self.process.as_ref()
    }

    pub fn attachment(&self) -> Option<Attachment> {
        Some(self.process()?.attachment)
    }

    pub fn copy(&self) -> CopyRecord {
        self.copy
    }

    pub fn keys(&self) -> u64 {
        self.usage.keys
    }

    pub fn is_stopping(&self) -> bool {
        self.process().is_some_and(|it| it.is_stopping)
    }

    /// Whether its disk hangs or fails.
    pub fn is_sick(&self) -> bool {
        self.storage.failure.is_some() || self.process().is_some_and(|it| it.stuck)
    }

    /// Whether its shard may soon be up by it, with no help from another copy or the operator.
    pub(super) fn is_on_its_way(&self) -> bool {
        let is_unfit = self.storage.persistence.is_empty() && self.storage.failure.is_some();
        self.process().is_some_and(|it| {
            !is_unfit && (it.has_led || !it.is_loaded || it.is_live && self.copy.in_sync)
        })
    }

    /// Whether it runs on the mount point that the roster knows.
    pub fn has_its_mount(&self) -> bool {
        (self.process()).is_some_and(|it| Some(it.mount) == self.copy.mount)
    }

    /// All but its place in its shard.
    pub(super) fn describe(&self, is_up: bool, config: &Settings, unix_millis: u64) -> v1::Member {
        let (mut member, storage) = (v1::Member::default(), &self.storage);
        let state = match self.process().filter(|_| is_up) {
            Some(process) if process.stuck => "stuck",
            Some(_) => "up",
            None => "down",
        };
        member.instance = Some(v1::Instance {
            name: self.name.clone(),
            state: state.into(),
            address: self.address.clone(),
            entries: config.entries,
            entry_size: config.entry_size,
            replacement: self.replacement.clone(),
            draining: false,
            usage: Some(self.usage),
        });
        member.version = self.release.clone();
        member.replace = self.replace.clone();
        (member.memory, member.max_memory) = (self.memory.charged, config.max_memory);
        member.set_aside = storage.set_aside;
        member.persistence = Some(storage.persistence.clone()).filter(|it| !it.is_empty());
        member.failure = storage.failure.clone();
        if storage.persistence == "log" {
            let since = storage.synced_at_ms.unwrap_or(unix_millis);
            member.unsynced_ms = Some(unix_millis.saturating_sub(since));
            (member.sync_ms, member.log_bytes) = (Some(storage.sync_ms), Some(storage.log_bytes));
        }
        let lag = self.process().and_then(|process| process.lag);
        member.lag_ms = lag.map(|lag| lag.oldest.as_millis() as u64);
        member.lag_bytes = lag.map(|lag| lag.bytes as u64);
        member
    }
}
