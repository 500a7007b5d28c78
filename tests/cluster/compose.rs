//! The Compose cluster, on a base image that is made from this machine's own files.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    process::Command,
};

use crate::harness::{Finished, Sandbox, missing, require, wait_until};

const BINARY: &str = env!("CARGO_BIN_EXE_redistinto");
const PREBUILT: &str = "target/release/redistinto";
/// What the Dockerfile and the health checks expect of a base.
const TOOLS: [&str; 5] = [
    "/bin/sh",
    "/bin/cp",
    "/bin/mkdir",
    "/bin/chown",
    "/bin/grep",
];

const SERVICES: [&str; 6] = [
    "instance-1",
    "instance-2",
    "instance-3",
    "coordinator",
    "standby",
    "etcd",
];

const REPLICAS: [&str; 3] = ["replica-1", "replica-2", "replica-3"];

/// A Compose project, whose containers, volumes and images go when it is dropped.
struct Project {
    name: String,
    tool: String,
    variables: Vec<(&'static str, &'static str)>,
    sandbox: Sandbox,
}

impl Project {
    /// `flags` go with every Compose command.
    fn create(name: &str, flags: &str) -> Option<Self> {
        if !require("docker") || !require("etcd") {
            return None;
        }
        let works = |command: &str| {
            let mut words = command.split(' ');
            let output = Command::new(words.next().unwrap()).args(words).output();
            output.is_ok_and(|output| output.status.success())
        };
        let mut tools = ["docker compose", "docker-compose"].into_iter();
        let tool = tools.find(|tool| works(&format!("{tool} version")));
        let Some(tool) = tool.filter(|_| cfg!(target_os = "linux") && works("docker info")) else {
            missing("Docker with Compose");
            return None;
        };
        let project = Self {
            name: format!("redistinto-test-{name}-{}", std::process::id()),
            tool: format!("{tool} {flags}"),
            variables: Vec::new(),
            sandbox: Sandbox::new(),
        };
        project.make_base();
        project.sandbox.import("Dockerfile");
        project.sandbox.import("docker-compose.yml");
        project.sandbox.import("standbys.env");
        project.sandbox.import("replicas.env");
        // The name of a container that is away must not be looked up outside the project.
        // No store fits in this much shared memory.
        let services = SERVICES.iter().chain(&REPLICAS);
        let services = services.map(|service| {
            format!(
                "  {service}: {{dns: 127.0.0.1, shm_size: 8k}}
"
            )
        });
        let overrides = format!(
            "services:
{}",
            String::from_iter(services)
        );
        project
            .sandbox
            .write("docker-compose.override.yml", overrides);
        // With nothing in the context that changes, the services share one build.
        let ignored = format!("*\n{}", include_str!("../../.dockerignore"));
        project.sandbox.write(".dockerignore", ignored);
        project.sandbox.write(PREBUILT, "");
        fs::copy(BINARY, project.sandbox.path(PREBUILT)).unwrap();
        Some(project)
    }

    fn make_base(&self) {
        let etcd = self.run("sh -c 'command -v etcd'").ok();
        let programs = format!("{} {}", TOOLS.join(" "), etcd.trim());
        // It fails for a static program, and lists the others' libraries all the same.
        let linked = self.run(&format!("ldd {programs} '{BINARY}'")).stdout;
        let libraries = linked.lines().filter(|line| line.starts_with('\t'));
        let libraries = libraries
            .flat_map(str::split_whitespace)
            .filter(|word| word.starts_with('/'));
        let libraries = Vec::from_iter(BTreeSet::from_iter(libraries)).join(" ");
        self.run(&format!(
            "tar --dereference -cf base.tar {programs} {libraries}"
        ))
        .ok();
        // Every image that is built on it inherits the label, by which they are all removed.
        let name = &self.name;
        let changes = format!("-c 'ENV PATH=/usr/local/bin:/usr/bin:/bin' -c 'LABEL test={name}'");
        self.run(&format!("docker import {changes} base.tar {name}-base"))
            .ok();
    }

