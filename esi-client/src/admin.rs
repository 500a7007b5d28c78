//! The operator's calls.

use bytes::Bytes;
use redistinto_proto::{
    Code, Error,
    dial::{Connection, Leader},
    v1::{
        self, Empty, admin_client::AdminClient, discovery_client::DiscoveryClient,
        maintenance_client::MaintenanceClient,
    },
};
use tonic::{Response, Status};

use crate::{Client, link, script::Explained};

type Stub = AdminClient<Connection>;

/// Operates the cluster. Where tokens are in use, it needs the operator's.
#[derive(Clone, Debug)]
pub struct Admin {
    client: Client,
}

impl Client {
    /// The operator's calls, on this client's connection.
    pub fn admin(&self) -> Admin {
        Admin {
            client: self.clone(),
        }
    }
}

impl Admin {
    /// Compacts all live instances together, and reports what moved. It has no deadline.
    pub async fn compact(&self) -> Result<v1::CompactReport, Error> {
        changed(self.stub().await?.compact(Empty {}).await)
    }

    /// Returns once every live instance has dumped all earlier writes. It has no deadline.
    pub async fn dump(&self) -> Result<v1::DumpReport, Error> {
        changed(self.stub().await?.dump(Empty {}).await)
    }

    /// Retires a live instance. If it is its shard's last copy, its keys first move to the other
    /// shards. It has no deadline.
    pub async fn drain(&self, name: &str) -> Result<v1::Retired, Error> {
        let name = v1::InstanceName { name: name.into() };
        changed(self.stub().await?.drain(name).await)
    }

    /// Retires an instance that is down for good. Its keys become missing.
    pub async fn forget(&self, name: &str) -> Result<v1::Retired, Error> {
        let name = v1::InstanceName { name: name.into() };
        self.change(self.stub().await?.forget(name)).await
    }

    /// Shows where each value lies. The default request lists 1,000 values of each instance.
    pub async fn map(&self, request: v1::MapRequest) -> Result<v1::ClusterMap, Error> {
        self.ask(request, |mut stub, request| async move {
            stub.map(request).await
        })
        .await
    }

    /// Lists the instances, live or not.
    pub async fn instances(&self) -> Result<v1::InstanceList, Error> {
        self.ask(Empty {}, |mut stub, all| async move {
            stub.instances(all).await
        })
        .await
    }

    /// As [`Self::instances`], with how each one's data is kept.
    pub async fn members(&self) -> Result<v1::MemberList, Error> {
        let attempt = async |leader: Leader| match maintenance(leader.connection.clone())
            .members(Empty {})
            .await
        {
            Err(status) if status.code() == tonic::Code::Unimplemented => {
                let older = stub(leader.connection).instances(Empty {}).await?;
                let mut list = v1::MemberList::default();
                for instance in older.into_inner().instances {
                    let mut member = v1::Member::default();
                    (member.shard, member.role) = (instance.name.clone(), "primary".into());
                    (member.instance, member.in_sync) = (Some(instance), true);
                    list.instances.push(member);
                }
                Ok(list)
            }
            list => Ok(list?.into_inner()),
        };
        self.client.link().repeat(attempt).await
    }

    /// Puts back the values that an instance has set aside, where their keys have none now. It has
    /// no deadline.
    pub async fn recover(&self, name: &str) -> Result<v1::Recovered, Error> {
        let name = v1::InstanceName { name: name.into() };
        changed(maintenance(self.connection().await?).recover(name).await)
    }

    /// Makes a replica in sync its shard's primary, with no error for any client.
    pub async fn promote(&self, name: &str) -> Result<v1::Member, Error> {
        self.make_primary(name, false).await
    }

    /// Makes any running copy the primary of a shard that is down. Writes that it lacks are lost.
    pub async fn promote_by_force(&self, name: &str) -> Result<v1::Member, Error> {
        self.make_primary(name, true).await
    }

    async fn make_primary(&self, name: &str, force: bool) -> Result<v1::Member, Error> {
        let mut promotion = v1::Promotion::default();
        (promotion.name, promotion.force) = (name.into(), force);
        changed(
            maintenance(self.connection().await?)
                .promote(promotion)
                .await,
        )
    }

    /// Spreads the keys evenly over the shards that are up, and tells `progress` how far it is. It
    /// has no deadline. Dropping it stops it, with nothing lost.
    pub async fn rebalance(
        &self,
        mut progress: impl FnMut(&v1::Rebalanced),
    ) -> Result<v1::Rebalanced, Error> {
        let mut reports = changed(
            maintenance(self.connection().await?)
                .rebalance(Empty {})
                .await,
        )?;
        loop {
            match changed(reports.message().await.map(Response::new))? {
                Some(report) if report.done => return Ok(report),
                Some(report) => progress(&report),
                None => {
                    return Err(
                        Code::OutcomeUnknown.error("the rebalancing was cut off; run it again")
                    );
                }
            }
        }
    }

