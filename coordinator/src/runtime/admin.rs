//! The operator's calls that ask instances. gRPC and HTTP share them.

use std::{sync::Arc, time::Duration};

use prost::Message;
use redistinto_proto::{
    Code, Error,
    link::v2::{Call, call},
    v1,
    wire::{Action, Answer, Instruction, Op},
};

use super::{cluster::Cluster, session::Session};
use crate::model::no_instances;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

const DEFAULT_MAP_VALUES: u32 = 1000;
const MAX_MAP_SLICES: u32 = 4096;

/// What a value in a map takes beside its preview, as it came, decoded and encoded again.
const MAPPED_VALUE_BYTES: u64 = 256;

impl Cluster {
    pub async fn compact(self: &Arc<Self>) -> Result<v1::CompactReport, Error> {
        let mut session = Session::open(self);
        self.turn().state.engine.compact(session.id)?;
        session.report().await
    }

    /// The drain goes on by itself if the caller goes away.
    pub async fn drain(self: &Arc<Self>, name: String) -> Result<v1::Retired, Error> {
        let mut session = Session::open(self);
        self.turn().state.engine.drain(session.id, &name)?;
        session.answer().await.map(|keys| retired(name, keys))
    }

    /// Returns once the instance serves as its shard's primary.
    pub async fn promote(self: &Arc<Self>, name: &str, force: bool) -> Result<v1::Member, Error> {
        let mut session = Session::open(self);
        self.turn().state.engine.promote(session.id, name, force)?;
        session.answer().await?;
        let mut members = self.turn().members().into_iter();
        let promoted = members.find(|it| it.name() == name);
        promoted.ok_or_else(|| Code::NoSuchInstance.error("the instance has left meanwhile"))
    }

    /// Evens out the members' keys, and gives how many moved. Now and then it tells how many have,
    /// and how many will in all. It stops if it is dropped.
    pub async fn rebalance(self: &Arc<Self>, mut tell: impl FnMut(u64, u64)) -> Result<u64, Error> {
        let mut session = Session::open(self);
        self.turn().state.engine.rebalance(session.id)?;
        loop {
            let progress = self.turn().state.engine.rebalanced(session.id);
            progress.inspect(|&(moved, planned)| tell(moved, planned));
            tokio::select! {
                biased;
                moved = session.answer() => return moved.map(count),
                () = self.platform.sleep(PROGRESS_INTERVAL) => {}
            }
        }
    }

    pub async fn dump(self: &Arc<Self>) -> Result<v1::DumpReport, Error> {
        let all = self.instances().instances.into_iter();
        let (live, down): (Vec<_>, Vec<_>) = all.partition(|instance| instance.is_up());
        if live.is_empty() {
            return Err(no_instances());
        }
        let answers = self.ask_each(&live, Action::Dump).await;
        let dumped = live
            .into_iter()
            .zip(answers)
            .map(|(v1::Instance { name, .. }, dumped)| match dumped {
                Ok(dumped) => Ok(v1::Dumped { name, ..dumped }),
                Err(error) => Err(error
                    .code
                    .error(format!("{name} did not dump: {}", error.message))),
            });
        Ok(v1::DumpReport {
            instances: dumped.collect::<Result<_, _>>()?,
            down: down.into_iter().map(|instance| instance.name).collect(),
        })
    }

    pub async fn map(self: &Arc<Self>, request: v1::MapRequest) -> Result<v1::ClusterMap, Error> {
        let wanted = |instance: &v1::Instance| {
            request.instance.is_empty() || instance.name == request.instance
        };
        let mut asked = self.instances().instances;
        asked.retain(wanted);
        if asked.is_empty() && !request.instance.is_empty() {
            self.turn().check_instance(&request.instance)?;
        }
        let mut charge = self.budget.charge();
        charge.grow(asked.iter().map(|one| map_size(&request, one)).sum())?;
        let maps = self
            .ask_each(&asked, Action::Map(&request.encode_to_vec()))
            .await;
        // The figures came with the maps, and an instance that gave none is down by now.
        let current = self.instances().instances;
        let instances = asked.iter().zip(maps).filter_map(|(asked, map)| {
            let mut instance = current.iter().find(|one| one.name == asked.name)?.clone();
            instance.state = if instance.is_up() { "up" } else { "down" }.into();
            Some(match map {
                Err(error) if error.code != Code::KeyInaccessible => Err(error),
                map => Ok(v1::InstanceMap {
                    instance: Some(instance),
                    ..map.unwrap_or_default()
                }),
            })
        });
        Ok(v1::ClusterMap {
            instances: instances.collect::<Result<_, _>>()?,
        })
    }

