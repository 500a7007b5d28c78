//! `up`: a whole cluster on this machine, as separate processes.

use std::{
    ffi::OsString,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    time::{Duration, Instant},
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
    process::cannot_start,
    run,
    servers::Listening,
    signals::{self, StopSignals},
};
use crate::{
    cli::{self, CoordinatorOptions, Logging, StoreOptions, Up, is_on},
    failure::Failure,
    outlet,
    output::{self, Output},
    view::{self, transcript::Summary, words::count},
};

const RESP_ADDRESS: &str = "127.0.0.1:7379";
const HTTP_ADDRESS: &str = "127.0.0.1:7381";
const POLL: Duration = Duration::from_millis(20);
const TIME_TO_LEAD: Duration = Duration::from_secs(5);
const TIME_TO_BE_ELECTED: Duration = Duration::from_secs(30);
const TIME_TO_JOIN: Duration = Duration::from_secs(30);
const MAP_LIMIT: u32 = 1000;

/// The options that name a file with a secret.
const SECRET_FILES: [&str; 4] = [
    "client-token-file",
    "operator-token-file",
    "instance-token-file",
    "etcd-password-file",
];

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

pub async fn up(
    mut up: Up,
    matches: &ArgMatches,
    warnings: Vec<String>,
    output: Output,
) -> Result<(), Failure> {
    // What scripts print is a result, of which nothing may be dropped.
    if up.run.is_empty() {
        outlet::open().map_err(cannot_start)?;
    }
    let config = up.coordinator.settings()?;
    (warnings.into_iter().chain(cli::unused_token(&config))).for_each(output::warn);
    let scripts = run::load(&up.run)?;
    // A certificate that signs itself needs no other authority.
    up.trust.tls_ca = up.trust.tls_ca.or(config.access.tls_cert.clone());
    let plan = Plan {
        up,
        config,
        matches,
    };

    let mut signals = StopSignals::listen()?;
    let terminal_closed = signals::terminal_closed()?;
    let mut servers = Servers::default();
    let asked_to_stop = async {
        tokio::select! {
            () = signals.next() => {}
            () = terminal_closed => {}
        }
    };
    let outcome = tokio::select! {
        outcome = operate(&plan, &mut servers, scripts, output) => outcome,
        () = asked_to_stop => match plan.up.run.is_empty() {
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
        own.retain(|flag| !names_a_secret_file(flag));
        let files = SECRET_FILES.iter();
        own.extend(files.filter_map(|option| Some(flag(option, self.reloadable(option)?))));
        let access = &self.config.access;
        let mut tokens = exposed([
            ("REDISTINTO_CLIENT_TOKEN", &access.client_token),
            ("REDISTINTO_OPERATOR_TOKEN", &access.operator_token),
            ("REDISTINTO_INSTANCE_TOKEN", &access.instance_token),
        ]);
        let password = &self.config.etcd_credentials.password;
        tokens.extend(
            password
                .iter()
                .map(|it| ("REDISTINTO_ETCD_PASSWORD", it.expose())),
        );
        Child::start("coordinator", self.arguments("coordinator", own), &tokens)
    }

    /// The file of a secret, if a child can read it too. One from a pipe goes only in its variable.
    fn reloadable(&self, option: &str) -> Option<&PathBuf> {
        let file = self.matches.get_one::<PathBuf>(&option.replace('-', "_"));
        file.filter(|file| cli::can_be_read_again(file))
    }

    /// The ways to reach the coordinator. Its certificate may name this machine as `localhost`.
    fn targets(&self, address: SocketAddr) -> Result<Vec<Target>, Failure> {
        let target = Target {
            token: self.config.access.operator_token.clone(),
            tls: self.up.trust.tls()?,
            ..Target::new(&address.to_string())
        };
        let mut targets = vec![target.clone()];
        if let Some(mut tls) = target.tls.clone().filter(|tls| tls.server_name.is_none()) {
            tls.server_name = Some("localhost".into());
            let tls = Some(tls);
            targets.push(Target { tls, ..target });
        }
        Ok(targets)
    }

    fn start_instance(&self, index: usize, coordinator: &Target) -> Result<Child, Failure> {
        let (up, number) = (&self.up, index + 1);
        let name = format!("instance-{number}");
        let mut own = inherited::<StoreOptions>(self.matches);
        own.extend([
            flag("name", &name),
            flag("mount", self.config.data_dir.join(&name)),
            flag("coordinator", coordinator.addresses.join(",")),
            flag(
                "replacement",
                up.replacement[index % up.replacement.len()].to_string(),
            ),
        ]);
        own.extend(self.region(number).map(|name| flag("shared-memory", name)));
        own.extend(up.trust.tls_ca.iter().map(|path| flag("tls-ca", path)));
        let server_name = (coordinator.tls.as_ref()).and_then(|tls| tls.server_name.as_ref());
        own.extend(server_name.map(|name| flag("tls-server-name", name)));
        own.extend((self.reloadable("instance-token-file")).map(|file| flag("token-file", file)));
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
            ready.listening.describe(),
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

fn names_a_secret_file(flag: &OsString) -> bool {
    let flag = flag.to_string_lossy();
    flag.split_once('=')
        .is_some_and(|(name, _)| SECRET_FILES.contains(&name.trim_start_matches("--")))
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
        let listening = self
            .coordinator
            .insert(plan.start_coordinator()?)
            .listening()
            .await?;
        let targets = plan.targets(reachable(listening.grpc))?;
        let patience = match plan.config.etcd.is_empty() {
            true => TIME_TO_LEAD,
            false => TIME_TO_BE_ELECTED,
        };
        let (client, target) = self.unless_one_dies(connect(&targets, patience)).await?;
        for index in 0..plan.up.instances.into() {
            self.instances.push(plan.start_instance(index, target)?);
        }
        let names = Vec::from_iter(self.instances.iter().map(|child| child.name.clone()));
        self.unless_one_dies(all_up(&client, &names)).await?;
        Ok((client, listening))
    }

    async fn unless_one_dies<T>(
        &mut self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        tokio::select! {
            outcome = work => outcome,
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

/// A client, and the first of the targets that works.
async fn connect(targets: &[Target], patience: Duration) -> Result<(Client, &Target), Failure> {
    let start = Instant::now();
    loop {
        let mut first_error = None;
        for target in targets {
            match Client::connect_with(target.clone(), Options::default()).await {
                Ok(client) => return Ok((client, target)),
                Err(error) => _ = first_error.get_or_insert(error),
            }
        }
        match first_error {
            Some(error) if error.code != Code::Unreachable || start.elapsed() > patience => {
                return Err(error.into());
            }
            _ => tokio::time::sleep(POLL).await,
        }
    }
}

/// An instance has a deadline for joining, and then takes as long as its files take to load.
async fn all_up(client: &Client, names: &[String]) -> Result<(), Failure> {
    let start = Instant::now();
    loop {
        let members = client.admin().members().await?.instances;
        for member in members.iter().filter(|it| it.persistence.is_none()) {
            if let (Some(instance), Some(failure)) = (&member.instance, &member.failure) {
                let message = format!("{}: {failure}", instance.name);
                return Err(Code::NoSpace.error(message).into());
            }
        }
        let listed = Vec::from_iter(members.into_iter().flat_map(|it| it.instance));
        let find = |name: &String| listed.iter().find(|instance| instance.name == *name);
        if names
            .iter()
            .all(|name| find(name).is_some_and(v1::Instance::is_up))
        {
            return Ok(());
        }
        let is_absent = |name: &&String| find(name).is_none_or(|it| it.address.is_none());
        if let Some(name) = names.iter().find(is_absent)
            && start.elapsed() > TIME_TO_JOIN
        {
            let message =
                format!("{name} has not joined within {TIME_TO_JOIN:?}; see its log above");
            return Err(Code::Unreachable.error(message).into());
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
