//! The manifests' own command lines and probes, with processes in the place of pods. No Kubernetes
//! runs here, so scheduling, volumes, DNS and evictions are checked only against the schema.

use std::process::Command;

use serde_json::Value;

use super::{get, read};
use crate::harness::{Process, Relocation, Sandbox, missing, require, wait_until};

const TO_JSON: &str =
    "-c 'import json, sys, yaml; print(json.dumps(list(yaml.safe_load_all(sys.stdin))))'";

/// What a kubelet knows of a pod.
struct Pod<'a> {
    name: String,
    spec: Value,
    node: &'a Node,
}

struct Node {
    relocation: Relocation,
    sandbox: Sandbox,
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

impl Node {
    /// The pods of a manifest's StatefulSet. `None` if the test must return.
    fn apply(&self, manifest: &str) -> Option<Vec<Pod<'_>>> {
        let mut python = self.sandbox.program("python3", TO_JSON);
        let parsed = self.sandbox.start(&mut python).send(manifest).finish();
        if parsed.stderr.contains("ModuleNotFoundError") {
            missing("PyYAML");
            return None;
        }
        let objects = parsed.json();
        let set = items(&objects).find(|it| it["kind"] == "StatefulSet");
        let (set, name) = set
            .map(|it| (&it["spec"], &it["metadata"]["name"]))
            .unwrap();
        let pod = |ordinal| Pod {
            name: format!("{}-{ordinal}", text(name)),
            spec: set["template"]["spec"].clone(),
            node: self,
        };
        Some((0..set["replicas"].as_u64().unwrap()).map(pod).collect())
    }
}

impl Pod<'_> {
    fn container(&self) -> &Value {
        &self.spec["containers"][0]
    }

    /// Each volume is a folder under the pod's name, and the coordinator's service is loopback.
    fn relocate(&self, word: &str) -> String {
        let word = word.replace("redistinto-coordinator:", "127.0.0.1:");
        let mounts = items(&self.container()["volumeMounts"]).map(|it| text(&it["mountPath"]));
        mounts.fold(self.node.relocation.apply(&word), |word, mount| {
            word.replace(&format!("{mount}/"), &format!("{}{mount}/", self.name))
        })
    }

    fn command(&self, words: &Value) -> Command {
        let mut words = items(words).map(|word| self.relocate(text(word)));
        let mut command = self.node.sandbox.program(&words.next().unwrap(), "");
        command.args(words).env("PATH", Relocation::path());
        for variable in items(&self.container()["env"]) {
            let value = match variable["valueFrom"]["fieldRef"]["fieldPath"].as_str() {
                Some("metadata.name") => self.name.clone(),
                _ => self.relocate(text(&variable["value"])),
            };
            command.env(text(&variable["name"]), value);
        }
        command
    }

    fn start(&self) -> Process {
        let wanted = &self.spec["volumes"][0]["secret"]["items"];
        for key in ["client", "operator", "instance"] {
            if wanted.is_null() || items(wanted).any(|item| item["key"] == key) {
                let file = self.relocate(&format!("/tokens/{key}"));
                self.node.sandbox.write(&file, format!("{key}-secret"));
            }
        }
        let mut command = self.command(&self.container()["command"]);
        self.node.sandbox.start(&mut command)
    }

    fn passes(&self, probe: &str) -> bool {
        let probe = &self.container()[probe];
        let Some(request) = probe.get("httpGet") else {
            let mut command = self.command(&probe["exec"]["command"]);
            return self.node.sandbox.start(&mut command).finish().code == Some(0);
        };
        let port = items(&self.container()["ports"]).find(|it| it["name"] == request["port"]);
        let (port, path) = (&port.unwrap()["containerPort"], text(&request["path"]));
        let url = self.relocate(&format!("http://127.0.0.1:{port}{path}"));
        get(&url).is_some_and(|(status, _)| status == 200)
    }

    fn wait_for_readiness(&self, ready: bool) {
        wait_until(&self.name, || self.passes("readinessProbe") == ready);
    }

    /// As `kubectl exec`.
    fn exec(&self, line: &str) -> String {
        let mut command = self.command(&Vec::from_iter(line.split(' ')).into());
        command.env("REDISTINTO_COORDINATOR", self.relocate("127.0.0.1:7380"));
        self.node.sandbox.start(&mut command).finish().ok()
    }
}

#[test]
fn the_manifests_match_the_schema() {
    if require("kubernetes-validate") {
        let sandbox = Sandbox::new();
        sandbox.import("deploy/kubernetes");
        let arguments = "--strict deploy/kubernetes/coordinator.yaml deploy/kubernetes/shard.yaml";
        let mut validate = sandbox.program("kubernetes-validate", arguments);
        let report = sandbox.start(&mut validate).finish().ok();
        assert_eq!(report.matches(" passed ").count(), 6, "{report}");
    }
}

#[test]
fn the_manifests_name_this_release() {
    let image = concat!("image: redistinto:", env!("CARGO_PKG_VERSION"), "\n");
    assert!(read("kubernetes/coordinator.yaml").contains(image));
    assert!(read("kubernetes/shard.yaml").contains(image));
}

#[test]
fn the_pods_become_ready_and_survive_a_rolling_restart() {
    if !require("python3") {
        return;
    }
    let node = Node {
        relocation: Relocation::new(),
        sandbox: Sandbox::new(),
    };
    let Some(coordinators) = node.apply(&read("kubernetes/coordinator.yaml")) else {
        return;
    };
    let coordinator = &coordinators[0];
    let _coordinator = coordinator.start();
    wait_until("the coordinator", || coordinator.passes("livenessProbe"));
    assert!(!coordinator.passes("readinessProbe"));

    // Pods start in any order, so the founders come last here.
    let shard = read("kubernetes/shard.yaml");
    let shards = [&shard, &shard.replace("shard-a", "shard-b")].map(|it| node.apply(it).unwrap());
    let pods = Vec::from_iter(shards.iter().flatten().rev());
    assert!(!pods[0].passes("readinessProbe"));
    let mut processes = Vec::from_iter(pods.iter().map(|pod| pod.start()));
    pods.iter().for_each(|pod| pod.wait_for_readiness(true));
    coordinator.wait_for_readiness(true);

    for (pod, process) in pods.iter().zip(&mut processes) {
        process.stop().exited(0);
        pod.wait_for_readiness(false);
        coordinator.exec(&format!("redistinto set {0} {0}", pod.name));
        *process = pod.start();
        pod.wait_for_readiness(true);
    }

    processes.iter_mut().for_each(Process::kill);
    coordinator.wait_for_readiness(false);
    let _restarted = Vec::from_iter(pods.iter().map(|pod| pod.start()));
    pods.iter().for_each(|pod| pod.wait_for_readiness(true));
    for Pod { name, .. } in pods {
        assert_eq!(&coordinator.exec(&format!("redistinto get {name}")), name);
    }
}
