//! The handle that applications hold.

use std::{fmt, sync::Arc};

use redistinto_proto::{Error, dial::Target, v1};

use crate::{CacheCounters, Options, link::Link, pipeline::Pipeline, regions::Regions};

/// A connection to a cluster.
///
/// Clones share it, and their concurrent calls travel together on one stream. When it breaks, calls
/// wait for it to be made again, with whichever coordinator leads by then. A write that was in
/// flight fails with [`Code::OutcomeUnknown`](crate::Code::OutcomeUnknown) and is never repeated.
#[derive(Clone)]
pub struct Client {
    link: Arc<Link>,
    pipeline: Pipeline,
    pub(crate) regions: Arc<Regions>,
}

impl Client {
    /// Connects to `host:port[,host:port...]`, with no token, no TLS and the default options.
    pub async fn connect(addresses: &str) -> Result<Self, Error> {
        Self::connect_with(Target::new(addresses), Options::default()).await
    }

    /// Connects, or fails without waiting if none of the target's addresses leads.
    pub async fn connect_with(target: Target, options: Options) -> Result<Self, Error> {
        let regions = Arc::new(Regions::new(&options.shared_memory)?);
        let link = Arc::new(Link::new(target, options));
        let first = tokio::time::timeout(link.options.timeout, link.leader()).await;
        first.map_err(|_| link.timed_out())??;
        let pipeline = Pipeline::start(link.clone());
        Ok(Self {
            link,
            pipeline,
            regions,
        })
    }

    /// Runs operations in order, with no other client's in between, and gives an outcome for each.
    /// The typed methods are all built on this.
    pub async fn execute(&self, operations: Vec<v1::Operation>) -> Result<Vec<v1::Outcome>, Error> {
        if operations.is_empty() {
            return Ok(Vec::new());
        }
        self.pipeline.execute(&self.link, operations).await
    }

    /// What the cache holds and has done, for all clones together. Zeros if there is none.
    pub fn cache_counters(&self) -> CacheCounters {
        let cache = self.link.cache.as_ref();
        cache.map(|cache| cache.counters()).unwrap_or_default()
    }

    /// How many reads shared memory has served, for all clones together.
    pub fn shared_memory_hits(&self) -> u64 {
        self.regions.hits()
    }

    pub(crate) fn link(&self) -> &Link {
        &self.link
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Client"))
            .field("addresses", &self.link.target.addresses)
            .finish_non_exhaustive()
    }
}
