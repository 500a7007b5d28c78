//! The time for reads that are served nearby, where the exact time would cost as much as the read.

use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};

/// The longest tick of a kernel, in milliseconds.
pub const TICK: u64 = 10;

/// Far more than [`coarse_millis`] lags.
pub const COARSE_SLACK: u64 = 1000;

/// Milliseconds since 1970, as of the kernel's last tick.
#[cfg(target_os = "linux")]
#[inline]
pub fn coarse_millis() -> u64 {
    let now = rustix::time::clock_gettime(rustix::time::ClockId::RealtimeCoarse);
    now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
}

#[cfg(not(target_os = "linux"))]
pub use redistinto_proto::unix_millis as coarse_millis;

/// Milliseconds on the clock of an instance's lease: monotonic, and counting a suspend.
#[inline]
pub fn uptime_millis() -> u64 {
    redistinto_proto::uptime().as_millis() as u64
}

/// [`uptime_millis`], up to a [`TICK`] late. That clock has no coarse form, so it is read again
/// only when `coarse`, from [`coarse_millis`], has changed, as it does on each tick and suspend.
#[inline]
pub fn coarse_uptime_millis(coarse: u64) -> u64 {
    static READ_AT: AtomicU64 = AtomicU64::new(0);
    static UPTIME: AtomicU64 = AtomicU64::new(0);
    if READ_AT.load(Acquire) != coarse {
        UPTIME.fetch_max(uptime_millis(), Relaxed);
        READ_AT.store(coarse, Release);
    }
    UPTIME.load(Relaxed)
}
