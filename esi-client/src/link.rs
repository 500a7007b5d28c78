//! The connection to whichever coordinator leads, and what its failures mean to a caller.

use std::{sync::Arc, time::Duration};

use redistinto_proto::{
    Code, Error,
    dial::{Leader, Target},
};
use tokio::{sync::Mutex, time};

use crate::{Options, cache::Cache};

/// The largest message that is accepted: the most that any coordinator can be set to send.
pub const MAX_REPLY: usize = (1 << 30) + (1 << 20);

/// More than what encoding adds to the key and value of one operation or statement.
pub const FRAMING: usize = 64;

const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);

pub struct Link {
    pub target: Target,
    pub options: Options,
    pub cache: Option<Arc<Cache>>,
    leader: Mutex<Option<Arc<Leader>>>,
}

impl Link {
    pub fn new(target: Target, options: Options) -> Self {
        Self {
            target,
            cache: options.cache.map(Cache::new).map(Arc::new),
            options,
            leader: Mutex::new(None),
        }
    }

    /// The last known leader, or else the result of one search, which other callers wait for.
    pub async fn leader(&self) -> Result<Arc<Leader>, Error> {
        let mut known = self.leader.lock().await;
        if let Some(leader) = &*known {
            return Ok(leader.clone());
        }
        let found = self.target.find_leader(Some(self.options.patience)).await?;
        Ok(known.insert(Arc::new(found)).clone())
    }

    /// Makes the next call search again, unless another caller already has.
    pub async fn forget(&self, failed: &Arc<Leader>) {
        let mut known = self.leader.lock().await;
        known.take_if(|leader| Arc::ptr_eq(leader, failed));
    }

    /// Makes a call that is harmless to repeat, again and again while no leader can be reached,
    /// until the time-out.
    pub async fn repeat<T, F>(&self, call: impl Fn(Leader) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut last_failure = None;
        let attempts = async {
            let mut backoff = FIRST_BACKOFF;
            loop {
                match self.attempt(&call).await {
                    Err(error) if error.code == Code::Unreachable => last_failure = Some(error),
                    outcome => return outcome,
                }
                time::sleep(backoff).await;
                backoff = (backoff * 2).min(LONGEST_BACKOFF);
            }
        };
        let outcome = time::timeout(self.options.timeout, attempts).await;
        outcome.unwrap_or_else(|_| Err(last_failure.unwrap_or_else(|| self.timed_out())))
    }

    async fn attempt<T, F>(&self, call: impl Fn(Leader) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let leader = self.leader().await?;
        let outcome = call(Leader::clone(&leader)).await;
        if matches!(&outcome, Err(error) if error.code == Code::Unreachable) {
            self.forget(&leader).await;
        }
        outcome
    }

    pub fn timed_out(&self) -> Error {
        Code::Unreachable.error(format!(
            "no answer from the coordinator at {} within {:?}; check it, or allow more time",
            self.target.addresses.join(" or "),
            self.options.timeout
        ))
    }
}

/// What a broken link means for a request that had been sent.
pub fn cut_off(error: Error, writes: bool) -> Error {
    if !writes || error.code != Code::Unreachable {
        return error;
    }
    Code::OutcomeUnknown.error(format!(
        "{}; what was sent may have been applied, so check before repeating it",
        error.message
    ))
}

pub fn closed() -> Error {
    Code::Unreachable.error("the coordinator closed the connection")
}

pub fn unexpected(subject: &str) -> Error {
    Code::Internal.error(format!(
        "the coordinator's answer to {subject} makes no sense; check that the versions match"
    ))
}

/// A message over the coordinator's limit would break the stream for everything else on it.
pub fn check_size(size: usize, max_request_size: u64) -> Result<(), Error> {
    if size as u64 <= max_request_size {
        return Ok(());
    }
    Err(Code::ValueTooLarge.error(format!(
        "the request has {size} bytes and the limit is {max_request_size}; send less at once, or \
         raise --max-value-size or --max-request-size"
    )))
}

/// Rounded up, because 0 has a meaning of its own wherever milliseconds are sent.
pub fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX)
}
