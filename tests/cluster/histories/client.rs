//! A client that makes seeded calls on keys of its own and on a shared counter, and records them.

use std::{collections::BTreeMap, time::Instant};

use fastrand::Rng;
use redistinto_client::{Client, Code, Error};

use super::checker::{Action, Call};

pub struct Recorder {
    client: Client,
    start: Instant,
    random: Rng,
    counter: String,
    pub calls: BTreeMap<String, Vec<Call>>,
    pub sums: Vec<Option<i64>>,
}

/// `None` if the call was refused, and `Some(None)` if its outcome is unknown.
fn outcome<T>(result: Result<T, Error>) -> Option<Option<T>> {
    match result {
        Ok(answer) => Some(Some(answer)),
        Err(error) => match error.code {
            Code::OutcomeUnknown => Some(None),
            Code::Unreachable | Code::KeyInaccessible | Code::NoInstances => None,
            _ => panic!("no fault explains this: {error}"),
        },
    }
}

impl Recorder {
    pub fn new(
        client: Client,
        start: Instant,
        seed: u64,
        keys: Vec<String>,
        counter: &str,
    ) -> Self {
        Self {
            client,
            start,
            random: Rng::with_seed(seed),
            counter: counter.into(),
            calls: keys.into_iter().map(|key| (key, Vec::new())).collect(),
            sums: Vec::new(),
        }
    }

    pub async fn take_turn(&mut self) {
        let key = self.random.choice(self.calls.keys()).unwrap().clone();
        let action = match self.random.u32(..10) {
            0..4 => Action::Read(None),
            4..7 => Action::Write(Some(self.calls[&key].len() as u64)),
            7 => Action::Write(None),
            8 => Action::Store,
            _ => {
                let sum = self.client.increment(&self.counter, 1).await;
                return self.sums.extend(outcome(sum));
            }
        };
        self.call(&key, action).await;
    }

    /// Tells whether every read was answered.
    pub async fn read_all(&mut self) -> bool {
        let mut answered = true;
        for key in Vec::from_iter(self.calls.keys().cloned()) {
            answered &= self.call(&key, Action::Read(None)).await;
        }
        answered
    }

    async fn call(&mut self, key: &str, action: Action) -> bool {
        let (client, start) = (&self.client, self.start.elapsed().as_micros());
        let number = |value: &[u8]| str::from_utf8(value).unwrap().parse().unwrap();
        let result = match action {
            Action::Read(_) => {
                (client.get(key).await).map(|value| Action::Read(value.as_deref().map(number)))
            }
            Action::Write(Some(value)) => client.set(key, value.to_string()).await.map(|()| action),
            Action::Write(None) => client.delete(key).await.map(|_| action),
            _ => client.store(key).await.map(|_| action),
        };
        let action = match (outcome(result), action) {
            (Some(Some(answered)), _) => answered,
            (Some(None), Action::Write(value)) => Action::Try(value),
            _ => return false,
        };
        let time = start..self.start.elapsed().as_micros();
        self.calls.get_mut(key).unwrap().push(Call { action, time });
        true
    }
}
