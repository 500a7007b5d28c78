//! `coordinator` and `instance`.

use std::{net::SocketAddr, thread};

use clap::ArgMatches;
use redistinto_coordinator::Settings;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, info, warn};

use super::{
    process,
    signals::{self, Hangups},
    systemd,
};
use crate::{
    cli::{self, CoordinatorOptions, InstanceOptions, Server},
    failure::Failure,
    outlet,
    output::Output,
    view::words::{count, exact_size},
};

/// Where a coordinator listens, with the real port wherever 0 was asked for.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Listening {
    pub grpc: SocketAddr,
    pub resp: Option<SocketAddr>,
    pub http: Option<SocketAddr>,
    /// Whether its ports ask for tokens.
    pub tokens: bool,
    pub tls: bool,
}

impl Listening {
    fn new(server: &redistinto_coordinator::Server, settings: &Settings) -> Self {
        let addresses = server.addresses();
        Self {
            grpc: addresses.grpc,
            resp: addresses.resp,
            http: addresses.http,
            tokens: settings.access.client_token.is_some(),
            tls: settings.access.tls_cert.is_some(),
        }
    }

    pub fn describe(&self) -> String {
        let mut text = format!("gRPC  {}\n", self.grpc);
        if let Some(resp) = self.resp {
            text += &format!("RESP  {resp}\n");
        }
        if let Some(http) = self.http {
            text += &format!(
                "HTTP  {}://{http}\n",
                if self.tls { "https" } else { "http" }
            );
        }
        let [tokens, tls] = [self.tokens, self.tls].map(|on| if on { "on" } else { "off" });
        text + &format!("Tokens are {tokens}, and TLS is {tls}.\n")
    }
}

/// The lines for a preset and a bound on memory, if there are such.
pub fn describe_sizes(settings: &Settings, matches: &ArgMatches) -> String {
    let memory = (settings.max_memory).map(|bound| {
        let (bound, entry) = (exact_size(bound), count(settings.entry_size, "byte"));
        format!("Each instance holds up to {bound}, in entries of {entry}.")
    });
    let lines = memory.into_iter().chain(cli::describe_preset(matches));
    lines.map(|line| line + "\n").collect()
}

pub fn coordinator(
    server: Server<CoordinatorOptions>,
    matches: &ArgMatches,
    mut warnings: Vec<String>,
    output: Output,
) -> Result<(), Failure> {
    let options = server.options;
    let settings = options.settings()?;
    warnings.extend(cli::doubts(&settings));
    // Instances and clients often share the machine, and a thread without a core only costs.
    let half = || thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
    let threads = options.threads.map_or_else(half, usize::from);
    process::as_server(threads, &server.logging, async {
        let shutdown = signals::shutdown(server.supervised)?;
        log(&warnings, server.supervised);
        let sizes = describe_sizes(&settings, matches);
        let announce = |_: &_, listening: Listening| {
            output.show(&listening, |it| it.describe() + &sizes)?;
            systemd::ready();
            Ok(())
        };
        coordinate(options, settings, shutdown, announce).await
    })
}

/// Runs a coordinator until `shutdown`, and has it announced once it listens.
pub async fn coordinate(
    options: CoordinatorOptions,
    mut settings: Settings,
    shutdown: CancellationToken,
    announce: impl FnOnce(&redistinto_coordinator::Server, Listening) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let hangups = Hangups::listen()?;
    settings.dropped_log_lines = outlet::DROPPED.clone();
    // An operations log that is a pipe opens only when it has a reader.
    let binding = redistinto_coordinator::Server::bind_with(settings.clone());
    let Some(coordinator) = shutdown.run_until_cancelled(binding).await.transpose()? else {
        return Ok(());
    };
    let reloader = coordinator.reloader();
    hangups.reload_with(move || {
        reloader.reopen_log();
        Ok(reloader.reload(&options.settings()?)?)
    });
    announce(&coordinator, Listening::new(&coordinator, &settings))?;
    Ok(coordinator.serve(shutdown).await?)
}

pub fn instance(
    server: Server<InstanceOptions>,
    matches: &ArgMatches,
    warnings: Vec<String>,
) -> Result<(), Failure> {
    let (dial, mut config) = (server.options.dial.clone(), server.options.settings()?);
    config.on_join = systemd::ready;
    process::as_server(1, &server.logging, async {
        let (hangups, shutdown) = (Hangups::listen()?, signals::shutdown(server.supervised)?);
        log(&warnings, server.supervised);
        cli::describe_preset(matches).inspect(|line| info!("{line}"));
        let (reloaded, target) = watch::channel(config.coordinator.clone());
        hangups.reload_with(move || dial.target().map(|target| _ = reloaded.send(target)));
        // Under `up`, all instances share one standard error.
        let span = tracing::error_span!("instance", name = config.name);
        let running = redistinto_instance::run_reloading(config, target, shutdown);
        Ok(running.instrument(span).await?)
    })
}

/// `up` has given its children's warnings already.
fn log(warnings: &[String], supervised: bool) {
    for warning in warnings.iter().filter(|_| !supervised) {
        warn!("{warning}");
    }
}
