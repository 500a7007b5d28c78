//! `up`: a whole cluster on this machine, as separate processes or in this one.

use std::{
    collections::BTreeSet,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
    time::{Duration, Instant},
};

use clap::ArgMatches;
use futures_util::{FutureExt, future};
use redistinto_client::{Client, Options, Target, v1};
use redistinto_coordinator::Settings;
use redistinto_proto::Code;
use serde::Serialize;
use tracing::level_filters::LevelFilter;

use super::{
    admin,
    children::Child,
    plan::{Place, Plan},
    process::{self, cannot_start},
    run,
    servers::Listening,
    signals::{self, StopSignals},
    systemd,
};
use crate::{
    cli::{self, Up},
    failure::Failure,
    outlet,
    output::{self, Output},
    view::{self, transcript::Summary},
};

const POLL: Duration = Duration::from_millis(20);
const TIME_TO_LEAD: Duration = Duration::from_secs(5);
const TIME_TO_BE_ELECTED: Duration = Duration::from_secs(30);
const TIME_TO_JOIN: Duration = Duration::from_secs(30);
const MAP_LIMIT: u32 = 1000;

/// What has been started, and still runs.
#[derive(Default)]
struct Servers {
    coordinator: Option<Child>,
    instances: Vec<Child>,
    /// Those that were started as replicas, whatever their role now.
    replicas: Vec<Child>,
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
    map: view::map::Map,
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
    } else if up.in_process {
        outlet::open_log().map_err(cannot_start)?;
    }
    if up.in_process {
        process::prepare_for_servers(&up.logging, LevelFilter::WARN);
    }
    if !up.instance_names.is_empty() {
        up.instances = count_names(&up.instance_names)?;
    }
    let config = up.coordinator.settings()?;
    if config.min_copies > usize::from(up.replicas) + 1 {
        let (copies, replicas) = (config.min_copies, config.min_copies - 1);
        return Err(Failure::usage(format!(
            "--min-copies {copies} needs --replicas {replicas} or more"
        )));
    }
    (warnings.into_iter().chain(cli::doubts(&config))).for_each(output::warn);
    let scripts = run::load(&up.run)?;
    // A certificate that signs itself needs no other authority.
    up.trust.tls_ca = up.trust.tls_ca.or(config.access.tls_cert.clone());
    let plan = Plan {
        up,
        config,
        matches,
    };

    let mut signals = StopSignals::listen()?;
    let terminal_closed = signals::terminal_closed(plan.up.in_process)?;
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
    systemd::stopping();
    let stopped = tokio::select! {
        stopped = servers.stop() => stopped,
        () = impatience(&mut signals) => Err(servers.kill().await),
    };
    outcome.and(stopped)
}

/// How many instances have these names, each of which is also the name of a folder.
fn count_names(names: &[String]) -> Result<u16, Failure> {
    let is_plain = |name: &String| Path::new(name).file_name().is_some_and(|it| it == &**name);
    let distinct = BTreeSet::from_iter(names.iter().filter(|name| is_plain(name))).len();
    match u16::try_from(distinct) {
        Ok(count @ ..=cli::MOST_INSTANCES) if distinct == names.len() => Ok(count),
        _ => Err(Failure::usage(format!(
            "--instance-names takes up to {} different names, each fit for a folder",
            cli::MOST_INSTANCES
        ))),
    }
}

/// Returns on the second Ctrl-C, so that a stray repeat does not cost the last dump.
async fn impatience(signals: &mut StopSignals) {
    signals.interrupt().await;
    output::note("The instances are dumping. Press Ctrl-C once more to kill them instead.");
    signals.interrupt().await;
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
        let members = client.admin().members().await?.instances.into_iter();
        let primaries = members.filter(v1::Member::is_primary);
        let loaded = primaries
            .filter_map(|it| Some(it.instance?.usage?.keys))
            .sum();
        output.show(&ready, |ready| plan.describe(&ready.listening, loaded))?;
    }
    // Not earlier, since a reload may then change the token that the client has.
    systemd::ready();
    if scripts.is_empty() {
        return Err(servers.supervise().await);
    }
    if !output.json {
        output::write(b"\n")?;
    }
    let detail = run::Detail::of(plan.up.quiet, plan.up.explain);
    let summary = run::side_by_side(&client, scripts, detail, output).await?;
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

impl Servers {
    fn all(&mut self) -> impl Iterator<Item = &mut Child> {
        let instances = self.instances.iter_mut().chain(&mut self.replicas);
        self.coordinator.iter_mut().chain(instances)
    }

    /// Starts them all, and returns once every instance serves.
    async fn start(&mut self, plan: &Plan<'_>) -> Result<(Client, Listening), Failure> {
        let (listening, bound) = if plan.up.in_process {
            let (child, bound) = plan.host_coordinator()?;
            let child = self.coordinator.insert(child);
            match bound.await {
                Ok(bound) => (bound.listening, Some(bound)),
                Err(_) => return Err(child.died().await),
            }
        } else {
            let child = self.coordinator.insert(plan.start_coordinator()?);
            (child.listening().await?, None)
        };
        let targets = plan.targets(reachable(listening.grpc))?;
        let patience = match plan.config.etcd.is_empty() {
            true => TIME_TO_LEAD,
            false => TIME_TO_BE_ELECTED,
        };
        let (client, target) = self.unless_one_dies(connect(&targets, patience)).await?;
        let start = |place| match &bound {
            Some(bound) => Ok(plan.host_instance(place, bound, target)),
            None => plan.start_instance(place, target),
        };
        let members = client.admin().members().await?.instances;
        let is_known = |place: &Place| members.iter().any(|it| it.name() == plan.name(*place));
        // A founder that was retired joins its shard as a new replica.
        let (retired, founders): (Vec<_>, Vec<_>) = plan.places(0..=0).partition(|place| {
            !is_known(place) && members.iter().any(|it| it.shard == plan.name(*place))
        });
        for place in founders {
            self.instances.push(start(place)?);
        }
        // A shard may need any of its earlier replicas to start. A new one needs its shard.
        let known = plan.places(1..=Settings::MAX_COPIES as u8).filter(is_known);
        let new = plan.places(1..=plan.up.replicas).filter(|it| !is_known(it));
        for places in [Vec::from_iter(known), Vec::from_iter(new.chain(retired))] {
            for place in places {
                self.replicas.push(start(place)?);
            }
            let names = Vec::from_iter(self.all().skip(1).map(|child| child.name.clone()));
            self.unless_one_dies(all_up(&client, &names)).await?;
        }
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
            match instance.checked_sub(self.instances.len()) {
                Some(replica) => self.replicas.remove(replica),
                None => self.instances.remove(instance),
            };
            output::note(&format!("warning: {}; the others go on", failure.message));
        }
    }

    /// Replicas go first, so that none takes over, and the coordinator outlasts all last dumps.
    async fn stop(&mut self) -> Result<(), Failure> {
        let mut outcome = Ok(());
        for children in [
            &mut self.replicas,
            &mut self.instances,
            self.coordinator.as_mut_slice(),
        ] {
            children.iter_mut().for_each(Child::ask_to_stop);
            for child in children {
                outcome = outcome.and(child.ended().await);
            }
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
        let find = |name: &String| members.iter().find(|member| member.name() == name);
        let is_ready = |it: &v1::Member| it.is_up() && (it.in_sync || it.failure.is_some());
        if names.iter().all(|name| find(name).is_some_and(is_ready)) {
            return Ok(());
        }
        let is_absent = |name: &&String| find(name).is_none_or(|it| it.version.is_none());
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
