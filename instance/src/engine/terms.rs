//! What a coordinator's `welcome` lays down, and the errors that end an attachment.

use std::time::Duration;

use redistinto_proto::{
    Code, Error,
    link::{memory::MemoryBound, v2::Welcome},
};
use redistinto_store::{Blueprint, Geometry, Timestamp};

use crate::settings::Settings;

/// The end of an attachment that is worth another try.
pub(crate) fn lost(cause: &str) -> Error {
    Code::Unreachable.error(format!("the link to the coordinator is lost: {cause}"))
}

pub(crate) fn out_of_turn() -> Error {
    Code::Internal.error("the coordinator sent an unexpected message; run one version everywhere")
}

/// The terms of one attachment.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub attachment: u64,
    pub beat_interval: Duration,
    pub failure_timeout: Duration,
    pub bound: MemoryBound,
    pub(super) cluster: u64,
    pub(super) epoch: u64,
    pub(super) geometry: Geometry,
    pub(super) max_value_size: u64,
    pub(super) time: Timestamp,
    pub(super) is_replicated: bool,
    /// When the `welcome` did.
    pub(super) arrived: Duration,
}

impl Terms {
    pub(super) fn new(welcome: Welcome, arrived: Duration) -> Result<Self, Error> {
        let identity = welcome.identity.ok_or_else(out_of_turn)?;
        let too_large = |_| {
            Code::Syntax
                .error("the coordinator's --entries or --entry-size is too large for an instance")
        };
        // The upper bound keeps sums of times from overflowing.
        let period = |millis: u64| Duration::from_millis(millis.clamp(1, u32::MAX.into()));
        Ok(Self {
            attachment: welcome.attachment,
            beat_interval: period(welcome.beat_interval_ms),
            failure_timeout: period(identity.failure_timeout_ms),
            bound: MemoryBound(welcome.max_memory),
            cluster: welcome.cluster,
            epoch: identity.epoch,
            geometry: Geometry {
                entries: welcome.entries.try_into().map_err(too_large)?,
                entry_size: welcome.entry_size.try_into().map_err(too_large)?,
                max_key_length: identity.max_key_length,
            },
            max_value_size: identity.max_value_size,
            time: Timestamp(welcome.time_ms),
            is_replicated: welcome.is_replicated,
            arrived,
        })
    }

    /// The store that they ask of an instance with these settings.
    pub(super) fn blueprint(&self, settings: &Settings) -> Blueprint {
        let mut blueprint = Blueprint::new(self.geometry, settings.policy());
        (blueprint.algorithm, blueprint.memory) = (settings.algorithm(), self.bound.store());
        blueprint
    }
}
