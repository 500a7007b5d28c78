//! The gRPC API of Re Distinto, and the key and error vocabulary that all its parts share.

pub mod dial;
mod error;
mod json;
pub mod key;
pub mod link;
pub mod wire;

use std::time::{SystemTime, UNIX_EPOCH};

#[doc(hidden)]
pub use error::root_cause;
pub use error::{Code, Error};
pub use generated::v1;

#[allow(missing_docs, clippy::large_enum_variant)]
mod generated {
    /// The public API, package `redistinto.v1`.
    pub mod v1 {
        tonic::include_proto!("redistinto.v1");
    }
    pub mod link {
        pub mod v1 {
            tonic::include_proto!("redistinto.link.v1");
        }
        #[doc(hidden)]
        pub mod v2 {
            tonic::include_proto!("redistinto.link.v2");
        }
    }
}

/// Builds a message that can gain fields, and so has no literal outside this crate. The fields
/// that are left out have their defaults.
#[doc(hidden)]
#[macro_export]
macro_rules! message {
    (@value $field:ident) => { $field };
    (@value $field:ident $value:expr) => { $value };
    ($kind:ty { $($field:ident $(: $value:expr)?),* $(,)? }) => {{
        let mut message = <$kind>::default();
        $(message.$field = $crate::message!(@value $field $($value)?);)*
        message
    }};
}

/// The encoded `FileDescriptorSet` of every service, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The most statements that a script may have sent and not yet seen executed.
pub const SCRIPT_WINDOW_STATEMENTS: usize = 4096;

/// The most bytes of keys and values among them, unless there is only one.
pub const SCRIPT_WINDOW_BYTES: usize = 4 << 20;

/// The response metadata in which each call of `Values` gives the cluster's time, in the unit of
/// deadlines and in decimal.
#[doc(hidden)]
pub const TIME_METADATA: &str = "redistinto-time-ms";

impl v1::Instance {
    /// Whether it serves. One whose disk is stuck still does, from memory.
    pub fn is_up(&self) -> bool {
        matches!(self.state.as_str(), "up" | "stuck")
    }
}

impl v1::Member {
    /// The instance's name.
    pub fn name(&self) -> &str {
        self.instance.as_ref().map_or("", |instance| &instance.name)
    }

    /// Whether it serves as a primary, or runs as a replica.
    pub fn is_up(&self) -> bool {
        self.instance.as_ref().is_some_and(v1::Instance::is_up)
    }

    /// Whether it executes its shard's requests, or last did. One with no replica always does.
    pub fn is_primary(&self) -> bool {
        self.role != "replica"
    }
}

/// Refuses a name that an instance cannot have.
pub fn check_instance_name(name: &str) -> Result<(), Error> {
    if !(1..=64).contains(&name.len()) || name.contains(char::is_control) {
        return Err(Code::Syntax.error("--name needs 1 to 64 bytes, without control characters"));
    }
    Ok(())
}

/// The present time in the unit of deadlines: milliseconds since 1970.
pub fn unix_millis() -> u64 {
    let since = SystemTime::now().duration_since(UNIX_EPOCH);
    since.map_or(0, |time| time.as_millis() as u64)
}

/// The time on a clock that is never set, and that counts a suspend. Leases go by it.
#[doc(hidden)]
#[inline]
pub fn uptime() -> std::time::Duration {
    use rustix::time::{ClockId, clock_gettime};
    #[cfg(target_os = "linux")]
    let now = clock_gettime(ClockId::Boottime);
    #[cfg(not(target_os = "linux"))]
    let now = clock_gettime(ClockId::Monotonic);
    std::time::Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}
