//! The cluster that a seed stands for.

use std::{fmt, time::Duration};

use fastrand::Rng;
use redistinto_coordinator::{Config, Distribution, Policy, Settings};
use redistinto_instance::{Algorithm, DumpMode, Persistence, Replace, SyncPolicy};
use redistinto_store::Database;

use crate::history::{Key, Look};

/// Keys that are written one at a time. The first are used most, and scripts lock only those.
pub const KEYS: [Key; 7] = ["apple", "mango", "zest", "fig", "pear", "walnut", "kiwi"];
/// Keys that are only ever written together, with one value.
pub const GROUP: [Key; 3] = ["bass", "oboe", "viola"];
/// Names that one client renames its values among. They have a rule of their own.
pub const RENAMED: [Key; 3] = ["east", "north", "west"];

/// These stand for keys of another database, whose names database 0 has too.
const ELSEWHERE: [(Key, &str); 2] = [("pear", "apple"), ("kiwi", "mango")];
pub const DATABASES: [u8; 2] = [0, 3];

pub const ENTRY_SIZE: usize = 8;

pub fn all_keys() -> impl Iterator<Item = Key> {
    KEYS.into_iter().chain(GROUP)
}

/// A key's database, and its name there.
pub fn place_of(key: Key) -> (u8, &'static str) {
    let elsewhere = ELSEWHERE.iter().find(|it| it.0 == key);
    elsewhere.map_or((DATABASES[0], key), |it| (DATABASES[1], it.1))
}

/// The key that instances store as this.
pub fn key_of(stored: &[u8]) -> Key {
    let (database, name) = Database::split(stored);
    let is_it =
        |key: &Key| (place_of(key).0, place_of(key).1.as_bytes()) == (database.number(), name);
    all_keys()
        .chain(RENAMED)
        .find(is_it)
        .expect("no other key is written")
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub coordinator: Settings,
    /// With more than one, they use etcd.
    pub coordinators: usize,
    pub instances: Vec<redistinto_instance::Settings>,
    /// The shard of each instance. They are numbered from 0, and in order.
    pub shards: Vec<usize>,
    /// `None` if each start chooses between key files and the log.
    pub persistence: Option<Persistence>,
    /// The most bytes of a value that may be replaced, if stores are small enough for that.
    pub replaceable: usize,
}

pub const SYNC_INTERVAL: Duration = Duration::from_millis(200);
pub const CLIENT_TIMEOUT: Duration = Duration::from_millis(400);

