//! A coordinator's life: its ports, and its terms as leader.

use std::{
    future::pending,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use redistinto_proto::{Code, Error};
use tokio::{sync::watch, task::JoinSet, time::sleep};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::{
    Config,
    cluster::Cluster,
    grpc, http,
    listener::Listener,
    operations_log::{OperationsLog, Writer},
    resp,
    state::{Backend, Etcd, Folder, Saved},
};

/// How long clients get, at a clean stop, to hear of it.
const FAREWELL: Duration = Duration::from_millis(100);

/// Where a coordinator listens.
#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    /// Clients, operators and instances.
    pub grpc: SocketAddr,
    /// The Redis protocol.
    pub resp: Option<SocketAddr>,
    /// The dashboard, health checks and metrics.
    pub http: Option<SocketAddr>,
}

/// What the fronts know: the settings, and the cluster while this coordinator leads it.
#[derive(Clone)]
pub(crate) struct Node {
    pub config: Arc<Config>,
    pub started: Instant,
    pub leading: watch::Receiver<Option<Arc<Cluster>>>,
}

impl Node {
    pub fn cluster(&self) -> Result<Arc<Cluster>, Error> {
        let cluster = self.leading.borrow().clone();
        cluster
            .filter(|cluster| cluster.core().is_leading(Instant::now()))
            .ok_or_else(|| {
                Code::Unreachable
                    .error("this coordinator is standing by; connect to the one that leads")
            })
    }
}

enum Candidacy {
    Alone(Backend, Saved),
    Elected(Etcd),
}

/// A coordinator that has its ports and its data folder.
pub struct Server {
    config: Arc<Config>,
    grpc: Listener,
    resp: Option<Listener>,
    http: Option<Listener>,
    log: Option<Writer>,
    candidacy: Candidacy,
}

impl Server {
    /// Does all that can fail because of a setting.
    pub async fn bind(config: Config) -> Result<Self, Error> {
        config.check()?;
        let grpc = Listener::bind(config.listen, &grpc::PROTOCOL, &config)?;
        let [resp, http] = [
            (config.resp_listen, &resp::PROTOCOL),
            (config.http_listen, &http::PROTOCOL),
        ]
        .map(|(address, protocol)| {
            address
                .map(|a| Listener::bind(a, protocol, &config))
                .transpose()
        });
        let (resp, http) = (resp?, http?);
        let candidacy = if config.etcd.is_empty() {
            let mut backend = Backend::Folder(Folder::open(&config.data_dir)?);
            let saved = backend.begin_epoch().await?;
            Candidacy::Alone(backend, saved)
        } else {
            Candidacy::Elected(Etcd::new(&config)?)
        };
        let log = config
            .operations_log
            .as_deref()
            .map(Writer::open)
            .transpose()?;
        Ok(Self {
            config: Arc::new(config),
            grpc,
            resp,
            http,
            log,
            candidacy,
        })
    }

    /// Where it listens. A port that was given as 0 is known here.
    pub fn addresses(&self) -> Addresses {
        Addresses {
            grpc: self.grpc.address,
            resp: self.resp.as_ref().map(|listener| listener.address),
            http: self.http.as_ref().map(|listener| listener.address),
        }
    }

    /// Serves, or stands by, until `shutdown`.
    pub async fn serve(self, shutdown: CancellationToken) -> Result<(), Error> {
        let (leading, receiver) = watch::channel(None);
        let node = Node {
            config: self.config.clone(),
            started: Instant::now(),
            leading: receiver,
        };
        let title = self.grpc.address.to_string();
        let terms = Terms {
            config: self.config,
            log: self.log.as_ref().map(|writer| writer.log.clone()),
            leading,
        };
        let stop_logging = CancellationToken::new();
        let logging = self
            .log
            .map(|writer| tokio::spawn(writer.run(stop_logging.clone())));
        let mut fronts = JoinSet::new();
        let open_fronts = || {
            fronts.spawn(grpc::serve(self.grpc, node.clone()));
            self.resp
                .map(|listener| fronts.spawn(resp::serve(listener, node.clone())));
            self.http
                .map(|listener| fronts.spawn(http::serve(listener, node)));
        };
        let served = match self.candidacy {
            Candidacy::Alone(mut backend, saved) => {
                let cluster = terms.begin(saved, None);
                open_fronts();
                shutdown
                    .run_until_cancelled(cluster.drive(&mut backend))
                    .await;
                terms.end(&cluster);
                Ok(())
            }
            Candidacy::Elected(etcd) => {
                open_fronts();
                terms.stand(etcd, &title, &shutdown).await
            }
        };
        sleep(FAREWELL).await;
        fronts.shutdown().await;
        stop_logging.cancel();
        if let Some(logging) = logging {
            let _ = logging.await;
        }
        served
    }
}

struct Terms {
    config: Arc<Config>,
    log: Option<Arc<OperationsLog>>,
    leading: watch::Sender<Option<Arc<Cluster>>>,
}

impl Terms {
    fn begin(&self, saved: Saved, lease: Option<Instant>) -> Arc<Cluster> {
        info!(
            epoch = saved.roster.epoch,
            members = saved.roster.members.len(),
            "leading the cluster"
        );
        let cluster = Cluster::new(self.config.clone(), self.log.clone(), saved);
        lease
            .into_iter()
            .for_each(|until| cluster.core().extend_lease(until));
        self.leading.send_replace(Some(cluster.clone()));
        cluster
    }

    fn end(&self, cluster: &Cluster) {
        self.leading.send_replace(None);
        cluster.core().extend_lease(Instant::now());
        cluster.term.cancel();
    }

    /// Leads whenever it is elected.
    async fn stand(
        &self,
        mut etcd: Etcd,
        title: &str,
        shutdown: &CancellationToken,
    ) -> Result<(), Error> {
        while let Some((leadership, mut lease)) =
            shutdown.run_until_cancelled(etcd.campaign(title)).await
        {
            let mut backend = Backend::Etcd(Box::new(leadership));
            let (renewed, mut until) = watch::channel(lease.until());
            let term = async {
                let saved = backend.begin_epoch().await?;
                let cluster = self.begin(saved, Some(*until.borrow_and_update()));
                let extend = async {
                    while until.changed().await.is_ok() {
                        cluster.core().extend_lease(*until.borrow_and_update());
                    }
                };
                tokio::join!(cluster.drive(&mut backend), extend);
                pending().await
            };
            let ended: Result<(), Error> = tokio::select! {
                biased;
                () = shutdown.cancelled() => Ok(()),
                () = lease.keep(|until| _ = renewed.send(until)) => {
                    Err(Code::Unreachable.error("the lease in etcd ran out"))
                }
                failed = term => failed,
            };
            let cluster = self.leading.borrow().clone();
            cluster.inspect(|cluster| self.end(cluster));
            lease.resign().await;
            match ended {
                Err(error) if error.code == Code::Unreachable => warn!(%error, "no longer leading"),
                ended => return ended,
            }
        }
        Ok(())
    }
}
