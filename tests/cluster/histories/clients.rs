//! Clients that make seeded calls and record what they see.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use fastrand::Rng;
use redistinto_client::{Bytes, Client, Code, Error, v1};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::history::{Action, Call, Clock, History, Hold};

const REGISTERS: u32 = 48;
const COUNTERS: u32 = 8;
const LOCKS: u32 = 2;

pub struct Recorder {
    client: Client,
    clock: Clock,
    random: Rng,
    last_value: i64,
    history: History,
}

fn number(value: Bytes) -> i64 {
    str::from_utf8(&value).unwrap().parse().unwrap()
}

impl Recorder {
    pub fn new(client: Client, clock: Clock, id: i64, random: Rng) -> Self {
        Self {
            client,
            clock,
            random,
            last_value: id * 1_000_000_000,
            history: History::default(),
        }
    }

    /// Adds one to `turns` for each thing that it does.
    pub async fn run(mut self, turns: Arc<AtomicUsize>, stop: CancellationToken) -> History {
        while !stop.is_cancelled() {
            let register = self.pick("register", REGISTERS);
            let counter = self.pick("counter", COUNTERS);
            match self.random.u32(..100) {
                0..35 => self.get(&register).await,
                35..55 => self.set(&register).await,
                55..62 => self.delete(&register).await,
                62..70 => self.store(&register).await,
                70..82 => self.increment(&counter).await,
                82..90 => self.get(&counter).await,
                90..94 => self.store(&counter).await,
                _ => self.hold_a_lock().await,
            }
            turns.fetch_add(1, Relaxed);
            sleep(Duration::from_millis(self.random.u64(..3))).await;
        }
        self.history
    }

    /// Low numbers are contended, and high ones lie untouched through whole faults.
    fn pick(&mut self, kind: &str, count: u32) -> String {
        let index = self.random.f64().powi(3) * f64::from(count);
        format!("{kind}-{}", index as u32)
    }

    /// Makes a call. `doubt` is what it did if it took effect unanswered. Tells if it succeeded.
    async fn call(
        &mut self,
        key: &str,
        doubt: Option<Action>,
        call: impl Future<Output = Result<Action, Error>>,
    ) -> bool {
        let start = self.clock.now();
        let (action, is_certain) = match call.await.map_err(|error| (error.code, error)) {
            Ok(action) => (Some(action), true),
            Err((Code::OutcomeUnknown, _)) => (doubt, false),
            Err((Code::Unreachable | Code::KeyInaccessible | Code::NoInstances, _)) => {
                return false;
            }
            Err((Code::KeyNotLocked | Code::KeyLocked, _)) => return false,
            Err((_, error)) => panic!("no fault explains this on {key}: {error}"),
        };
        if let Some(action) = action {
            let end = self.clock.now();
            let call = Call {
                action,
                start,
                end,
                is_certain,
            };
            self.history.record(key, call);
        }
        is_certain
    }

    async fn get(&mut self, key: &str) {
        let client = self.client.clone();
        let get = async { Ok(Action::Get(client.get(key).await?.map(number))) };
        self.call(key, None, get).await;
    }

    async fn set(&mut self, key: &str) {
        self.last_value += 1;
        let (client, value) = (self.client.clone(), self.last_value);
        let action = Action::Set(value);
        let set = async { client.set(key, value.to_string()).await.map(|()| action) };
        self.call(key, Some(action), set).await;
    }

    async fn delete(&mut self, key: &str) {
        let client = self.client.clone();
        let delete = async { client.delete(key).await.map(|_| Action::Delete) };
        self.call(key, Some(Action::Delete), delete).await;
    }

    async fn store(&mut self, key: &str) {
        let client = self.client.clone();
        let store = async { client.store(key).await.map(Action::Store) };
        self.call(key, None, store).await;
    }

    /// An increment under a fencing token, or under none if that is 0.
    async fn fenced_increment(&mut self, key: &str, fencing_token: u64) -> bool {
        let client = self.client.clone();
        let operation = v1::Operation {
            key: Bytes::copy_from_slice(key.as_bytes()),
            fencing_token,
            action: Some(v1::operation::Action::Increment(1)),
        };
        let increment = async {
            match client.execute(vec![operation]).await?.remove(0).kind {
                Some(v1::outcome::Kind::Number(sum)) => Ok(Action::Increment(Some(sum))),
                Some(v1::outcome::Kind::Error(error)) => Err(error.into()),
                other => panic!("an increment gave {other:?}"),
            }
        };
        self.call(key, Some(Action::Increment(None)), increment)
            .await
    }

    async fn increment(&mut self, key: &str) {
        self.fenced_increment(key, 0).await;
    }

    /// Writes twice under a lock, and once more after giving it up.
    async fn hold_a_lock(&mut self) {
        let (key, asked) = (self.pick("lock", LOCKS), self.clock.now());
        let Ok(guard) = self.client.lock(&key, Duration::from_millis(200)).await else {
            return;
        };
        let mut hold = Hold {
            key,
            token: guard.fencing_token(),
            asked,
            granted: self.clock.now(),
            last_write: None,
            released: None,
        };
        self.write_under(&mut hold).await;
        // Without STOREs a crash could bring back any earlier value, and the search would crawl.
        if self.random.bool() {
            self.store(&hold.key).await;
        }
        sleep(Duration::from_millis(self.random.u64(..20))).await;
        self.write_under(&mut hold).await;
        hold.released = guard.release().await.ok().map(|()| self.clock.now());
        self.write_under(&mut hold).await;
        self.history.holds.push(hold);
    }

    async fn write_under(&mut self, hold: &mut Hold) {
        let sent = self.clock.now();
        if self.fenced_increment(&hold.key, hold.token).await {
            hold.last_write = Some(sent);
        }
    }
}
