//! The local instances that a client looks in before it asks the cluster.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::RwLock;
use redistinto_proto::{Code, Error, v1};
use redistinto_store::region_name;

use crate::shared_memory::SharedMemory;

/// How long a region that cannot be read is left alone.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

pub struct Regions {
    regions: Vec<Region>,
    hits: AtomicU64,
}

struct Region {
    name: String,
    attachment: RwLock<Attachment>,
}

enum Attachment {
    Attached(Box<SharedMemory>),
    RetryAt(Instant),
}

impl Regions {
    /// Only a name that no region can have is an error. An instance may well start later.
    pub fn new(names: &[String]) -> Result<Self, Error> {
        let region = |name: &String| {
            region_name(name).map_err(|invalid| Code::Syntax.error(invalid.to_string()))?;
            Ok(Region {
                name: name.clone(),
                attachment: RwLock::new(Attachment::to(name)),
            })
        };
        Ok(Self {
            regions: names.iter().map(region).collect::<Result<_, Error>>()?,
            hits: AtomicU64::new(0),
        })
    }

    /// The value, if a local instance has it and can give it without a wait.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<v1::Value> {
        let value = self.regions.iter().find_map(|region| region.get(key))?;
        self.hits.fetch_add(1, Relaxed);
        Some(value)
    }

    pub fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }
}

impl Region {
    fn get(&self, key: &[u8]) -> Option<v1::Value> {
        match &*self.attachment.try_read()? {
            Attachment::Attached(memory) => {
                if let Ok(found) = memory.glance(key) {
                    return found;
                }
            }
            Attachment::RetryAt(time) if Instant::now() < *time => return None,
            Attachment::RetryAt(_) => {}
        }
        *self.attachment.try_write()? = Attachment::to(&self.name);
        None
    }
}

impl Attachment {
    fn to(name: &str) -> Self {
        match SharedMemory::attach(name) {
            Ok(memory) => Self::Attached(Box::new(memory)),
            Err(_) => Self::RetryAt(Instant::now() + RETRY_INTERVAL),
        }
    }
}
