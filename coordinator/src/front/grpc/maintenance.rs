//! The `Maintenance` service.

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use redistinto_proto::v1::{self, Empty, maintenance_server::Maintenance};
use tokio::sync::mpsc;
use tonic::{Request, Response, Status};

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

    async fn promote(&self, request: Request<v1::Promotion>) -> Reply<v1::Member> {
        let (cluster, order) = (self.cluster()?, request.into_inner());
        let promotion = cluster.promote(&order.name, order.force);
        Ok(Response::new(cluster.during_term(promotion).await?))
    }

    async fn step(&self, _: Request<Empty>) -> Reply<v1::Explanation> {
        let cluster = self.cluster()?;
        Ok(Response::new(cluster.during_term(cluster.step()).await?))
    }

    type RebalanceStream = BoxStream<'static, Result<v1::Rebalanced, Status>>;

    async fn rebalance(&self, _: Request<Empty>) -> Reply<Self::RebalanceStream> {
        let (cluster, (tell, told)) = (self.cluster()?, mpsc::channel(1));
        let report = |moved, planned, done| {
            let mut report = v1::Rebalanced::default();
            (report.moved, report.planned, report.done) = (moved, planned, done);
            report
        };
        tokio::spawn(async move {
            let progress = |moved, planned| _ = tell.try_send(Ok(report(moved, planned, false)));
            let work = cluster.during_term(cluster.rebalance(progress));
            let moved = tokio::select! {
                moved = work => moved.map_err(Status::from),
                () = tell.closed() => return,
            };
            let _ = tell
                .send(moved.map(|moved| report(moved, moved, true)))
                .await;
        });
        let reports = stream::unfold(told, async |mut told| Some((told.recv().await?, told)));
        Ok(Response::new(reports.boxed()))
    }
}
