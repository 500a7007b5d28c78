//! A coordinator's terms as leader, and how the fronts find the present one.

use std::{future::pending, sync::Arc, time::Duration};

use redistinto_proto::{Code, Error};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{budget::Budget, cluster::Cluster, operations_log::OperationsLog};
use crate::{
    metadata::{
        Metadata, adopt_epoch, begin_epoch,
        etcd::{Etcd, Kv},
    },
    model::Saved,
    platform::Platform,
    settings::Settings,
};

/// What the fronts know: the settings, and the cluster while this coordinator leads it.
#[derive(Clone)]
pub struct Node {
    pub config: Arc<Settings>,
    pub budget: Budget,
    pub leading: watch::Receiver<Option<Arc<Cluster>>>,
    platform: Arc<dyn Platform>,
    started: Duration,
}

impl Node {
    pub fn cluster(&self) -> Result<Arc<Cluster>, Error> {
        let cluster = self.leading.borrow().clone();
        cluster
            .filter(|cluster| cluster.turn().is_leading())
            .ok_or_else(|| {
                Code::Unreachable
                    .error("this coordinator is standing by; connect to the one that leads")
            })
    }

    pub fn uptime(&self) -> Duration {
        self.platform.now().monotonic - self.started
    }
}

pub struct Terms {
    pub node: Node,
    log: Option<Arc<OperationsLog>>,
    leading: watch::Sender<Option<Arc<Cluster>>>,
}

impl Terms {
    pub fn new(
        config: Arc<Settings>,
        platform: Arc<dyn Platform>,
        log: Option<Arc<OperationsLog>>,
    ) -> Self {
        let leading = watch::Sender::new(None);
        let node = Node {
            budget: Budget::new(config.allowance()),
            config,
            leading: leading.subscribe(),
            started: platform.now().monotonic,
            platform,
        };
        Self { node, log, leading }
    }

    /// Leads from this call on, with no election, until `shutdown`.
    pub fn lead_alone(
        &self,
        mut metadata: impl Metadata,
        saved: Saved,
        shutdown: &CancellationToken,
    ) -> impl Future<Output = Result<(), Error>> {
        let cluster = self.begin(saved, None);
        async move {
            let leading = self.lead(cluster, &mut metadata, None);
            let failure = shutdown.run_until_cancelled(leading).await;
            self.end();
            failure.map_or(Ok(()), Err)
        }
    }

    /// Leads whenever it is elected, until `shutdown`.
    pub async fn stand(
        &self,
        mut etcd: Etcd<impl Kv>,
        title: &str,
        shutdown: &CancellationToken,
    ) -> Result<(), Error> {
        while let Some((mut metadata, mut lease)) =
            shutdown.run_until_cancelled(etcd.campaign(title)).await
        {
            let (renewed, mut until) = watch::channel(lease.until());
            let term = async {
                let saved = begin_epoch(&mut metadata, &*self.node.platform).await?;
                let cluster = self.begin(saved, Some(*until.borrow_and_update()));
                Err(self.lead(cluster, &mut metadata, Some(until)).await)
            };
            let ended: Result<(), Error> = tokio::select! {
                biased;
                () = shutdown.cancelled() => Ok(()),
                lost = lease.keep(|until| _ = renewed.send(until)) => Err(lost),
                failed = term => failed,
            };
            self.end();
            lease.resign().await;
            match ended {
                Err(error) if error.code == Code::Unreachable => warn!(%error, "no longer leading"),
                ended => return ended,
            }
        }
        Ok(())
    }

    /// Serves, and begins anew above any later epoch that an instance has known.
    async fn lead(
        &self,
        mut cluster: Arc<Cluster>,
        metadata: &mut impl Metadata,
        mut lease: Option<watch::Receiver<Duration>>,
    ) -> Error {
        loop {
            let extend = async {
                while let Some(until) = &mut lease
                    && until.changed().await.is_ok()
                {
                    cluster.turn().set_lease(*until.borrow_and_update());
                }
            };
            let serve = async {
                tokio::join!(cluster.drive(metadata), extend);
                pending().await
            };
            let highest = tokio::select! {
                biased;
                highest = cluster.epoch_check.outrun() => highest,
                never = serve => never,
            };
            self.end();
            warn!(
                "an instance of epoch {highest} is ahead of the saved state, so that was restored \
                 from an older copy; going on above that epoch"
            );
            match adopt_epoch(metadata, highest, &cluster.epoch_check.inherited).await {
                Ok(saved) => cluster = self.begin(saved, lease.as_ref().map(|it| *it.borrow())),
                Err(error) => return error,
            }
        }
    }

    fn begin(&self, saved: Saved, lease: Option<Duration>) -> Arc<Cluster> {
        let (epoch, members) = (saved.roster.epoch, saved.roster.members.len());
        info!(epoch, members, "leading the cluster");
        let Node {
            config,
            platform,
            budget,
            ..
        } = self.node.clone();
        let cluster = Cluster::new(config, platform, budget, self.log.clone(), saved);
        lease
            .into_iter()
            .for_each(|until| cluster.turn().set_lease(until));
        self.leading.send_replace(Some(cluster.clone()));
        cluster
    }

    fn end(&self) {
        if let Some(cluster) = self.leading.send_replace(None) {
            cluster.turn().set_lease(Duration::ZERO);
            cluster.term.cancel();
        }
    }
}
