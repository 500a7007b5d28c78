//! The `Maintenance` service.

use redistinto_proto::v1::{self, Empty, maintenance_server::Maintenance};
use tonic::{Request, Response};

use super::call::Reply;
use crate::runtime::Node;

#[tonic::async_trait]
impl Maintenance for Node {
    async fn members(&self, _: Request<Empty>) -> Reply<v1::MemberList> {
        let mut list = v1::MemberList::default();
        list.instances = self.cluster()?.turn().members();
        Ok(Response::new(list))
    }

    async fn recover(&self, request: Request<v1::InstanceName>) -> Reply<v1::Recovered> {
        let cluster = self.cluster()?;
        let recovery = cluster.recover(request.into_inner().name);
        Ok(Response::new(cluster.during_term(recovery).await?))
    }
}
