//! A coordinator and its instances, each of which can be killed, frozen and started again.

use std::{
    collections::BTreeMap,
    fs, mem,
    net::{Ipv4Addr, SocketAddr},
    process::Command,
    sync::atomic::{AtomicU8, Ordering},
};

use redistinto_client::Client;
use serde_json::Value;

use super::{Etcd, Finished, Machine, Process, Sandbox, in_process, wait_for, wait_until};

/// The coordinator's data is in `data`, and each instance's mount point has the instance's name.
pub struct Cluster {
    pub grpc: SocketAddr,
    pub resp: SocketAddr,
    pub http: SocketAddr,
    pub coordinator: Process,
    pub standbys: Vec<Standby>,
    options: String,
    instances: BTreeMap<String, (Process, String)>,
    /// Whether the first instances run inside [`Self::coordinator`].
    in_process: bool,
    /// Last, so that it outlives the processes that log to it.
    pub sandbox: Sandbox,
}

/// A further coordinator of a cluster that has `--etcd`.
pub struct Standby {
    pub process: Process,
    /// gRPC, RESP and HTTP.
    pub addresses: [SocketAddr; 3],
}

impl Cluster {
    /// Starts a coordinator with these options, and instances `a`, `b`, … with theirs.
    pub fn start(coordinator: &str, instances: &[&str]) -> Self {
        Self::start_in(Sandbox::new(), coordinator, instances)
    }

    /// As [`Self::start`], among files that are there already. If there is a `client.toml`, client
    /// commands take their options from it, which is how to give them a token or TLS.
    pub fn start_in(sandbox: Sandbox, options: &str, instances: &[&str]) -> Self {
        let any = SocketAddr::from((own_loopback(), 0));
        let together = in_process::start(&sandbox, any, options, instances);
        let in_process = together.is_some();
        let (coordinator, [grpc, resp, http]) =
            together.unwrap_or_else(|| start_coordinator(&sandbox, [any; 3], options));
        let mut cluster = Self {
            grpc,
            resp,
            http,
            coordinator,
            standbys: Vec::new(),
            options: options.into(),
            instances: BTreeMap::new(),
            in_process,
            sandbox,
        };
        for (name, options) in ('a'..).zip(instances).filter(|_| !in_process) {
            cluster.spawn_instance(&name.to_string(), options);
        }
        cluster.wait_for_instances();
        cluster
    }

    /// Starts a leader, a standby and instances that know of both.
    pub fn start_with_standby(etcd: &Etcd, options: &str, instances: &[&str]) -> Self {
        Self::start_with_standby_in(Sandbox::new(), etcd, options, instances)
    }

    pub fn start_with_standby_in(
        sandbox: Sandbox,
        etcd: &Etcd,
        options: &str,
        instances: &[&str],
    ) -> Self {
        let mut cluster = Self::start_in(sandbox, &format!("--etcd {} {options}", etcd.url), &[]);
        let any = [SocketAddr::new(cluster.grpc.ip(), 0); 3];
        let (process, addresses) = start_coordinator(&cluster.sandbox, any, &cluster.options);
        cluster.standbys.push(Standby { process, addresses });
        for (name, options) in ('a'..).zip(instances) {
            cluster.spawn_instance(&name.to_string(), options);
        }
        cluster.wait_for_instances();
        cluster
    }

    /// What `--coordinator` takes to reach whichever leads.
    pub fn addresses(&self) -> String {
        let standbys = self.standbys.iter().map(|standby| standby.addresses[0]);
        let all = standbys.chain([self.grpc]).map(|a| a.to_string());
        all.collect::<Vec<_>>().join(",")
    }

    /// Waits for a leader, and makes it [`Self::coordinator`].
    pub fn follow_leader(&mut self) {
        let leads = |address: SocketAddr| {
            let asked = self.run(&format!("admin instances --coordinator {address}"));
            asked.code == Some(0)
        };
        let standby = wait_for("a leader", || {
            let standby = self.standbys.iter().position(|s| leads(s.addresses[0]));
            (standby.is_some() || leads(self.grpc)).then_some(standby)
        });
        if let Some(standby) = standby.map(|index| &mut self.standbys[index]) {
            mem::swap(&mut self.coordinator, &mut standby.process);
            [self.grpc, self.resp, self.http] =
                mem::replace(&mut standby.addresses, [self.grpc, self.resp, self.http]);
        }
    }

    /// Starts an instance without waiting for it, in place of any with that name.
    pub fn spawn_instance(&mut self, name: &str, options: &str) -> &mut Process {
        self.instances.remove(name);
        let mut command = self.sandbox.command(&format!(
            "instance --supervised --name {name} --mount {name} {options}"
        ));
        command.env("REDISTINTO_COORDINATOR", self.addresses());
        Machine::host(name, &self.sandbox, &mut command);
        let process = self.sandbox.start(&mut command);
        self.instances
            .insert(name.into(), (process, options.into()));
        self.instance(name)
    }

    pub fn instance(&mut self, name: &str) -> &mut Process {
        let found = self.instances.get_mut(name);
        &mut found.expect(in_process::APART).0
    }

