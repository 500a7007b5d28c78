//! `up`: a whole cluster on this machine, as separate processes.

use std::{
    ffi::OsString,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use clap::ArgMatches;
use futures_util::{FutureExt, future};
use redistinto_client::{Client, Options, Target, Token, v1};
use redistinto_coordinator::Settings;
use redistinto_proto::Code;
use serde::Serialize;

use super::{
    admin,
    children::{Child, flag, inherited},
    process::StopSignals,
    run,
    servers::Listening,
};
use crate::{
    cli::{CoordinatorOptions, Logging, StoreOptions, Up, is_on},
    failure::Failure,
    output::{self, Output},
    view::{self, transcript::Summary, words::count},
};

const RESP_ADDRESS: &str = "127.0.0.1:7379";
const HTTP_ADDRESS: &str = "127.0.0.1:7381";
const POLL: Duration = Duration::from_millis(20);
const TIME_TO_LEAD: Duration = Duration::from_secs(5);
const TIME_TO_BE_ELECTED: Duration = Duration::from_secs(30);
const MAP_LIMIT: u32 = 1000;

/// What to start.
struct Plan<'a> {
    up: Up,
    config: Settings,
    matches: &'a ArgMatches,
}

/// What has been started, and still runs.
#[derive(Default)]
struct Servers {
    coordinator: Option<Child>,
    instances: Vec<Child>,
}

#[derive(Serialize)]
struct Ready {
    #[serde(flatten)]
    listening: Listening,
    processes: Vec<Process>,
}

#[derive(Serialize)]
struct Process {
    name: String,
    pid: Option<u32>,
}

#[derive(Serialize)]
struct Ran {
    #[serde(flatten)]
    summary: Summary,
    #[serde(flatten)]
    map: v1::ClusterMap,
}

pub async fn up(mut up: Up, matches: &ArgMatches, output: Output) -> Result<(), Failure> {
    let config = up.coordinator.settings()?;
    let scripts = run::load(&up.run)?;
    // A certificate that signs itself needs no other authority.
    up.trust.tls_ca = up.trust.tls_ca.or(config.access.tls_cert.clone());
    let plan = Plan {
        up,
        config,
        matches,
    };

    let mut signals = StopSignals::listen()?;
    let mut servers = Servers::default();
    let outcome = tokio::select! {
        outcome = operate(&plan, &mut servers, scripts, output) => outcome,
        () = signals.next() => match plan.up.run.is_empty() {
            true => Ok(()),
            false => Err(Code::Killed.error("stopped before the scripts ended").into()),
        },
    };
    let stopped = tokio::select! {
        stopped = servers.stop() => stopped,
        () = impatience(&mut signals) => Err(servers.kill().await),
    };
    outcome.and(stopped)
}

/// Returns on the second signal, so that a stray repeat of the first does not cost the last dump.
async fn impatience(signals: &mut StopSignals) {
    signals.next().await;
    output::note("The instances are dumping. Press Ctrl-C once more to kill them instead.");
    signals.next().await;
}

async fn operate(
    plan: &Plan<'_>,
    servers: &mut Servers,
    scripts: Vec<run::Source>,
    output: Output,
) -> Result<(), Failure> {
    let (client, listening) = servers.start(plan).await?;
    if scripts.is_empty() || !output.json {
        let ready = Ready {
            listening,
            processes: servers
                .all()
                .map(|child| Process {
                    name: child.name.clone(),
                    pid: child.pid(),
                })
                .collect(),
        };
        let instances = client.admin().instances().await?.instances;
        let loaded = instances
            .iter()
            .filter_map(|i| i.usage)
            .map(|u| u.keys)
            .sum();
        output.show(&ready, |ready| plan.describe(ready, loaded))?;
    }
    if scripts.is_empty() {
        return Err(servers.supervise().await);
    }
    if !output.json {
        output::write(b"\n")?;
    }
    let summary = run::side_by_side(&client, scripts, plan.up.quiet, output).await?;
    let map = admin::map(&client, MAP_LIMIT, output).await?;
    let ran = Ran { summary, map };
    output.show(&ran, |ran| {
        format!(
            "{}\n\n{}",
            ran.summary.describe(),
            view::map::describe(&ran.map)
        )
    })?;
    ran.summary.outcome()
}

