//! Wires a coordinator's ports and saved state to its runtime.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use redistinto_proto::{Error, link::local::Host};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{
    certificate::{Certificate, Presented},
    config::Config,
    front::{
        grpc, http,
        listener::{Descriptors, Listener},
        local::Local,
        resp,
    },
    metadata::{
        Folder, begin_epoch,
        etcd::{self, Etcd},
    },
    model::Saved,
    platform::ThisMachine,
    reloader::Reloader,
    runtime::{LOG_PATIENCE, Terms, Writer},
    settings::Settings,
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

enum Candidacy {
    Alone(Folder, Box<Saved>),
    Elected(etcd::Client),
}

/// A coordinator that has its ports and its data folder.
pub struct Server {
    config: Arc<Settings>,
    grpc: Listener,
    resp: Option<Listener>,
    http: Option<Listener>,
    local: Local,
    presented: Option<Arc<Presented>>,
    log: Option<Writer>,
    candidacy: Candidacy,
}

impl Server {
    /// Does all that can fail because of a setting.
    pub async fn bind(config: Config) -> Result<Self, Error> {
        Self::bind_with(config.into()).await
    }

    /// As [`Self::bind`], with the settings that a [`Config`] lacks.
    pub async fn bind_with(mut config: Settings) -> Result<Self, Error> {
        config.check()?;
        let descriptors = Descriptors::divide(&mut config);
        config.reloaded = Arc::default();
        let presented = Certificate::of_ports(&config.access)?.map(Presented::new);
        let bind = |address, protocol| {
            Listener::bind(address, protocol, &config, &descriptors, presented.as_ref())
        };
        let grpc = bind(config.listen, &grpc::PROTOCOL)?;
        let [resp, http] = [
            (config.resp_listen, &resp::PROTOCOL),
            (config.http_listen, &http::PROTOCOL),
        ]
        .map(|(address, protocol)| address.map(|a| bind(a, protocol)).transpose());
        let (resp, http) = (resp?, http?);
        let candidacy = if config.etcd.is_empty() {
            let mut folder = Folder::open(&config.data_dir)?;
            let saved = begin_epoch(&mut folder, &ThisMachine).await?;
            Candidacy::Alone(folder, Box::new(saved))
        } else {
            Candidacy::Elected(etcd::Client::new(&config)?)
        };
        let log = match &config.operations_log {
            Some(path) => Some(Writer::open(path, config.dropped_log_lines.clone()).await?),
            None => None,
        };
        Ok(Self {
            config: Arc::new(config),
            grpc,
            resp,
            http,
            local: Local::default(),
            presented,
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

    /// A handle by which to change its tokens and certificates while it serves.
    pub fn reloader(&self) -> Reloader {
        Reloader {
            settings: self.config.clone(),
            presented: self.presented.clone(),
            etcd: match &self.candidacy {
                Candidacy::Alone(..) => None,
                Candidacy::Elected(client) => Some(client.clone()),
            },
            log: self.log.as_ref().map(|writer| writer.log.clone()),
        }
    }

    /// What instances in this process join it by. It is not part of the public API.
    #[doc(hidden)]
    pub fn host(&self) -> Arc<dyn Host> {
        Arc::new(self.local.clone())
    }

    /// Serves, or stands by, until `shutdown`.
    pub async fn serve(self, shutdown: CancellationToken) -> Result<(), Error> {
        let log = self.log.as_ref().map(|writer| writer.log.clone());
        let terms = Terms::new(self.config, Arc::new(ThisMachine), log);
        let (node, title) = (terms.node.clone(), self.grpc.address.to_string());
        let stop_logging = CancellationToken::new();
        let logging = self
            .log
            .map(|writer| tokio::spawn(writer.run(stop_logging.clone())));
        let mut fronts = JoinSet::new();
        let open_fronts = || {
            let _ = self.local.0.set(node.clone());
            fronts.spawn(grpc::serve(self.grpc, node.clone()));
            self.resp
                .map(|listener| fronts.spawn(resp::serve(listener, node.clone())));
            self.http
                .map(|listener| fronts.spawn(http::serve(listener, node)));
        };
        let served = match self.candidacy {
            Candidacy::Alone(folder, saved) => {
                let leading = terms.lead_alone(folder, *saved, &shutdown);
                open_fronts();
                leading.await
            }
            Candidacy::Elected(client) => {
                open_fronts();
                fronts.spawn(etcd::watch_quota(client.clone()));
                let etcd = Etcd::new(client, Arc::new(ThisMachine), &terms.node.config);
                terms.stand(etcd, &title, &shutdown).await
            }
        };
        sleep(FAREWELL).await;
        fronts.shutdown().await;
        stop_logging.cancel();
        if let Some(logging) = logging {
            let _ = timeout(LOG_PATIENCE, logging).await;
        }
        served
    }
}
