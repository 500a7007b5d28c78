//! Reading an instance on this machine through its shared memory, with no system call per read.
//!
//! ```no_run
//! use redistinto_client::shared_memory::SharedMemory;
//!
//! let local = SharedMemory::attach("cache")?;
//! if let Some(value) = local.get("session:7")? {
//!     println!("{} bytes", value.len());
//! }
//! for item in local.walk() {
//!     let item = item?;
//!     println!("{:?} expires in {:?}", item.key, item.ttl);
//! }
//! # Ok::<(), redistinto_client::Error>(())
//! ```
//!
//! It shows that one instance's keys only, and its reads are no references for `lru`.

use std::{
    fs::File,
    io,
    os::unix::fs::MetadataExt,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use memmap2::MmapOptions;
use redistinto_proto::{Code, Error, key, unix_millis, v1};
use redistinto_store::{Attributes, Cursor, Reader, Timestamp, Unsettled, glob, region_name};
use rustix::{
    fs::{FlockOperation, Mode, flock},
    io::Errno,
    shm,
};

use crate::clock::{TICK, coarse_millis, coarse_uptime_millis, uptime_millis};

/// How often reads check that the instance's process still exists, in milliseconds.
const PROBE_INTERVAL: u64 = 100;
/// How long a read waits for a value that is being changed, and how much of that without sleeping.
const PATIENCE: Duration = Duration::from_secs(2);
const EAGERNESS: Duration = Duration::from_millis(1);

/// A read-only attachment to the store of a local instance. Many threads can share one.
///
/// A read fails with [`Code::Unreachable`] while the instance is gone, frozen or cut off from its
/// coordinator. One that has restarted needs a new attachment.
pub struct SharedMemory {
    /// With the leading slash that the system wants.
    name: String,
    file: File,
    reader: Reader,
    /// When the process was last seen to exist.
    probed: AtomicU64,
}

/// What is known of a value beside its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Properties {
    /// The time left until it expires.
    pub ttl: Option<Duration>,
    /// When it expires, in milliseconds since 1970.
    pub deadline_ms: Option<u64>,
    /// Whether it is safe from replacement.
    pub pinned: bool,
}

/// One value of a walk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    /// Its key.
    pub key: Bytes,
    /// Its bytes.
    pub value: Bytes,
    /// The time left until it expires.
    pub ttl: Option<Duration>,
    /// Whether it is safe from replacement.
    pub pinned: bool,
}

fn unreachable(name: &str, problem: impl std::fmt::Display) -> Error {
    Code::Unreachable.error(format!(
        "cannot read the shared memory {}: {problem}",
        &name[1..]
    ))
}

fn open(name: &str) -> Result<File, Error> {
    let opened = shm::open(name, shm::OFlags::RDONLY, Mode::empty());
    opened.map(File::from).map_err(|cause| match cause {
        Errno::NOENT => unreachable(name, "it does not exist, so its instance is gone or never ran; start one with --shared-memory (under `up`, several add -1, -2 and so on to the name)"),
        Errno::ACCESS => unreachable(name, "permission denied; read as the instance's user, or give it --shared-memory-group"),
        _ => unreachable(name, io::Error::from(cause)),
    })
}

impl SharedMemory {
    /// Attaches to the instance that runs with `--shared-memory name`.
    pub fn attach(name: &str) -> Result<Self, Error> {
        let name = region_name(name).map_err(|invalid| Code::Syntax.error(invalid.to_string()))?;
        let file = open(&name)?;
        if file.metadata().is_ok_and(|region| region.len() == 0) {
            return Err(unreachable(
                &name,
                "it is empty; its instance has not joined a coordinator yet",
            ));
        }
        let mapping = MmapOptions::new()
            .map_raw_read_only(&file)
            .map_err(|cause| unreachable(&name, cause))?;
        let reader = Reader::new(mapping).map_err(|cause| unreachable(&name, cause))?;
        let attached = Self {
            name,
            file,
            reader,
            probed: AtomicU64::new(0),
        };
        attached.check()?;
        Ok(attached)
    }

