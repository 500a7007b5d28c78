//! The Compose cluster, on a base image that is made from this machine's own files.

use std::{collections::BTreeSet, fs, process::Command};

use crate::harness::{Finished, Sandbox, missing, require, wait_until};

const BINARY: &str = env!("CARGO_BIN_EXE_redistinto");
/// What the Dockerfile and the health checks expect of a base.
const TOOLS: [&str; 5] = [
    "/bin/sh",
    "/bin/cp",
    "/bin/mkdir",
    "/bin/chown",
    "/bin/grep",
];

/// A Compose project, whose containers, volumes and images go when it is dropped.
struct Project {
    name: String,
    tool: &'static str,
    sandbox: Sandbox,
}

impl Project {
    fn create() -> Option<Self> {
        if !require("docker") {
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
            name: format!("redistinto-test-{}", std::process::id()),
            tool,
            sandbox: Sandbox::new(),
        };
        project.make_base();
        project.sandbox.import("Dockerfile");
        project.sandbox.import("docker-compose.yml");
        // With nothing in the context that changes, the four services share one build.
        project.sandbox.write(".dockerignore", "*\n!prebuilt\n");
        fs::copy(BINARY, project.sandbox.path("prebuilt")).unwrap();
        Some(project)
    }

    fn make_base(&self) {
        let programs = TOOLS.join(" ");
        let linked = self.run(&format!("ldd {programs} '{BINARY}'")).ok();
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
        let changes = format!("-c 'ENV PATH=/usr/local/bin:/bin' -c 'LABEL test={name}'");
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
            ("PREBUILT", "prebuilt"),
        ]);
        command.envs([("GRPC_PORT", ""), ("RESP_PORT", ""), ("HTTP_PORT", "")]);
        command.envs([("ENTRIES", "16"), ("ENTRY_SIZE", "10")]);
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

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.compose("logs --no-color").stdout);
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
    let Some(project) = Project::create() else {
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

    sandbox.run(&format!("set last-order flan {at}")).ok();
    project.compose("down").ok();
    assert_eq!(
        sandbox
            .run(&format!("get last-order {}", project.up()))
            .ok(),
        "flan"
    );
}
