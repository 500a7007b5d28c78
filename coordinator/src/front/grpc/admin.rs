//! The `Admin` service.

use redistinto_proto::v1::{self, Empty, admin_server::Admin};
use tonic::{Request, Response};

use super::call::Reply;
use crate::{model::ScriptId, runtime::Node};

#[tonic::async_trait]
impl Admin for Node {
    async fn compact(&self, _: Request<Empty>) -> Reply<v1::CompactReport> {
        let cluster = self.cluster()?;
        Ok(Response::new(cluster.during_term(cluster.compact()).await?))
    }

    async fn dump(&self, _: Request<Empty>) -> Reply<v1::DumpReport> {
        let cluster = self.cluster()?;
        Ok(Response::new(cluster.during_term(cluster.dump()).await?))
    }

    async fn map(&self, request: Request<v1::MapRequest>) -> Reply<v1::ClusterMap> {
        let cluster = self.cluster()?;
        Ok(Response::new(
            cluster
                .during_term(cluster.map(request.into_inner()))
                .await?,
        ))
    }

    async fn instances(&self, _: Request<Empty>) -> Reply<v1::InstanceList> {
        Ok(Response::new(self.cluster()?.instances()))
    }

    async fn forget(&self, request: Request<v1::InstanceName>) -> Reply<v1::Retired> {
        let cluster = self.cluster()?;
        Ok(Response::new(
            cluster
                .during_term(cluster.forget(request.into_inner().name))
                .await?,
        ))
    }

    async fn drain(&self, request: Request<v1::InstanceName>) -> Reply<v1::Retired> {
        let cluster = self.cluster()?;
        let drain = cluster.drain(request.into_inner().name);
        Ok(Response::new(cluster.during_term(drain).await?))
    }

    async fn status(&self, request: Request<v1::Key>) -> Reply<v1::KeyStatus> {
        let cluster = self.cluster()?;
        Ok(Response::new(
            cluster
                .during_term(cluster.status(&request.get_ref().key))
                .await?,
        ))
    }

    async fn scripts(&self, _: Request<Empty>) -> Reply<v1::ScriptList> {
        let list = self.cluster()?.turn().scripts.list();
        self.budget
            .charge()
            .grow(prost::Message::encoded_len(&list))?;
        Ok(Response::new(list))
    }

    async fn pause(&self, _: Request<Empty>) -> Reply<v1::Paused> {
        Ok(Response::new(self.cluster()?.set_paused(true)))
    }

    async fn resume(&self, _: Request<Empty>) -> Reply<v1::Paused> {
        Ok(Response::new(self.cluster()?.set_paused(false)))
    }

    async fn block(&self, request: Request<v1::Key>) -> Reply<v1::LockStatus> {
        Ok(Response::new(
            self.cluster()?
                .set_blocked(&request.get_ref().key, true)
                .await?,
        ))
    }

    async fn unblock(&self, request: Request<v1::Key>) -> Reply<v1::LockStatus> {
        Ok(Response::new(
            self.cluster()?
                .set_blocked(&request.get_ref().key, false)
                .await?,
        ))
    }

    async fn waiters(&self, request: Request<v1::Key>) -> Reply<v1::LockStatus> {
        let (cluster, key) = (self.cluster()?, &request.get_ref().key);
        let turn = cluster.turn();
        turn.check_key(key)?;
        Ok(Response::new(turn.scripts.lock_status(key)))
    }

    async fn kill(&self, request: Request<v1::ScriptId>) -> Reply<v1::ScriptInfo> {
        Ok(Response::new(
            self.cluster()?
                .turn()
                .scripts
                .kill(ScriptId(request.get_ref().id))?,
        ))
    }

    async fn deadlocks(&self, _: Request<Empty>) -> Reply<v1::DeadlockList> {
        Ok(Response::new(self.cluster()?.turn().scripts.deadlocks()))
    }
}