impl Setup {
    pub fn new(rng: &mut Rng) -> Self {
        let coordinators = rng.usize(1..=2);
        let (is_small, replace) = match rng.u8(..8) {
            0 => (true, Replace::Any),
            1 => (true, Replace::Atomic),
            2 => (true, Replace::None),
            _ => (false, Replace::Atomic),
        };
        // Half of this is the store's, which is enough for three to seven keys.
        let max_memory = (is_small && rng.bool()).then(|| rng.u64(600..1500));
        let coordinator = Config {
            entries: match max_memory {
                None if is_small => rng.u64(3..10),
                _ => 512,
            },
            entry_size: ENTRY_SIZE as u64,
            distribution: pick(rng, [Distribution::El, Distribution::Lsu, Distribution::Ke]),
            scheduler: pick(
                rng,
                [
                    Policy::Concurrent,
                    Policy::Concurrent,
                    Policy::Fifo,
                    Policy::Hrrn,
                ],
            ),
            read_cache: rng.bool().then_some(1 << 16),
            failure_timeout: Duration::from_millis(pick(rng, [300, 500, 1000])),
            etcd: Vec::from_iter((coordinators > 1).then(|| "simulated".into())),
            ..Config::default()
        };
        let copies: &[usize] = match rng.bool() {
            true => &[1; 3][..pick(rng, [1, 2, 2, 2, 3, 3, 3])],
            false => pick(
                rng,
                [
                    &[2][..],
                    &[3],
                    &[2, 1],
                    &[2, 2],
                    &[2, 2],
                    &[3, 2],
                    &[1, 2, 1],
                ],
            ),
        };
        let places = copies.iter().enumerate();
        let places =
            Vec::from_iter(places.flat_map(|(shard, &n)| (0..n).map(move |copy| (shard, copy))));
        let (files, log) = (Some(Persistence::Files), Some(Persistence::Log));
        let persistence = pick(
            rng,
            [
                files,
                files,
                files,
                log,
                log,
                log,
                None,
                Some(Persistence::None),
            ],
        );
        let sync = pick(rng, [SyncPolicy::Always, SyncPolicy::Every(SYNC_INTERVAL)]);
        let log_slack = pick(rng, [100, 2000, 1 << 20]);
        let instance = |rng: &mut Rng, name: &str| redistinto_instance::Config {
            replace,
            dump_interval: pick(rng, [None, Some(100), Some(1500)]).map(Duration::from_millis),
            dump_mode: Some(pick(rng, [DumpMode::Pause, DumpMode::Background])),
            ..crate::instance::config(name)
        };
        let instances = Vec::from_iter(places.iter().map(|&(shard, copy)| {
            let founder = format!("i{shard}");
            let name = founder.clone() + ["", "b", "c"][copy];
            let mut settings = redistinto_instance::Settings::from(instance(rng, &name));
            use Algorithm::{Bsu, Circular, Lru, S3Fifo};
            settings.algorithm = Some(pick(rng, [Circular, Lru, Bsu, S3Fifo]));
            (settings.sync, settings.log_slack) = (sync, log_slack);
            settings.replica_of = Some(founder).filter(|_| copy > 0);
            settings
        }));

        let mut coordinator = Settings::from(coordinator);
        coordinator.max_memory = max_memory;
        coordinator.client_timeout = Some(CLIENT_TIMEOUT);
        coordinator.lua_time_limit = Duration::from_millis(100);
        if !copies.contains(&1) && rng.u8(..4) == 0 {
            coordinator.min_copies = 2;
        }

        Self {
            instances,
            shards: places.iter().map(|(shard, _)| *shard).collect(),
            persistence,
            replaceable: match replace {
                Replace::Any if is_small => usize::MAX,
                Replace::Atomic if is_small => ENTRY_SIZE,
                _ => 0,
            },
            coordinator,
            coordinators,
        }
    }

    pub fn failure_timeout(&self) -> Duration {
        self.coordinator.failure_timeout
    }

    pub fn shard_count(&self) -> usize {
        self.shards.last().map_or(0, |last| last + 1)
    }

    /// The instances of a shard.
    pub fn copies(&self, shard: usize) -> impl Iterator<Item = usize> {
        (0..self.shards.len()).filter(move |index| self.shards[*index] == shard)
    }

    pub fn is_replicated(&self, shard: usize) -> bool {
        self.copies(shard).count() > 1
    }

    pub fn name(&self, instance: usize) -> &str {
        &self.instances[instance].name
    }

    pub fn index_of(&self, name: &str) -> usize {
        let index = self.instances.iter().position(|it| it.name == name);
        index.expect("no other instance joins")
    }

    /// Whether every shard is up, and every copy in sync.
    pub fn is_whole(&self, look: &Look) -> bool {
        look.up.count_ones() as usize == self.shard_count()
            && (look.running & look.in_sync).count_ones() as usize == self.instances.len()
    }
}

impl fmt::Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let config = &self.coordinator;
        write!(
            f,
            "{} coordinators, shards {:?}, {} copies needed, {} entries, memory {:?}, replace {}, time-out {:?}, read cache {}, \
             persistence {:?}, sync {:?}",
            self.coordinators,
            self.shards,
            config.min_copies,
            config.entries,
            config.max_memory,
            self.instances[0].replace,
            config.failure_timeout,
            if config.read_cache.is_some() {
                "on"
            } else {
                "off"
            },
            self.persistence,
            self.instances[0].sync,
        )
    }
}

pub fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

/// Chooses among kinds, of which each seed has its own favourites and leaves some out.
pub struct Mix<T>(Vec<T>);

impl<T: Copy> Mix<T> {
    /// The first kind is always there.
    pub fn new(rng: &mut Rng, kinds: &[(T, usize)]) -> Self {
        let mut mix = vec![kinds[0].0];
        for &(kind, weight) in kinds {
            mix.extend(vec![kind; weight * pick(rng, [0, 1, 1, 4])]);
        }
        Self(mix)
    }

    pub fn choose(&self, rng: &mut Rng) -> T {
        self.0[rng.usize(..self.0.len())]
    }
}