    /// Kills an instance if it still runs, and waits until it is up again.
    pub fn restart_instance(&mut self, name: &str) {
        self.instance(name).kill();
        self.wait_for_state(name, "down");
        let options = self.instances[name].1.clone();
        self.spawn_instance(name, &options);
        self.wait_for_state(name, "up");
    }

    /// Kills the coordinator if it still runs, starts it on the same ports, and waits for it and
    /// for every instance that runs.
    pub fn restart_coordinator(&mut self) {
        self.respawn_coordinator();
        self.wait_for_instances();
    }

    /// Gives the coordinator other options from its next start.
    pub fn set_options(&mut self, options: &str) {
        self.options = options.into();
    }

    /// As [`Self::restart_coordinator`], waiting only until it listens.
    pub fn respawn_coordinator(&mut self) {
        assert!(!self.in_process, "{}", in_process::APART);
        self.coordinator.kill();
        let addresses = [self.grpc, self.resp, self.http];
        self.coordinator = start_coordinator(&self.sandbox, addresses, &self.options).0;
    }

    pub fn wait_for_instances(&mut self) {
        wait_until("the coordinator", || {
            self.run("admin instances").code == Some(0)
        });
        let names: Vec<_> = self.instances.keys().cloned().collect();
        for name in names {
            wait_until(&format!("instance {name}"), || {
                !self.instance(&name).is_running() || self.has_state(&name, "up")
            });
        }
    }

    /// Waits until the coordinator sees an instance as `up`, `down` or `stuck`.
    pub fn wait_for_state(&self, name: &str, state: &str) {
        wait_until(&format!("{name} to be {state}"), || {
            self.has_state(name, state)
        });
    }

    fn has_state(&self, name: &str, state: &str) -> bool {
        let list = self.run("admin instances --json").json();
        let mut instances = list["instances"].as_array().into_iter().flatten();
        instances.any(|instance| instance["name"] == name && instance["state"] == state)
    }

    /// Waits until the newest script of this name has this state, and gives all about it.
    pub fn wait_for_script(&self, name: &str, state: &str) -> Value {
        wait_for(&format!("{name} to be {state}"), || {
            let script = self
                .scripts()
                .into_iter()
                .rfind(|script| script["name"] == name);
            script.filter(|script| script["state"] == state)
        })
    }

    pub fn scripts(&self) -> Vec<Value> {
        self.json("admin scripts")["scripts"]
            .as_array()
            .unwrap()
            .clone()
    }

    /// The first `count` lines of the log that `--operations-log operations.log` asks for.
    pub fn operations(&self, count: usize) -> Vec<Value> {
        wait_for("the operations log", || {
            let log = fs::read_to_string(self.sandbox.path("operations.log")).ok()?;
            let lines = log
                .lines()
                .take(count)
                .map(|line| serde_json::from_str(line).unwrap());
            (log.matches('\n').count() >= count).then(|| lines.collect())
        })
    }

    /// A client command aimed at this cluster, for a test that has more to add.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.sandbox.command(arguments);
        command.env("REDISTINTO_COORDINATOR", self.addresses());
        if self.sandbox.path("client.toml").exists() {
            command.env("REDISTINTO_CONFIG", "client.toml");
        }
        command
    }

    /// Starts a client command, and leaves it running.
    pub fn spawn(&self, arguments: &str) -> Process {
        self.sandbox.start(&mut self.command(arguments))
    }

    /// Runs a client command to its end.
    pub fn run(&self, arguments: &str) -> Finished {
        self.spawn(arguments).finish()
    }

    /// The standard output of a client command that must succeed.
    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        self.run(arguments).ok()
    }

    /// The same under `--json`.
    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        self.run(&format!("--json {arguments}")).exited(0).json()
    }

    /// Runs a script from standard input.
    pub fn script(&self, source: impl AsRef<[u8]>) -> Finished {
        self.spawn("run -").send(source).finish()
    }

    pub async fn client(&self) -> Client {
        Client::connect(&self.addresses()).await.unwrap()
    }
}

fn start_coordinator(
    sandbox: &Sandbox,
    [grpc, resp, http]: [SocketAddr; 3],
    options: &str,
) -> (Process, [SocketAddr; 3]) {
    let mut command = sandbox.command(&format!(
        "coordinator --supervised --json --data-dir data \
         --listen {grpc} --resp-listen {resp} --http-listen {http} {options}"
    ));
    Machine::host("coordinator", sandbox, &mut command);
    listening(sandbox.start(&mut command))
}

/// Waits for a server to say where it listens: for gRPC, RESP and HTTP.
pub(super) fn listening(mut process: Process) -> (Process, [SocketAddr; 3]) {
    let report = process.first_report();
    let address = |port| report[port].as_str().expect("an address").parse().unwrap();
    (process, ["grpc", "resp", "http"].map(address))
}

/// An address of this cluster's own, so that no other test takes its ports while it restarts.
pub fn own_loopback() -> Ipv4Addr {
    static CLUSTERS: AtomicU8 = AtomicU8::new(0);
    if !cfg!(target_os = "linux") {
        return Ipv4Addr::LOCALHOST;
    }
    let [.., high, low] = std::process::id().to_be_bytes();
    let number = CLUSTERS.fetch_add(1, Ordering::Relaxed) % 250;
    Ipv4Addr::new(127, high, low, number + 2)
}
