//! `coordinator` and `instance`.

use std::{net::SocketAddr, thread};

use serde::{Deserialize, Serialize};
use tracing::Instrument;

use super::process;
use crate::{
    cli::{CoordinatorOptions, InstanceOptions, Server},
    failure::Failure,
    output::Output,
};

/// Where a coordinator listens, with the real port wherever 0 was asked for.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Listening {
    pub grpc: SocketAddr,
    pub resp: Option<SocketAddr>,
    pub http: Option<SocketAddr>,
}

impl Listening {
    pub fn describe(&self, tls: bool) -> String {
        let mut text = format!("gRPC  {}\n", self.grpc);
        if let Some(resp) = self.resp {
            text += &format!("RESP  {resp}\n");
        }
        if let Some(http) = self.http {
            text += &format!("HTTP  {}://{http}\n", if tls { "https" } else { "http" });
        }
        text
    }
}

pub fn coordinator(server: Server<CoordinatorOptions>, output: Output) -> Result<(), Failure> {
    let config = server.options.settings()?;
    let tls = config.access.tls_cert.is_some();
    // Instances and clients often share the machine, and a thread without a core only costs.
    let half = || thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
    let threads = server.options.threads.map_or_else(half, usize::from);
    process::as_server(threads, &server.logging, async {
        let shutdown = process::shutdown(server.supervised)?;
        let coordinator = redistinto_coordinator::Server::bind_with(config).await?;
        let addresses = coordinator.addresses();
        let listening = Listening {
            grpc: addresses.grpc,
            resp: addresses.resp,
            http: addresses.http,
        };
        output.show(&listening, |listening| listening.describe(tls))?;
        Ok(coordinator.serve(shutdown).await?)
    })
}

pub fn instance(server: Server<InstanceOptions>) -> Result<(), Failure> {
    let config = server.options.config()?;
    process::as_server(1, &server.logging, async {
        let shutdown = process::shutdown(server.supervised)?;
        // Under `up`, all instances share one standard error.
        let span = tracing::error_span!("instance", name = config.name);
        Ok(redistinto_instance::run(config, shutdown)
            .instrument(span)
            .await?)
    })
}
