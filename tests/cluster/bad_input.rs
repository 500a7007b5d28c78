//! Bad input gets a clear error and the right exit code, and loses nothing.

use std::net::TcpListener;

use serde_json::json;

use crate::harness::{Cluster, Sandbox};

#[test]
fn a_refused_write_changes_nothing() {
    let cluster = Cluster::start("--entries 2 --entry-size 4 --max-value-size 20", &[""]);
    cluster.ok("set k kept");
    let long = "x".repeat(41);
    cluster
        .run(&format!("set {long} v"))
        .failed(1, &["key_too_long", "--max-key-length"]);
    cluster.run("set k 123456789").failed(1, &["no_space"]);
    cluster
        .run(&format!("set k {long}"))
        .failed(1, &["value_too_large", "--max-value-size"]);
    cluster.run("set k").failed(2, &["VALUE is missing"]);
    cluster.run("set k v --ttl 0").failed(2, &["--ttl"]);
    assert_eq!(cluster.ok("get k"), "kept");
}

#[test]
fn a_cluster_without_instances_says_so() {
    let cluster = Cluster::start("", &[]);
    cluster.run("set k v").failed(1, &["no_instances"]);
    cluster.run("admin kill 7").failed(1, &["no_such_script"]);
    assert_eq!(cluster.json("admin map"), json!({"instances": []}));
}

#[test]
fn a_taken_port_is_named() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    for command in ["coordinator", "up"] {
        let ports =
            format!("--listen 127.0.0.1:0 --http-listen 127.0.0.1:0 --resp-listen {address}");
        Sandbox::new()
            .run(&format!("{command} {ports}"))
            .failed(1, &["busy", &address]);
    }
}

#[test]
fn a_second_instance_cannot_take_a_name_or_a_mount_point() {
    let cluster = Cluster::start("", &[""]);
    cluster.ok("set k kept");
    cluster
        .run("instance --name a --mount other")
        .failed(1, &["busy", "name"]);
    cluster
        .run("instance --name other --mount a")
        .failed(1, &["busy", "mount"]);
    assert_eq!(cluster.ok("get k"), "kept");
}

#[test]
fn an_unwritable_mount_point_is_named() {
    let cluster = Cluster::start("", &[]);
    cluster.sandbox.write("file", "not a folder");
    cluster
        .run("instance --name a --mount file/a")
        .failed(1, &["disk_error", "file/a"]);
}

#[test]
fn impossible_options_are_usage_errors() {
    let sandbox = Sandbox::new();
    for (command, phrase) in [
        ("coordinator --entries 0", "--entries"),
        ("up --entries 0", "--entries"),
        ("up --instances 0", "--instances"),
        ("coordinator --entries -1", "--entries"),
        ("coordinator --entry-size 0 --capacity 1MiB", "--entry-size"),
        ("coordinator --capacity 1", "--capacity"),
        ("coordinator --alpha 101", "--alpha"),
        ("coordinator --scheduler lifo", "sjf-preemptive"),
        ("coordinator --listen :73800", "host:port"),
        ("instance --name a", "--mount"),
        ("get k --coordinator no:where", "host:port"),
        ("get k --token-file absent", "does not exist"),
        ("admin", "Usage"),
    ] {
        sandbox.run(command).failed(2, &[phrase]);
        let error = &sandbox.run(&format!("{command} --json")).exited(2).json()["error"];
        assert_eq!(error["code"], "syntax", "{command}");
    }
    assert!(!sandbox.path("redistinto-data").exists());
}

#[test]
fn an_unreachable_coordinator_is_exit_code_3() {
    let mut cluster = Cluster::start("", &[]);
    cluster.coordinator.stop().ok();
    cluster.sandbox.write("a.esi", "GET k");
    for command in [
        "get k",
        "set k v",
        "del k",
        "scan",
        "run a.esi",
        "shell",
        "admin map",
    ] {
        cluster
            .run(command)
            .failed(3, &["unreachable", &cluster.grpc.to_string()]);
    }
}

#[test]
fn a_bad_script_keeps_all_from_running() {
    let cluster = Cluster::start("", &[""]);
    cluster.sandbox.write("good.esi", "GET k\nSET k v\n");
    cluster.sandbox.write("typo.esi", "GET k\nSTE k v\n");
    cluster
        .sandbox
        .write("binary.esi", b"\x7fELF\x02\x01\x01\0\0");
    for (script, phrase) in [
        (
            "typo.esi",
            "typo.esi:2: unknown keyword 'STE' in 'STE k v'; did you mean SET?",
        ),
        ("binary.esi", "binary"),
        ("logs", "folder"),
        ("absent.esi", "does not exist"),
    ] {
        cluster
            .run(&format!("run good.esi {script}"))
            .failed(2, &[script, phrase]);
    }
    let error = &cluster.run("run --check typo.esi --json").exited(2).json()["error"];
    assert_eq!(
        json!([error["code"], error["file"], error["line"]]),
        json!(["syntax", "typo.esi", 2])
    );
    assert_eq!(
        cluster.ok("run --check good.esi"),
        "good.esi: ok, 2 statements\n"
    );
    assert!(cluster.scripts().is_empty());
}
