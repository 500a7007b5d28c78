//! The open connections, as CLIENT LIST shows them.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;

use super::profile::Profile;
use crate::model::SessionId;

/// What other connections can see of one. Times are on the monotonic clock.
pub struct Presence {
    pub id: u64,
    pub session: SessionId,
    pub address: String,
    pub opened: Duration,
    pub is_killed: AtomicBool,
    pub activity: Mutex<Activity>,
}

#[derive(Default)]
pub struct Activity {
    pub profile: Profile,
    /// Its last command, and when that came.
    pub command: &'static str,
    pub at: Duration,
    /// How many requests its transaction has, if it is in one.
    pub queued: Option<usize>,
}

impl Presence {
    pub fn describe(&self, now: Duration) -> String {
        let Activity {
            profile,
            command,
            at,
            queued,
        } = &*self.activity.lock();
        let (id, address, [library, version]) = (self.id, &self.address, &profile.library);
        let [age, idle] =
            [self.opened, self.opened.max(*at)].map(|it| now.saturating_sub(it).as_secs());
        let flags = match (queued, profile.tracking) {
            (None, false) => "N",
            (None, true) => "t",
            (Some(_), false) => "x",
            (Some(_), true) => "xt",
        };
        format!(
            "id={id} addr={address} name={} age={age} idle={idle} flags={flags} db={} sub=0 psub=0 \
             multi={} cmd={} user=default resp={} lib-name={library} lib-ver={version}\n",
            profile.name,
            profile.database,
            queued.map_or(-1, |it| it as i64),
            if command.is_empty() { "NULL" } else { command },
            2 + u8::from(profile.resp3),
        )
    }
}

#[derive(Default)]
pub struct Clients {
    open: Mutex<BTreeMap<u64, Arc<Presence>>>,
    accepted: AtomicU64,
}

impl Clients {
    pub fn add(&self, session: SessionId, address: String, opened: Duration) -> Arc<Presence> {
        let presence = Arc::new(Presence {
            id: self.accepted.fetch_add(1, Relaxed) + 1,
            session,
            address,
            opened,
            is_killed: AtomicBool::new(false),
            activity: Mutex::default(),
        });
        self.open.lock().insert(presence.id, presence.clone());
        presence
    }

    pub fn remove(&self, id: u64) {
        self.open.lock().remove(&id);
    }

    /// In the order that they came.
    pub fn all(&self) -> Vec<Arc<Presence>> {
        self.open.lock().values().cloned().collect()
    }

    /// How many are open, and how many there have been.
    pub fn counts(&self) -> (usize, u64) {
        (self.open.lock().len(), self.accepted.load(Relaxed))
    }
}
