//! The operator's calls that ask instances. gRPC and HTTP share them.

use std::sync::Arc;

use prost::Message;
use redistinto_proto::{
    Code, Error, v1,
    wire::{Action, Answer},
};

use crate::cluster::{Cluster, stopped};

impl Cluster {
    pub async fn compact(&self) -> Result<v1::CompactReport, Error> {
        let report = self.core().compact()?;
        report.await.map_err(|_| stopped())
    }

    pub async fn dump(self: &Arc<Self>) -> Result<v1::DumpReport, Error> {
        let all = self.instances().instances.into_iter();
        let (live, down): (Vec<_>, Vec<_>) = all.partition(|instance| instance.is_up());
        if live.is_empty() {
            return Err(crate::core::no_instances());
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
            self.core().member_named(&request.instance)?;
        }
        let maps = self
            .ask_each(&asked, Action::Map(&request.encode_to_vec()))
            .await;
        // The figures came with the maps, and an instance that gave none is down by now.
        let current = self.instances().instances;
        let instances = asked.iter().zip(maps).filter_map(|(asked, map)| {
            let instance = current
                .iter()
                .find(|instance| instance.name == asked.name)?
                .clone();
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
            instances: self.core().instances(),
        }
    }

    pub async fn forget(self: &Arc<Self>, name: String) -> Result<v1::Retired, Error> {
        let keys = self.core().forget(&name)?;
        self.saved().await?;
        Ok(v1::Retired { name, keys })
    }

    pub async fn status(self: &Arc<Self>, key: &[u8]) -> Result<v1::KeyStatus, Error> {
        let value = match self.session().call(key, Action::Peek).await {
            Ok(Answer::Value(value)) => Some(value),
            Err(error) if error.code != Code::KeyInaccessible => return Err(error),
            _ => None,
        };
        let core = self.core();
        let v1::LockStatus {
            key,
            holder,
            waiters,
        } = core.scripts.lock_status(key);
        let whereabouts = core.whereabouts(&key);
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
    pub fn set_blocked(&self, key: &[u8], blocked: bool) -> Result<v1::LockStatus, Error> {
        let mut core = self.core();
        core.check_key(key)?;
        if blocked {
            core.scripts.block(key)?
        } else {
            core.scripts.unblock(key)?
        }
        Ok(core.scripts.lock_status(key))
    }

    pub fn set_paused(&self, paused: bool) -> v1::Paused {
        self.core().scripts.set_paused(paused);
        v1::Paused { paused }
    }

    /// Waits until all changes to the roster so far are saved.
    pub(crate) async fn saved(self: &Arc<Self>) -> Result<(), Error> {
        let mut session = self.session();
        self.core().await_saving(session.id);
        session.answer().await?;
        self.core().saving_failure().map_or(Ok(()), Err)
    }

    /// Asks instances all at once for an answer that is an encoded message.
    async fn ask_each<M: Message + Default>(
        self: &Arc<Self>,
        instances: &[v1::Instance],
        action: Action<'_>,
    ) -> Vec<Result<M, Error>> {
        let mut session = self.session();
        for instance in instances {
            self.core().ask_if_up(session.id, &instance.name, action);
        }
        let mut messages = Vec::new();
        for _ in instances {
            messages.push(session.answer().await.and_then(|answer| match answer {
                Answer::Value(value) => {
                    M::decode(value.data).map_err(|e| Code::Internal.error(e.to_string()))
                }
                _ => Err(Code::Internal.error("an instance gave no report")),
            }));
        }
        messages
    }
}
