//! `up`, and the examples that run on it.

use std::{fs, net::TcpStream};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::harness::{Process, Sandbox, wait_until};

const UP: &str = "up --listen 127.0.0.1:0 --resp-listen 127.0.0.1:0 --http-listen 127.0.0.1:0";

fn with_examples() -> (Sandbox, String) {
    let sandbox = Sandbox::new();
    sandbox.import("examples");
    (sandbox, format!("{UP} --config examples/classic.toml"))
}

/// A running `up`, what it reported, and the flag that reaches it.
fn start(sandbox: &Sandbox) -> (Process, Value, String) {
    let mut up = sandbox.spawn(&format!("{UP} --json --dump-interval 0"));
    let ready = up.first_report();
    let at = format!("--coordinator {}", ready["grpc"]);
    (up, ready, at)
}

fn pids(ready: &Value) -> Vec<i32> {
    let processes = ready["processes"].as_array().unwrap().iter();
    processes
        .map(|process| process["pid"].as_i64().unwrap() as i32)
        .collect()
}

/// An orphan that has ended stays listed, as a zombie, where nothing reaps it.
fn is_alive(pid: &i32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[test]
fn the_restaurant_shows_compaction_replacement_and_a_hole_twice_in_a_row() {
    let (sandbox, up) = with_examples();
    let command = format!("{up} --run examples/restaurant.esi");
    let report = sandbox.run(&format!("{command} --json")).exited(0).json();
    let layout = |instance: usize| -> Value {
        let values = report["instances"][instance]["values"]
            .as_array()
            .unwrap()
            .iter();
        values
            .map(|v| json!([v["key"], v["first_entry"]]))
            .collect()
    };
    assert_eq!(
        layout(0),
        json!([["dish:starter", 0], ["dish:main", 1], ["dish:special", 4]])
    );
    assert_eq!(
        layout(1),
        json!([
            ["order:1", 0],
            ["order:2", 5],
            ["order:5", 6],
            ["order:4", 7]
        ])
    );
    assert_eq!(layout(2), json!([["table:1", 0], ["table:2", 3]]));
    assert_eq!(report["instances"][0]["compactions"], 1);

    let again = sandbox.run(&command).ok();
    assert!(
        again.contains("GET dish:special → ravioles caseros con tuco"),
        "{again}"
    );
    assert!(again.contains("They loaded 9 values."), "{again}");
    assert!(again.contains("│provoleta·│"), "{again}");
}

#[test]
fn the_other_examples_contend_and_deadlock() {
    let (sandbox, up) = with_examples();
    let run = |scripts| sandbox.run(&format!("{up} --delay 100 --run {scripts}"));
    let served = run("examples/cook.esi examples/waiter.esi examples/hello.esi").ok();
    assert!(served.contains("GET ticket → ready"), "{served}");
    assert!(served.contains("GET welcome → ¡hola!"), "{served}");
    run("examples/salt-first.esi examples/vinegar-first.esi").failed(1, &["error[deadlock]"]);
}

#[test]
fn the_same_folder_serves_fewer_instances_and_another_geometry() {
    let (sandbox, up) = with_examples();
    sandbox
        .run(&format!("{up} --run examples/restaurant.esi"))
        .ok();
    let smaller =
        format!("{up} --instances 2 --entries 3 --entry-size 64 --json --run examples/hello.esi");
    let report = sandbox.run(&smaller).exited(0).json();
    let first = &report["instances"][0];
    assert_eq!([&first["entries"], &first["keys"]], [3, 3]);
    assert_eq!(report["instances"][2]["state"], "down");
}

#[test]
fn a_signal_stops_it_after_the_instances_have_dumped() {
    for signal in [Signal::INT, Signal::TERM] {
        let sandbox = Sandbox::new();
        let (mut up, ready, at) = start(&sandbox);
        for port in ["resp", "http"] {
            TcpStream::connect(ready[port].as_str().unwrap()).unwrap();
        }
        sandbox.run(&format!("set k v {at}")).ok();
        up.signal(signal);
        assert_eq!(up.wait().exited(0).stderr, "");
        assert_eq!(
            fs::read(sandbox.path("redistinto-data/instance-1/k")).unwrap(),
            b"v"
        );
        assert!(!pids(&ready).iter().any(is_alive));
    }
}

#[test]
fn it_outlives_an_instance_and_leaves_no_orphan_when_killed() {
    let sandbox = Sandbox::new();
    let (mut up, ready, at) = start(&sandbox);
    let pids = pids(&ready);
    assert_eq!(pids.len(), 4);
    assert!(!pids.contains(&(up.pid() as i32)));
    kill_process(Pid::from_raw(pids[3]).unwrap(), Signal::KILL).unwrap();
    wait_until("its warning", || up.stderr().contains("instance-3 ended"));
    sandbox.run(&format!("set k v {at}")).ok();

    up.kill();
    wait_until("its children to end", || !pids.iter().any(is_alive));
    assert_eq!(
        fs::read(sandbox.path("redistinto-data/instance-1/k")).unwrap(),
        b"v"
    );
}

#[test]
fn it_passes_on_a_failure_to_start() {
    let sandbox = Sandbox::new();
    sandbox.write("redistinto-data/instance-2", "not a folder");
    sandbox
        .run(UP)
        .failed(1, &["error[disk_error]: instance-2: "]);
}
