//! What all connections of one coordinator have in common.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redistinto_proto::{Code, Error};
use tokio::sync::Semaphore;
use tracing::warn;

use super::{clients::Clients, lua, slow_log::SlowLog};
use crate::settings::Settings;

/// The most Lua scripts that have a thread of their own at a time.
pub const LUA_THREADS: usize = 16;

const PRESET_ADVICE: &str = "for an application's keys and values, start with --preset cache";

pub struct Shared {
    pub(super) port: u16,
    pub(super) clients: Clients,
    pub(super) scripts: Mutex<lua::Cache>,
    pub(super) lua_threads: Arc<Semaphore>,
    pub(super) slow_log: Mutex<SlowLog>,
    pub(super) commands: AtomicU64,
    /// Whether a BGSAVE is under way, and whether the last one failed.
    pub(super) is_saving: AtomicBool,
    pub(super) has_failed_to_save: AtomicBool,
    /// When the rate of commands was last measured, how many there were, and the rate.
    rate: Mutex<(Duration, u64, u64)>,
    has_advised: AtomicBool,
}

impl Shared {
    pub fn new(port: u16) -> Arc<Self> {
        Arc::new(Self {
            port,
            clients: Clients::default(),
            scripts: Mutex::default(),
            lua_threads: Arc::new(Semaphore::new(LUA_THREADS)),
            slow_log: Mutex::default(),
            commands: AtomicU64::new(0),
            is_saving: AtomicBool::new(false),
            has_failed_to_save: AtomicBool::new(false),
            rate: Mutex::default(),
            has_advised: AtomicBool::new(false),
        })
    }

    /// The commands a second since it was last asked, if that is a while ago.
    pub(super) fn rate(&self, uptime: Duration) -> u64 {
        let (commands, (since, before, rate)) =
            (self.commands.load(Relaxed), &mut *self.rate.lock());
        if uptime >= *since + Duration::from_millis(100) {
            *rate =
                (commands.saturating_sub(*before) as f64 / (uptime - *since).as_secs_f64()) as u64;
            (*since, *before) = (uptime, commands);
        }
        *rate
    }

    /// Adds advice to an error that the classic defaults are the likely cause of. Many libraries
    /// swallow errors, so the first is logged too.
    pub(super) fn advise(&self, config: &Settings, error: &mut Error) {
        if config.preset.is_none() && matches!(error.code, Code::KeyTooLong | Code::NoSpace) {
            error.message += &format!("; {PRESET_ADVICE}");
            if !self.has_advised.swap(true, Relaxed) {
                warn!("a Redis request has met a limit: {error}");
            }
        }
    }
}
