//! The time for reads that are served nearby, where the exact time would cost as much as the read.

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