    fn run(&self, command: &str) -> Finished {
        let (program, arguments) = command.split_once(' ').unwrap();
        let base = format!("{}-base", self.name);
        let mut command = self.sandbox.program(program, arguments);
        command.envs([
            ("BUILD_IMAGE", &*base),
            ("RUNTIME_IMAGE", &base),
            ("ETCD_IMAGE", &base),
            ("PREBUILT", PREBUILT),
        ]);
        for port in ["GRPC_PORT", "RESP_PORT", "HTTP_PORT"] {
            command.env(port, "").env(format!("STANDBY_{port}"), "");
        }
        command.envs([("ENTRIES", "16"), ("ENTRY_SIZE", "10")]);
        command.envs(self.variables.clone());
        self.sandbox.start(&mut command).finish()
    }

    fn compose(&self, arguments: &str) -> Finished {
        self.run(&format!(
            "{} --project-name {} {arguments}",
            self.tool, self.name
        ))
    }

    /// Brings it up, and gives the flag that reaches it from this machine.
    fn up(&self) -> String {
        self.compose("up --detach").ok();
        let containers = self.compose("ps -q").ok();
        let inspect = format!(
            "docker inspect -f '{{{{.State.Health.Status}}}} {{{{.Config.User}}}}' {containers}"
        );
        wait_until("four healthy containers", || {
            self.run(&inspect).ok() == "healthy 10001:10001\n".repeat(4)
        });
        let address = self.compose("port coordinator 7380").ok();
        assert!(address.starts_with("127.0.0.1:"), "{address}");
        format!("--coordinator {address}")
    }
}

/// A project's containers.
struct Containers<'a> {
    project: &'a Project,
    ids: BTreeMap<&'static str, String>,
}

impl<'a> Containers<'a> {
    fn start(project: &'a Project) -> Self {
        project.compose("up --detach").ok();
        let id = |service| {
            let project_label = format!("label=com.docker.compose.project={}", project.name);
            let service_label = format!("label=com.docker.compose.service={service}");
            let found = project.run(&format!(
                "docker ps -aq -f {project_label} -f {service_label}"
            ));
            (service, found.ok().trim().into())
        };
        Self {
            project,
            ids: SERVICES.map(id).into(),
        }
    }

    fn docker(&self, verb: &str, service: &str) {
        self.project
            .run(&format!("docker {verb} {}", self.ids[service]))
            .ok();
    }

    fn cut_off(&self, service: &str) {
        self.docker(
            &format!("network disconnect {}_default", self.project.name),
            service,
        );
    }

    fn reconnect(&self, service: &str) {
        let network = format!("{}_default", self.project.name);
        self.docker(
            &format!("network connect --alias {service} {network}"),
            service,
        );
    }

    /// Runs a client command in a container, where an instance's knows both coordinators.
    fn run_in(&self, service: &str, arguments: &str) -> Finished {
        self.project.run(&format!(
            "docker exec {} redistinto {arguments}",
            self.ids[service]
        ))
    }

    fn run(&self, arguments: &str) -> Finished {
        self.run_in("instance-3", arguments)
    }

    fn leads(&self, service: &str) -> bool {
        self.run_in(service, "admin instances").code == Some(0)
    }

    fn wait_for_instances(&self, up: usize) {
        wait_until(&format!("{up} instances to be up"), || {
            let list = self.run("admin instances --json");
            let is_up = |index: &usize| list.json()["instances"][*index]["state"] == "up";
            list.code == Some(0) && (0..3).filter(is_up).count() == up
        });
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.compose("logs --no-color --tail 15").stdout);
        }
        self.compose("down --volumes --timeout 1");
        self.run(&format!(
            "docker image prune --all --force --filter label=test={}",
            self.name
        ));
    }
}