    /// The value of `key`, if this instance has it.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        let mut value = Vec::new();
        Ok(self.get_into(key, &mut value)?.map(|_| value.into()))
    }

    /// As [`Self::get`], but into a buffer that can be used again. What the buffer holds means
    /// nothing unless the key is found.
    #[inline]
    pub fn get_into(
        &self,
        key: impl AsRef<[u8]>,
        value: &mut Vec<u8>,
    ) -> Result<Option<Properties>, Error> {
        let key = key.as_ref();
        key::check(key, self.reader.geometry().max_key_length as usize)?;
        let found = self.settle(|now| self.reader.get(key, now, value))?;
        Ok(found.and_then(|found| self.unless_expired(found)))
    }

    /// Calls `visit` with each key in order and, if this instance has it, its value.
    ///
    /// This is several times as fast as a [`Self::get_into`] for each, because the keys' waits for
    /// memory overlap. Each value is whole, but together they are no snapshot.
    pub fn get_each<K: AsRef<[u8]>>(
        &self,
        keys: &[K],
        mut visit: impl FnMut(&K, Option<(&[u8], Properties)>),
    ) -> Result<(), Error> {
        let mut value = Vec::new();
        for group in keys.chunks(Reader::PREFETCHED) {
            self.reader.prefetch(group.iter().map(AsRef::as_ref));
            for key in group {
                let found = self.get_into(key, &mut value)?;
                visit(key, found.map(|properties| (&*value, properties)));
            }
        }
        Ok(())
    }

    /// As [`Self::get`], but it never waits: a value that is being changed counts as absent.
    pub(crate) fn glance(&self, key: &[u8]) -> Result<Option<v1::Value>, Error> {
        let mut data = Vec::new();
        let found = self.reader.get(key, self.check()?, &mut data);
        let found = found
            .ok()
            .flatten()
            .and_then(|found| self.unless_expired(found));
        Ok(found.map(|properties| v1::Value {
            data: data.into(),
            deadline_ms: properties.deadline_ms,
            pinned: properties.pinned,
        }))
    }

    /// All values, each of them whole. It is no snapshot, but a key that is there throughout comes
    /// exactly once. The walk ends at its first error.
    pub fn walk(&self) -> impl Iterator<Item = Result<Item, Error>> + '_ {
        self.walk_where(|_| true)
    }

    /// As [`Self::walk`], for the keys that match a glob as Redis has them.
    pub fn walk_matching<'a>(
        &'a self,
        pattern: &'a [u8],
    ) -> impl Iterator<Item = Result<Item, Error>> + 'a {
        self.walk_where(|key| glob::matches(pattern, key))
    }

    fn walk_where<'a>(
        &'a self,
        wanted: impl Fn(&[u8]) -> bool + 'a,
    ) -> impl Iterator<Item = Result<Item, Error>> + 'a {
        let (mut place, mut key, mut value) = (Some(Cursor::default()), Vec::new(), Vec::new());
        std::iter::from_fn(move || {
            let mut cursor = place.take()?;
            loop {
                let found =
                    self.settle(|now| self.reader.next(&mut cursor, now, &mut key, &mut value));
                match found.transpose()?.map(|found| self.unless_expired(found)) {
                    Ok(None) => {}
                    Ok(_) if !wanted(&key) => {}
                    Ok(Some(Properties { ttl, pinned, .. })) => {
                        place = Some(cursor);
                        let (key, value) =
                            (Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value));
                        return Some(Ok(Item {
                            key,
                            value,
                            ttl,
                            pinned,
                        }));
                    }
                    Err(error) => return Some(Err(error)),
                }
            }
        })
    }

    /// Repeats `read` until the writer is out of its way.
    #[inline]
    fn settle(
        &self,
        mut read: impl FnMut(Timestamp) -> Result<Option<Attributes>, Unsettled>,
    ) -> Result<Option<Attributes>, Error> {
        let mut since = None;
        loop {
            if let Ok(found) = read(self.check()?) {
                return Ok(found);
            }
            // The writer may be waiting for this very core.
            match since.get_or_insert_with(Instant::now).elapsed() {
                waited if waited < EAGERNESS => thread::yield_now(),
                waited if waited < PATIENCE => thread::sleep(EAGERNESS / 10),
                _ => {
                    return Err(unreachable(
                        &self.name,
                        "its instance has stopped in the middle of a write, or the memory is damaged",
                    ));
                }
            }
        }
    }

    /// Look-ups go by the coarse clock, so a deadline gets a second look by the exact one.
    #[inline]
    fn unless_expired(&self, Attributes { deadline, pinned }: Attributes) -> Option<Properties> {
        let now = || match self.reader.lease() {
            Some(lease) => lease.cluster_time(uptime_millis()).0,
            None => unix_millis(),
        };
        let deadline_ms = deadline.map(|deadline| deadline.0);
        let left = deadline_ms.map(|deadline| deadline.saturating_sub(now()));
        (left != Some(0)).then(|| Properties {
            ttl: left.map(Duration::from_millis),
            deadline_ms,
            pinned,
        })
    }

    /// The cluster's time, if the values can be trusted now.
    #[inline]
    fn check(&self) -> Result<Timestamp, Error> {
        let wall = coarse_millis();
        let (now, leased) = match self.reader.lease() {
            Some(lease) => {
                let uptime = coarse_uptime_millis(wall);
                (lease.cluster_time(uptime), lease.covers(uptime + TICK))
            }
            // An instance of release 0.1.0 goes by the wall clock.
            None => (Timestamp(wall), wall < self.reader.valid_until().0),
        };
        if !leased || wall.abs_diff(self.probed.load(Relaxed)) >= PROBE_INTERVAL {
            self.probe(leased)?;
            self.probed.store(wall, Relaxed);
        }
        Ok(now)
    }

    /// The instance holds an exclusive lock for as long as its process exists.
    #[cold]
    fn probe(&self, leased: bool) -> Result<(), Error> {
        let abandoned = flock(&self.file, FlockOperation::NonBlockingLockShared).is_ok();
        if abandoned {
            let _ = flock(&self.file, FlockOperation::Unlock);
        } else if leased {
            return Ok(());
        }
        let inode = |file: &File| file.metadata().map(|region| region.ino()).ok();
        let problem = if inode(&open(&self.name)?) != inode(&self.file) {
            "its instance has restarted; attach again"
        } else if abandoned {
            "its instance is gone without a clean stop"
        } else {
            "its instance is not serving: it is a replica, or is starting, stopping, frozen or cut off from the coordinator"
        };
        Err(unreachable(&self.name, problem))
    }
}
