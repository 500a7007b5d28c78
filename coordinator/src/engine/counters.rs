//! What the coordinator has done since it started.

use std::time::Duration;

use redistinto_proto::Code;

use crate::model::Map;

/// The upper bounds of the latency buckets, in microseconds.
pub const LATENCY_BOUNDS: [u64; 15] = [
    50, 100, 200, 400, 700, 1_000, 2_000, 4_000, 10_000, 25_000, 50_000, 100_000, 250_000,
    1_000_000, 5_000_000,
];

#[derive(Clone, Debug, Default)]
pub struct Counters {
    /// Connections, calls and scripts that were opened.
    pub sessions: u64,
    pub reads: u64,
    pub writes: u64,
    /// Applications' reads of a whole value that found one.
    pub hits: u64,
    /// Those that found none.
    pub misses: u64,
    pub errors: Map<Code, u64>,
    pub compaction_rounds: u64,
    /// Times that another copy took over from a primary, planned or not.
    pub failovers: u64,
    /// Sampled commands by latency. The last bucket has those over all bounds.
    pub latencies: [u64; LATENCY_BOUNDS.len() + 1],
    pub latency_sum: Duration,
}

impl Counters {
    pub fn observe(&mut self, latency: Duration) {
        let micros = latency.as_micros() as u64;
        self.latencies[LATENCY_BOUNDS.partition_point(|bound| *bound < micros)] += 1;
        self.latency_sum += latency;
    }
}