#[test]
fn the_compose_cluster_runs_a_script_compacts_and_keeps_its_data() {
    let Some(mut project) = Project::create("alone", "") else {
        return;
    };
    let sandbox = &project.sandbox;
    let at = project.up();
    sandbox.import("examples/restaurant.esi");
    sandbox
        .run(&format!("run examples/restaurant.esi {at}"))
        .ok();
    sandbox.run(&format!("admin compact {at}")).ok();
    let map = sandbox
        .run(&format!("admin map --json {at}"))
        .exited(0)
        .json();
    for (index, policy) in ["circular", "lru", "bsu"].into_iter().enumerate() {
        let instance = &map["instances"][index];
        assert_eq!(instance["replacement"], policy);
        assert_eq!([&instance["compactions"], &instance["free_runs"]], [1, 1]);
    }

    let cramped = "instance --name cramped --mount /data/cramped --shared-memory cramped";
    project
        .compose(&format!("exec -T instance-1 redistinto {cramped}"))
        .failed(1, &["no_space", "--shm-size"]);
    wait_until("it to be forgotten", || {
        sandbox.run(&format!("admin forget cramped {at}")).code == Some(0)
    });

    sandbox.run(&format!("set last-order flan {at}")).ok();
    project.compose("down").ok();

    project.variables = vec![
        ("REDISTINTO_CLIENT_TOKEN", "for-clients"),
        ("REDISTINTO_OPERATOR_TOKEN", "for-operators"),
        ("REDISTINTO_INSTANCE_TOKEN", "for-instances"),
    ];
    let (get, sandbox) = (format!("get last-order {}", project.up()), &project.sandbox);
    sandbox.run(&get).failed(1, &["unauthorized"]);
    sandbox.write("token", "for-clients");
    assert_eq!(
        sandbox.run(&format!("{get} --token-file token")).ok(),
        "flan"
    );
}

#[test]
fn standbys_come_through_partitions_and_a_rolling_restart() {
    let Some(project) = Project::create("standbys", "--env-file standbys.env") else {
        return;
    };
    let cluster = Containers::start(&project);
    cluster.wait_for_instances(3);
    // The rotation gives k0, k3 and k6 to instance-1.
    for n in 0..7 {
        cluster.run(&format!("set k{n} old")).ok();
    }
    let assert_values = || {
        let values = [0, 1, 2, 3].map(|n| cluster.run(&format!("get k{n}")).ok());
        assert_eq!(values, ["old", "old", "old", "new"]);
        cluster.run("get k6").failed(1, &["key_not_found"]);
    };

    cluster.cut_off("instance-1");
    cluster.wait_for_instances(2);
    cluster.run("get k0").failed(1, &["key_inaccessible"]);
    cluster.run("set k3 new").ok();
    cluster.run("del k6").ok();

    let mut coordinators = ["coordinator", "standby"];
    coordinators.sort_by_key(|service| !cluster.leads(service));
    let [deposed, successor] = coordinators;
    cluster.cut_off(deposed);
    wait_until("the standby to lead", || cluster.leads(successor));
    cluster
        .run_in(deposed, "set k1 usurped")
        .failed(3, &["standing by"]);
    cluster.reconnect(deposed);
    cluster.reconnect("instance-1");
    cluster.wait_for_instances(3);
    assert_values();

    for service in SERVICES {
        cluster.docker("stop", service);
        // A restart of etcd may or may not outlast the lease. This one always does, so that the
        // leader cannot step down later, among the reads.
        if service == "etcd" {
            wait_until("the lease to run out", || {
                !coordinators.iter().any(|service| cluster.leads(service))
            });
        }
        cluster.docker("start", service);
        cluster.wait_for_instances(3);
    }
    assert_values();
}

#[test]
fn replicas_hide_a_killed_primary() {
    let Some(project) = Project::create("replicas", "--env-file replicas.env") else {
        return;
    };
    let cluster = Containers::start(&project);
    let wait_for_all = || {
        wait_until("six copies in sync", || {
            let list = cluster.run("admin instances --json");
            let is_in_sync = |index: usize| {
                let instance = &list.json()["instances"][index];
                instance["in_sync"] == true && instance["state"] == "up"
            };
            list.code == Some(0) && (0..6).all(is_in_sync)
        });
    };
    wait_for_all();
    cluster.run("set k old").ok();
    cluster.docker("kill", "instance-1");
    assert_eq!(cluster.run("get k").ok(), "old");
    cluster.run("set k new").ok();

    cluster.docker("start", "instance-1");
    wait_for_all();
    cluster.run("admin promote instance-1").ok();
    assert_eq!(cluster.run("get k").ok(), "new");
    let first = &cluster.run("admin instances --json").json()["instances"][0];
    assert_eq!([&first["role"], &first["persistence"]], ["primary", "log"]);
}
