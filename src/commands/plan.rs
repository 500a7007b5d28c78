//! The options of the servers that `up` starts, and what it says of them.

use std::{
    ffi::OsString,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    ops::RangeInclusive,
    path::PathBuf,
};

use clap::{ArgMatches, FromArgMatches};
use redistinto_client::{Target, Token};
use redistinto_coordinator::Settings;
use redistinto_instance::Algorithm;
use tokio::sync::oneshot;

use super::{
    children::{Child, flag, inherited},
    in_process::{Bound, Task},
    servers::{Listening, describe_sizes},
};
use crate::{
    cli::{self, CoordinatorOptions, Logging, StoreOptions, Up, is_on},
    failure::Failure,
    view::words::count,
};

const RESP_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 7379);
const HTTP_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 7381);

/// The options that name a file with a secret.
const SECRET_FILES: [&str; 4] = [
    "client-token-file",
    "operator-token-file",
    "instance-token-file",
    "etcd-password-file",
];

/// What to start.
pub struct Plan<'a> {
    pub up: Up,
    pub config: Settings,
    pub matches: &'a ArgMatches,
}

/// One instance of a shard. Shards count from 1, and replica 0 is the founder.
#[derive(Clone, Copy)]
pub struct Place {
    shard: u16,
    replica: u8,
}

impl Place {
    fn founder(self) -> Self {
        Self { replica: 0, ..self }
    }

    fn suffix(self) -> String {
        match self.replica {
            0 => String::new(),
            replica => format!("-replica-{replica}"),
        }
    }
}

impl Plan<'_> {
    pub fn name(&self, place: Place) -> String {
        match self.up.instance_names.get(usize::from(place.shard - 1)) {
            Some(name) => name.clone() + &place.suffix(),
            None => format!("instance-{}{}", place.shard, place.suffix()),
        }
    }

    fn replica_of(&self, place: Place) -> Option<String> {
        (place.replica > 0).then(|| self.name(place.founder()))
    }

    fn replacement(&self, place: Place) -> Algorithm {
        self.up.replacement[usize::from(place.shard - 1) % self.up.replacement.len()]
    }

    /// Starts the coordinator in this process.
    pub fn host_coordinator(&self) -> Result<(Child, oneshot::Receiver<Bound>), Failure> {
        /// Its lock, its log's segments, and the files that it is writing and syncing.
        const DESCRIPTORS_OF_AN_INSTANCE: usize = 12;
        let mut settings = self.config.clone();
        let copies = self.places(0..=self.up.replicas).count();
        settings.other_descriptors = DESCRIPTORS_OF_AN_INSTANCE * copies;
        let usual = |option, address| (!self.matches.contains_id(option)).then_some(address);
        let config = &mut settings.config;
        config.resp_listen = config.resp_listen.or(usual("resp_listen", RESP_ADDRESS));
        config.http_listen = config.http_listen.or(usual("http_listen", HTTP_ADDRESS));
        let options = CoordinatorOptions::from_arg_matches(self.matches)?;
        let (task, bound) = Task::coordinator(options, settings)?;
        Ok((Child::of_task("coordinator", task), bound))
    }

    /// Starts an instance in this process.
    pub fn host_instance(&self, place: Place, beside: &Bound, coordinator: &Target) -> Child {
        let name = self.name(place);
        let mount = self.config.data_dir.join(&name);
        let mut settings = (self.up.store).settings(name.clone(), mount, coordinator.clone());
        settings.algorithm = Some(self.replacement(place));
        (settings.replica_of, settings.config.shared_memory) =
            (self.replica_of(place), self.region(place));
        Child::of_task(&name, Task::instance(settings, beside))
    }

    /// Defaults come first, so that the user's flags override them.
    fn arguments(&self, command: &str, own: Vec<OsString>) -> Vec<OsString> {
        let defaults = vec![command.into(), flag("log-level", "warn")];
        [defaults, inherited::<Logging>(self.matches), own].concat()
    }

    pub fn start_coordinator(&self) -> Result<Child, Failure> {
        let mut own = vec![
            flag("resp-listen", RESP_ADDRESS.to_string()),
            flag("http-listen", HTTP_ADDRESS.to_string()),
            "--resolved".into(),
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
    pub fn targets(&self, address: SocketAddr) -> Result<Vec<Target>, Failure> {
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

    pub fn start_instance(&self, place: Place, coordinator: &Target) -> Result<Child, Failure> {
        let (up, name) = (&self.up, self.name(place));
        let mut own = inherited::<StoreOptions>(self.matches);
        own.extend(
            self.replica_of(place)
                .map(|founder| flag("replica-of", founder)),
        );
        own.extend([
            flag("name", &name),
            flag("mount", self.config.data_dir.join(&name)),
            flag("coordinator", coordinator.addresses.join(",")),
            flag("replacement", self.replacement(place).to_string()),
        ]);
        own.extend(self.region(place).map(|name| flag("shared-memory", name)));
        own.extend(up.trust.tls_ca.iter().map(|path| flag("tls-ca", path)));
        let server_name = (coordinator.tls.as_ref()).and_then(|tls| tls.server_name.as_ref());
        own.extend(server_name.map(|name| flag("tls-server-name", name)));
        own.extend((self.reloadable("instance-token-file")).map(|file| flag("token-file", file)));
        let tokens = exposed([("REDISTINTO_TOKEN", &self.config.access.instance_token)]);
        Child::start(&name, self.arguments("instance", own), &tokens)
    }

    fn region(&self, place: Place) -> Option<String> {
        let name = self.up.store.shared_memory.clone().filter(is_on)?;
        Some(match self.up.instances {
            1 => name + &place.suffix(),
            _ => format!("{name}-{}{}", place.shard, place.suffix()),
        })
    }

    pub fn places(&self, replicas: RangeInclusive<u8>) -> impl Iterator<Item = Place> {
        let copies = move |shard| (replicas.clone()).map(move |replica| Place { shard, replica });
        (1..=self.up.instances).flat_map(copies)
    }

    pub fn describe(&self, listening: &Listening, loaded: u64) -> String {
        let config = &self.config;
        let mut text = format!(
            "A coordinator and {} of {} × {} are up, with their data in {}.\n{}",
            count(self.up.instances.into(), "instance"),
            count(config.entries, "entry"),
            count(config.entry_size, "byte"),
            config.data_dir.display(),
            listening.describe(),
        );
        text += &describe_sizes(config, self.matches);
        if self.up.in_process {
            text += "They all run in this process.\n";
        }
        if self.up.replicas > 0 {
            text += &format!(
                "Each instance has {}.\n",
                count(self.up.replicas.into(), "replica")
            );
        }
        let regions = self
            .places(0..=self.up.replicas)
            .filter_map(|place| self.region(place));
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
