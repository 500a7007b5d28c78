//! Reader processes check every value that they see while the instance changes all that it can.
//!
//! `SHARED_MEMORY_READS` sets how many values they must have checked between them.

use std::{env, process::Command};

use redistinto_client::{Client, SetOptions, shared_memory::SharedMemory};

use super::Region;
use crate::harness::{Cluster, Process, wait_until};

const DEFAULT_READS: u64 = 200_000;
/// Many times what the index starts with, and more than the store can hold.
const KEYS: u32 = 12_000;
/// The first keys are pinned and rewritten often, so a reader must always find them.
const ANCHORS: u32 = 16;
/// Tells readers that the store has been through everything.
const ENOUGH: &str = "enough";

/// A version, and then bytes whose number and content follow from it and the key.
fn value(key: u32, version: u32) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(u64::from(key) << 32 | u64::from(version));
    let longest = if random.u8(..8) == 0 { 120 } else { 28 };
    let mut bytes = vec![0; 4 + random.usize(8..=longest)];
    bytes[..4].copy_from_slice(&version.to_le_bytes());
    random.fill(&mut bytes[4..]);
    bytes
}

fn check(key: u32, bytes: &[u8], newest: &mut [u32]) {
    let version = u32::from_le_bytes(*bytes.first_chunk().expect("a whole value"));
    assert_eq!(bytes, value(key, version), "key {key} is torn or wrong");
    assert!(version >= newest[key as usize], "key {key} went back");
    newest[key as usize] = version;
}

#[test]
#[ignore = "a process that the other tests start"]
fn reader() {
    let (Ok(name), Ok(wanted)) = (env::var("READER_REGION"), env::var("READER_READS")) else {
        // `--include-ignored` started it, and not a test.
        return;
    };
    let (local, wanted) = (
        SharedMemory::attach(&name).unwrap(),
        wanted.parse().unwrap(),
    );
    let (mut random, mut bytes) = (fastrand::Rng::with_seed(wanted), Vec::new());
    let (mut newest, mut checked) = (vec![0; KEYS as usize], 0);
    println!("attached");
    while checked < wanted || local.get(ENOUGH).unwrap().is_none() {
        for _ in 0..200 {
            let keys = [(); 100].map(|()| {
                let among = if random.bool() { ANCHORS } else { KEYS };
                random.u32(..among).to_string()
            });
            let mut verify = |key: &String, found: Option<&[u8]>| {
                let key = key.parse().unwrap();
                assert!(found.is_some() || key >= ANCHORS, "pinned {key} is missing");
                found.inspect(|bytes| check(key, bytes, &mut newest));
                checked += u64::from(found.is_some());
            };
            let (singly, together) = keys.split_at(50);
            for key in singly {
                let found = local.get_into(key, &mut bytes).unwrap();
                verify(key, found.map(|_| &*bytes));
            }
            let visit = |key: &String, found: Option<(&[u8], _)>| {
                verify(key, found.map(|(bytes, _)| bytes))
            };
            local.get_each(together, visit).unwrap();
        }
        let mut anchors = 0;
        for item in local.walk_matching(b"[0-9]*").map(Result::unwrap) {
            let key = str::from_utf8(&item.key).unwrap().parse().unwrap();
            check(key, &item.value, &mut newest);
            anchors += u32::from(key < ANCHORS);
        }
        assert_eq!(anchors, ANCHORS, "a walk gives each lasting key once");
    }
    println!("checked {checked} values");
}

struct Writer {
    client: Client,
    random: fastrand::Rng,
    version: u32,
    cluster: Cluster,
    region: Region,
}

impl Writer {
    async fn start(test: &str) -> Self {
        let region = Region::new(test);
        let cluster = Cluster::start(
            "--entries 8192 --entry-size 32 --failure-timeout 60",
            &[&format!(
                "{} --replace any --dump-interval 0",
                region.option()
            )],
        );
        let mut writer = Self {
            client: cluster.client().await,
            random: fastrand::Rng::with_seed(1),
            version: 0,
            cluster,
            region,
        };
        writer.write_round().await;
        writer
    }

    fn start_reader(&self, reads: u64) -> Process {
        let mut command = Command::new(env::current_exe().unwrap());
        command
            .args(["--exact", "near_reads::torn_reads::reader"])
            .args(["--ignored", "--nocapture"])
            .env("READER_REGION", &self.region.0)
            .env("READER_READS", reads.to_string());
        let reader = self.cluster.sandbox.start(&mut command);
        wait_until("a reader", || reader.stdout().contains("attached"));
        reader
    }

    async fn write_round(&mut self) {
        self.version += 1;
        for key in 0..ANCHORS {
            let (bytes, pinned) = (value(key, self.version), SetOptions::new().pin());
            let written = self.client.set_with(key.to_string(), bytes, pinned);
            written.await.unwrap();
        }
        let mut key = || self.random.u32(ANCHORS..KEYS);
        let doomed: Vec<_> = (0..10).map(|_| key().to_string()).collect();
        let pairs = (0..400).map(|_| key());
        let pairs = pairs.map(|key| (key.to_string(), value(key, self.version)));
        self.client.set_many(pairs).await.unwrap();
        self.client.delete_many(doomed).await.unwrap();
    }

    /// Takes the store from nearly empty to replacing and compacting.
    async fn churn(&mut self) {
        loop {
            self.write_round().await;
            let listed = self.client.admin().instances().await.unwrap();
            let usage = listed.instances[0].usage.unwrap();
            if usage.replacements >= 200 && usage.compactions >= 10 {
                assert!(usage.keys > 4096, "too few keys to have grown the index");
                break;
            }
        }
        let enough = self.client.set_with(ENOUGH, "", SetOptions::new().pin());
        enough.await.unwrap();
    }
}

#[tokio::test]
async fn no_reader_sees_a_torn_or_wrong_value() {
    let reads = env::var("SHARED_MEMORY_READS").map_or(DEFAULT_READS, |n| n.parse().unwrap());
    let mut writer = Writer::start("torn").await;
    let mut readers = [0, 1].map(|seed| writer.start_reader(reads / 2 + seed));
    writer.churn().await;
    while readers.iter_mut().any(Process::is_running) {
        writer.write_round().await;
    }
    for mut reader in readers {
        let report = reader.wait().ok();
        let summary = report.lines().find(|line| line.starts_with("checked "));
        println!("{}", summary.expect("the reader's summary"));
    }
    println!("{}", writer.cluster.ok("admin instances"));
}

#[tokio::test]
async fn a_stopped_or_killed_reader_holds_nobody_up() {
    let mut writer = Writer::start("stopped").await;
    let [mut stopped, mut killed, mut last] = [1, 2, 3].map(|seed| writer.start_reader(seed));
    stopped.freeze();
    killed.kill();
    writer.churn().await;
    writer.client.admin().compact().await.unwrap();
    assert!(last.wait().ok().contains("checked "));
    assert!(stopped.is_running());
    stopped.thaw();
    assert!(stopped.wait().ok().contains("checked "));
}
