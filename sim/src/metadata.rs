//! A data folder and an etcd, in memory.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use redistinto_coordinator::simulation::{
    Change, Metadata, Saved,
    etcd::{Condition, Entry, Granted, KeyValue, Kv, Range, TimeLeft, Write},
};
use redistinto_proto::{Code, Error};
use tokio::sync::oneshot;

use crate::executor::{now, rng, sleep, some_time, spawn, timeout};

const LATENCY: Duration = Duration::from_millis(20);
const ETCD_TIMEOUT: Duration = Duration::from_secs(1);

/// What goes wrong with a coordinator's calls, each time with a chance in a hundred.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trouble {
    /// A write fails, applied or not.
    pub failing: u8,
    /// A write is slow. In etcd it times out, and is applied later.
    pub late: u8,
    /// Any call to etcd is lost.
    pub unreachable: u8,
}

pub type SharedTrouble = Arc<Mutex<Trouble>>;

fn happens(percent: u8) -> bool {
    rng().u8(..100) < percent
}

#[derive(Clone, Default)]
pub struct Folder {
    saved: Arc<Mutex<Saved>>,
    pub trouble: SharedTrouble,
}

impl Metadata for Folder {
    async fn load(&mut self) -> Result<Saved, Error> {
        Ok(self.saved.lock().clone())
    }

    async fn save(&mut self, change: Arc<Change>) -> Result<(), Error> {
        let Trouble { failing, late, .. } = *self.trouble.lock();
        sleep(some_time(if happens(late) {
            ETCD_TIMEOUT * 2
        } else {
            LATENCY
        }))
        .await;
        let fails = happens(failing);
        if !fails || happens(30) {
            let mut saved = self.saved.lock();
            match Change::clone(&change) {
                Change::Roster(roster) => saved.roster = roster,
                Change::Missed(member, more) => saved.missed.entry(member).or_default().add(more),
                Change::CaughtUp(member) => _ = saved.missed.remove(&member),
            }
        }
        sleep(some_time(LATENCY)).await;
        match fails {
            true => Err(Code::DiskError.error("the data folder fails")),
            false => Ok(()),
        }
    }
}

#[derive(Default)]
struct Tables {
    keys: BTreeMap<Vec<u8>, Entry>,
    revision: i64,
    /// Each lease's seconds, and when it ends.
    leases: BTreeMap<i64, (i64, Duration)>,
    granted: i64,
}

impl Tables {
    fn expire(&mut self) {
        self.leases.retain(|_, (_, end)| *end > now());
        (self.keys).retain(|_, it| it.lease == 0 || self.leases.contains_key(&it.lease));
    }

    fn holds(&self, condition: &Condition) -> bool {
        let (Condition::HasLease(key, _)
        | Condition::HasRevision(key, _)
        | Condition::IsBelow(key, _)
        | Condition::IsAbove(key, _)) = condition;
        let entry = self.keys.get(key);
        match condition {
            Condition::HasLease(_, lease) => entry.map_or(0, |it| it.lease) == *lease,
            Condition::HasRevision(_, revision) => entry.map_or(0, |it| it.revision) == *revision,
            Condition::IsBelow(_, value) => entry.is_some_and(|it| it.value < *value),
            Condition::IsAbove(_, value) => entry.is_some_and(|it| it.value > *value),
        }
    }

    fn write(&mut self, write: Write) {
        match write {
            Write::Put(KeyValue { key, value, lease }) => {
                self.revision += 1;
                let entry = Entry {
                    key: key.clone(),
                    revision: self.revision,
                    value,
                    lease,
                };
                self.keys.insert(key, entry);
            }
            Write::Delete(range) => self.keys.retain(|key, _| !contains(&range, key)),
        }
    }

    fn renew(&mut self, id: i64) -> Granted {
        let seconds = self.leases.get_mut(&id).map_or(0, |(seconds, end)| {
            *end = now() + Duration::from_secs(*seconds as u64);
            *seconds
        });
        Granted { id, seconds }
    }
}

fn contains(range: &Range, key: &Vec<u8>) -> bool {
    *key == range.key || (&range.key..&range.end).contains(&key)
}

/// One coordinator's way to the etcd that all share.
#[derive(Clone, Default)]
pub struct Etcd {
    tables: Arc<Mutex<Tables>>,
    trouble: SharedTrouble,
}

impl Etcd {
    pub fn with(&self, trouble: SharedTrouble) -> Self {
        let tables = self.tables.clone();
        Self { tables, trouble }
    }

    /// As `etcdctl del` does.
    pub fn delete_leader_key(&self) {
        (self.tables.lock().keys).retain(|key, _| !key.ends_with(b"/leader"));
    }

    async fn call<T: Send + 'static>(
        &self,
        writes: bool,
        apply: impl FnOnce(&mut Tables) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (trouble, tables) = (*self.trouble.lock(), self.tables.clone());
        let delay = match writes && happens(trouble.late) {
            true => ETCD_TIMEOUT.mul_f64(1.0 + 3.0 * rng().f64()),
            false => some_time(LATENCY),
        };
        let fails = writes && happens(trouble.failing) || happens(trouble.unreachable);
        let (reply, answer) = oneshot::channel();
        // The request outlives a coordinator that dies.
        spawn(async move {
            sleep(delay).await;
            if fails && happens(70) {
                return;
            }
            tables.lock().expire();
            let outcome = apply(&mut tables.lock());
            sleep(some_time(LATENCY)).await;
            if !fails {
                let _ = reply.send(outcome);
            }
        });
        let answer = timeout(ETCD_TIMEOUT, answer).await.and_then(Result::ok);
        answer.ok_or_else(|| Code::Unreachable.error("etcd does not answer"))
    }
}

impl Kv for Etcd {
    const MERGE_AT: usize = 3;

    async fn read(&mut self, range: Range, limit: usize) -> Result<Vec<Entry>, Error> {
        let read = move |tables: &mut Tables| {
            let found = tables.keys.values().filter(|it| contains(&range, &it.key));
            found.take(limit).cloned().collect()
        };
        self.call(false, read).await
    }

    async fn write_if(
        &mut self,
        conditions: Vec<Condition>,
        writes: Vec<Write>,
    ) -> Result<bool, Error> {
        let write = move |tables: &mut Tables| {
            let holds = conditions.iter().all(|condition| tables.holds(condition));
            (writes.into_iter().filter(|_| holds)).for_each(|write| tables.write(write));
            holds
        };
        self.call(true, write).await
    }

    async fn grant(&mut self, seconds: i64) -> Result<Granted, Error> {
        let grant = move |tables: &mut Tables| {
            tables.granted += 1;
            tables.leases.insert(tables.granted, (seconds, now()));
            tables.renew(tables.granted)
        };
        self.call(false, grant).await
    }

    async fn renew(&mut self, lease: i64) -> Result<Granted, Error> {
        self.call(false, move |tables| tables.renew(lease)).await
    }

    async fn time_left(&mut self, id: i64) -> Result<TimeLeft, Error> {
        let look = move |tables: &mut Tables| {
            let (granted, end) = tables.leases.get(&id).copied().unwrap_or_default();
            let seconds = end.saturating_sub(now()).as_secs() as i64;
            TimeLeft {
                id,
                seconds,
                granted,
            }
        };
        self.call(false, look).await
    }

    async fn revoke(&mut self, lease: i64) -> Result<(), Error> {
        (self.call(false, move |tables| _ = tables.leases.remove(&lease))).await
    }
}