    /// Tells all about one key, without counting as a reference to it.
    pub async fn status(&self, key: impl AsRef<[u8]>) -> Result<v1::KeyStatus, Error> {
        self.ask(
            named(key),
            |mut stub, key| async move { stub.status(key).await },
        )
        .await
    }

    /// Lists the scripts that run, and those that ended recently.
    pub async fn scripts(&self) -> Result<v1::ScriptList, Error> {
        self.ask(
            Empty {},
            |mut stub, all| async move { stub.scripts(all).await },
        )
        .await
    }

    /// Tells who holds a key and who waits for it.
    pub async fn waiters(&self, key: impl AsRef<[u8]>) -> Result<v1::LockStatus, Error> {
        self.ask(named(key), |mut stub, key| async move {
            stub.waiters(key).await
        })
        .await
    }

    /// Lists the cycles of scripts that wait for each other.
    pub async fn deadlocks(&self) -> Result<v1::DeadlockList, Error> {
        self.ask(Empty {}, |mut stub, all| async move {
            stub.deadlocks(all).await
        })
        .await
    }

    /// Stops scripts between statements.
    pub async fn pause(&self) -> Result<v1::Paused, Error> {
        self.change(self.stub().await?.pause(Empty {})).await
    }

    /// Lets scripts go on.
    pub async fn resume(&self) -> Result<v1::Paused, Error> {
        self.change(self.stub().await?.resume(Empty {})).await
    }

    /// Runs one statement while scripts are paused, and tells what it did. It fails with
    /// `not_paused`, or with `no_such_script` if none can run.
    pub async fn step(&self) -> Result<Explained, Error> {
        let mut stub = maintenance(self.connection().await?);
        Ok(self.change(stub.step(Empty {})).await?.into())
    }

    /// Takes a key's lock for the operator. It fails with `key_locked` if a script holds it.
    pub async fn block(&self, key: impl AsRef<[u8]>) -> Result<v1::LockStatus, Error> {
        self.change(self.stub().await?.block(named(key))).await
    }

    /// Frees a key that the operator holds, and wakes its first waiter.
    pub async fn unblock(&self, key: impl AsRef<[u8]>) -> Result<v1::LockStatus, Error> {
        self.change(self.stub().await?.unblock(named(key))).await
    }

    /// Ends a script and releases its locks.
    pub async fn kill(&self, id: u64) -> Result<v1::ScriptInfo, Error> {
        self.change(self.stub().await?.kill(v1::ScriptId { id }))
            .await
    }

    /// Makes a call that changes nothing, and so can be repeated on another leader.
    async fn ask<R: Clone, T, F>(&self, request: R, call: impl Fn(Stub, R) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let attempt = |leader: Leader| {
            let response = call(stub(leader.connection), request.clone());
            async { Ok(response.await?.into_inner()) }
        };
        self.client.link().repeat(attempt).await
    }

    async fn stub(&self) -> Result<Stub, Error> {
        self.connection().await.map(stub)
    }

    async fn connection(&self) -> Result<Connection, Error> {
        Ok(self.leader().await?.connection)
    }

    /// One that has just been seen to lead, for a call that is made only once.
    pub(crate) async fn leader(&self) -> Result<Leader, Error> {
        let link = self.client.link();
        link.repeat(|mut leader| async move {
            let mut discovery = DiscoveryClient::new(leader.connection.clone());
            leader.identity = discovery
                .identify(v1::IdentifyRequest {})
                .await?
                .into_inner();
            Ok(leader)
        })
        .await
    }

    async fn change<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        let link = self.client.link();
        let outcome = tokio::time::timeout(link.options.timeout, call).await;
        outcome.map_or_else(|_| Err(link::cut_off(link.timed_out(), true)), changed)
    }
}

fn stub(connection: Connection) -> Stub {
    AdminClient::new(connection).max_decoding_message_size(link::MAX_REPLY)
}

fn maintenance(connection: Connection) -> MaintenanceClient<Connection> {
    MaintenanceClient::new(connection).max_decoding_message_size(link::MAX_REPLY)
}

fn changed<T>(outcome: Result<Response<T>, Status>) -> Result<T, Error> {
    (outcome.map(Response::into_inner)).map_err(|status| link::cut_off(status.into(), true))
}

fn named(key: impl AsRef<[u8]>) -> v1::Key {
    let key = Bytes::copy_from_slice(key.as_ref());
    v1::Key { key }
}