impl Plan<'_> {
    /// Defaults come first, so that the user's flags override them.
    fn arguments(&self, command: &str, own: Vec<OsString>) -> Vec<OsString> {
        let defaults = vec![command.into(), flag("log-level", "warn")];
        [defaults, inherited::<Logging>(self.matches), own].concat()
    }

    fn start_coordinator(&self) -> Result<Child, Failure> {
        let mut own = vec![
            flag("resp-listen", RESP_ADDRESS),
            flag("http-listen", HTTP_ADDRESS),
        ];
        own.extend(inherited::<CoordinatorOptions>(self.matches));
        // A token file may be a pipe, which cannot be read a second time.
        own.retain(|flag| !names_a_token_file(flag));
        let access = &self.config.access;
        let tokens = exposed([
            ("REDISTINTO_CLIENT_TOKEN", &access.client_token),
            ("REDISTINTO_OPERATOR_TOKEN", &access.operator_token),
            ("REDISTINTO_INSTANCE_TOKEN", &access.instance_token),
        ]);
        Child::start("coordinator", self.arguments("coordinator", own), &tokens)
    }

    fn start_instance(&self, index: usize, coordinator: SocketAddr) -> Result<Child, Failure> {
        let (up, number) = (&self.up, index + 1);
        let name = format!("instance-{number}");
        let mut own = inherited::<StoreOptions>(self.matches);
        own.extend([
            flag("name", &name),
            flag("mount", self.config.data_dir.join(&name)),
            flag("coordinator", coordinator.to_string()),
            flag(
                "replacement",
                up.replacement[index % up.replacement.len()].to_string(),
            ),
        ]);
        own.extend(self.region(number).map(|name| flag("shared-memory", name)));
        own.extend(up.trust.tls_ca.iter().map(|path| flag("tls-ca", path)));
        own.extend(
            up.trust
                .tls_server_name
                .iter()
                .map(|name| flag("tls-server-name", name)),
        );
        let tokens = exposed([("REDISTINTO_TOKEN", &self.config.access.instance_token)]);
        Child::start(&name, self.arguments("instance", own), &tokens)
    }

    fn region(&self, number: usize) -> Option<String> {
        let name = self.up.store.shared_memory.clone().filter(is_on)?;
        Some(match self.up.instances {
            1 => name,
            _ => format!("{name}-{number}"),
        })
    }

    fn describe(&self, ready: &Ready, loaded: u64) -> String {
        let config = &self.config;
        let mut text = format!(
            "A coordinator and {} of {} × {} are up, with their data in {}.\n{}",
            count(self.up.instances.into(), "instance"),
            count(config.entries, "entry"),
            count(config.entry_size, "byte"),
            config.data_dir.display(),
            ready.listening.describe(config.access.tls_cert.is_some()),
        );
        let regions = (1..=self.up.instances.into()).filter_map(|number| self.region(number));
        let regions = Vec::from_iter(regions).join(", ");
        if !regions.is_empty() {
            text += &format!("Shared memory: {regions}\n");
        }
        if loaded > 0 {
            let values = count(loaded, "value");
            text += &format!("They loaded {values}. To start empty, remove that folder first.\n");
        }
        if self.up.run.is_empty() {
            text += "Press Ctrl-C to stop them.";
        }
        text
    }
}

fn names_a_token_file(flag: &OsString) -> bool {
    let flag = flag.to_string_lossy();
    flag.split_once('=')
        .is_some_and(|(name, _)| name.ends_with("-token-file"))
}

fn exposed<'a, const N: usize>(
    tokens: [(&'a str, &'a Option<Token>); N],
) -> Vec<(&'a str, &'a str)> {
    let expose =
        |(variable, token): (_, &'a Option<Token>)| Some((variable, token.as_ref()?.expose()));
    tokens.into_iter().filter_map(expose).collect()
}

impl Servers {
    fn all(&mut self) -> impl Iterator<Item = &mut Child> {
        self.coordinator.iter_mut().chain(&mut self.instances)
    }

    /// Starts them all, and returns once every instance serves.
    async fn start(&mut self, plan: &Plan<'_>) -> Result<(Client, Listening), Failure> {
        let tls = plan.up.trust.tls()?;
        let listening = self
            .coordinator
            .insert(plan.start_coordinator()?)
            .listening()
            .await?;
        let address = reachable(listening.grpc);
        for index in 0..plan.up.instances.into() {
            self.instances.push(plan.start_instance(index, address)?);
        }
        let target = Target {
            token: plan.config.access.operator_token.clone(),
            tls,
            ..Target::new(&address.to_string())
        };
        let names: Vec<_> = self
            .instances
            .iter()
            .map(|child| child.name.clone())
            .collect();
        let patience = if plan.config.etcd.is_empty() {
            TIME_TO_LEAD
        } else {
            TIME_TO_BE_ELECTED
        };
        tokio::select! {
            client = all_up(target, &names, patience) => Ok((client?, listening)),
            (failure, _) = self.first_death() => Err(failure),
        }
    }

    /// The next child to end, and its place in [`Self::all`].
    async fn first_death(&mut self) -> (Failure, usize) {
        let deaths = self.all().map(|child| child.died().boxed_local());
        let (failure, index, _) = future::select_all(deaths).await;
        (failure, index)
    }

    /// Outlives any instance, but not the coordinator.
    async fn supervise(&mut self) -> Failure {
        loop {
            let (failure, index) = self.first_death().await;
            let Some(instance) = index.checked_sub(1) else {
                return failure;
            };
            self.instances.remove(instance);
            output::note(&format!("warning: {}; the others go on", failure.message));
        }
    }

    /// The instances go first, so that the coordinator outlasts their last dumps.
    async fn stop(&mut self) -> Result<(), Failure> {
        let mut outcome = Ok(());
        self.instances.iter_mut().for_each(Child::ask_to_stop);
        for child in self.instances.iter_mut().chain(&mut self.coordinator) {
            child.ask_to_stop();
            outcome = outcome.and(child.ended().await);
        }
        outcome
    }

    async fn kill(&mut self) -> Failure {
        future::join_all(self.all().map(Child::kill)).await;
        let message = "the servers were killed, so writes since their last dump may be undone";
        Code::Killed.error(message).into()
    }
}

/// Only the coordinator has a deadline: an instance takes as long as its files take to load.
async fn all_up(target: Target, names: &[String], patience: Duration) -> Result<Client, Failure> {
    let deadline = tokio::time::Instant::now() + patience;
    let client = loop {
        match Client::connect_with(target.clone(), Options::default()).await {
            Err(error) if error.code == Code::Unreachable && deadline.elapsed().is_zero() => {}
            outcome => break outcome?,
        }
        tokio::time::sleep(POLL).await;
    };
    loop {
        let listed = client.admin().instances().await?.instances;
        let is_up = |name: &String| listed.iter().any(|i| i.name == *name && i.is_up());
        if names.iter().all(is_up) {
            return Ok(client);
        }
        tokio::time::sleep(POLL).await;
    }
}

/// Where to dial something that listens on every interface.
fn reachable(address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}