    pub fn instances(&self) -> v1::InstanceList {
        v1::InstanceList {
            instances: self.turn().instances(),
        }
    }

    pub async fn forget(self: &Arc<Self>, name: String) -> Result<v1::Retired, Error> {
        let mut session = Session::open(self);
        self.turn().forget(session.id, &name)?;
        session.answer().await.map(|keys| retired(name, keys))
    }

    pub async fn status(self: &Arc<Self>, key: &[u8]) -> Result<v1::KeyStatus, Error> {
        let value = match Session::open(self).call(key, Action::Peek).await {
            Ok(Answer::Value(value)) => Some(value),
            Err(error) if error.code != Code::KeyInaccessible => return Err(error),
            _ => None,
        };
        let mut turn = self.turn();
        let v1::LockStatus {
            key,
            holder,
            waiters,
        } = turn.scripts.lock_status(key);
        let whereabouts = turn.whereabouts(&key);
        Ok(v1::KeyStatus {
            deadline_ms: value.as_ref().and_then(|value| value.deadline),
            pinned: value.as_ref().is_some_and(|value| value.pinned),
            value: value.map(|value| value.data),
            key,
            holder,
            waiters,
            ..whereabouts
        })
    }

    /// Takes a key for the operator, or frees it.
    pub async fn set_blocked(
        self: &Arc<Self>,
        key: &[u8],
        blocked: bool,
    ) -> Result<v1::LockStatus, Error> {
        self.turn().check_key(key)?;
        if blocked {
            self.turn().scripts.block(key)?;
            Session::open(self).pass_gate(key).await;
        } else {
            self.turn().scripts.unblock(key)?;
        }
        Ok(self.turn().scripts.lock_status(key))
    }

    pub fn set_paused(&self, paused: bool) -> v1::Paused {
        self.turn().scripts.set_paused(paused);
        v1::Paused { paused }
    }

    /// Runs one statement while scripts are paused. If it is dropped first, none runs.
    pub async fn step(self: &Arc<Self>) -> Result<v1::Explanation, Error> {
        struct Stepping<'a>(&'a Cluster);
        impl Drop for Stepping<'_> {
            fn drop(&mut self) {
                self.0.untimed_turn().scripts.end_step();
            }
        }
        self.turn().scripts.step()?;
        let (_stepping, mut session) = (Stepping(self), Session::open(self));
        let outcome = session.when_admitted(|router, id| {
            let outcome = router.scripts.step_outcome();
            if outcome.is_none() {
                router.wake_soon(id);
            }
            outcome
        });
        outcome.await
    }

    pub(super) async fn call<M: Message + Default>(
        self: &Arc<Self>,
        instance: &str,
        call: call::Kind,
    ) -> Result<M, Error> {
        let (mut session, call) = (
            Session::open(self),
            Call {
                kind: Some(call),
                instance: instance.into(),
            }
            .encode_to_vec(),
        );
        (self.turn().state.engine).ask(session.id, instance, &Instruction::Call(&call));
        session.report().await
    }

    /// Asks instances all at once for an answer that is an encoded message.
    async fn ask_each<M: Message + Default>(
        self: &Arc<Self>,
        instances: &[v1::Instance],
        action: Action<'_>,
    ) -> Vec<Result<M, Error>> {
        let mut session = Session::open(self);
        for instance in instances {
            let question = Instruction::Op(Op::new(b"", action));
            (self.turn().state.engine).ask(session.id, &instance.name, &question);
        }
        let mut messages = Vec::new();
        for _ in instances {
            messages.push(session.report().await);
        }
        messages
    }
}

/// An instance gives no more than 1 MiB of previews.
fn map_size(request: &v1::MapRequest, instance: &v1::Instance) -> usize {
    let keys = instance.usage.map_or(0, |usage| usage.keys);
    let values = keys.min(request.limit.unwrap_or(DEFAULT_MAP_VALUES).into());
    let previews = (values * u64::from(request.preview)).min(1 << 20);
    let slices = instance
        .entries
        .min(request.slices.min(MAX_MAP_SLICES).into());
    (values * MAPPED_VALUE_BYTES + 2 * previews + 8 * slices) as usize
}

fn count(answer: Answer) -> u64 {
    match answer {
        Answer::Number(count) => count as u64,
        _ => 0,
    }
}

fn retired(name: String, keys: Answer) -> v1::Retired {
    let keys = count(keys);
    v1::Retired { name, keys }
}
