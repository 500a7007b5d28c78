//! `admin step`.

use serde_json::Value;

use crate::harness::{Cluster, wait_until};

fn step(cluster: &Cluster) -> String {
    let ran = cluster.json("admin step");
    format!(
        "{} {}",
        ran["script"].as_str().unwrap(),
        ran["statement"].as_str().unwrap()
    )
}

fn executed(cluster: &Cluster) -> u64 {
    let of = |script: &Value| script["executed"].as_u64().unwrap();
    cluster.scripts().iter().map(of).sum()
}

#[test]
fn a_serial_scheduler_runs_one_statement_for_each_step() {
    for scheduler in ["fifo", "sjf", "sjf-preemptive", "hrrn --delay 1"] {
        let cluster = Cluster::start(
            &format!("--scheduler {scheduler} --blocked-keys gate"),
            &[""],
        );
        cluster
            .run("admin step")
            .failed(1, &["not_paused", "admin pause"]);
        cluster.ok("admin pause");
        cluster
            .run("admin step")
            .failed(1, &["no_such_script", "redistinto run"]);
        cluster.sandbox.write("p", "GET gate\nSET other 1");
        cluster.sandbox.write("q", "GET k\nSET k 1");
        let mut run = cluster.spawn("run p q");
        cluster.wait_for_script("q", "ready");
        for (count, expected) in
            (1..).zip(["p GET gate → blocked", "q GET k → (no value)", "q SET k 1"])
        {
            assert_eq!((&*step(&cluster), executed(&cluster)), (expected, count));
        }
        assert_eq!(cluster.scripts()[1]["state"], "finished");
        cluster
            .run("admin step")
            .failed(1, &["no_such_script", "wait for"]);
        cluster.ok("admin unblock gate");
        assert_eq!(step(&cluster), "p GET gate → (no value)");
        assert_eq!(step(&cluster), "p SET other 1 → key_not_found");
        assert!(!run.wait().exited(1).stdout.contains("turn:"));
        assert_eq!(cluster.json("admin scripts")["paused"], true);
    }
}

#[test]
fn a_step_says_who_blocks_a_script_and_how_it_ends() {
    let cluster = Cluster::start("--scheduler fifo --blocked-keys gate", &[""]);
    cluster.ok("admin pause");
    for (name, source) in [("p", "GET gate"), ("q", "SET k 1"), ("r", "GET k")] {
        cluster.sandbox.write(name, source);
    }
    let _run = cluster.spawn("run p q r");
    cluster.wait_for_script("r", "ready");
    for line in ["lock: held by the operator", "aborts: ", "ends: "] {
        let printed = cluster.ok("admin step");
        assert!(printed.contains(line), "{printed}");
    }
}

#[test]
fn concurrent_scripts_take_their_steps_in_rotation() {
    let cluster = Cluster::start("", &[""]);
    cluster.ok("admin pause");
    cluster.sandbox.write("p", "GET k\nSET k 1\nSTORE k\nGET z");
    cluster.sandbox.write("q", "GET y\nGET k\nSTORE k");
    let mut run = cluster.spawn("run p q --explain");
    cluster.wait_for_script("q", "ready");
    let expected = [
        "p GET k → (no value)",
        "q GET y → (no value)",
        "p SET k 1",
        "q GET k → blocked",
        "p STORE k",
        "q GET k → 1",
        "p GET z → (no value)",
    ];
    assert_eq!(expected.map(|_| step(&cluster)), expected);
    cluster.ok("admin resume");
    assert!(run.wait().ok().contains("wakes: script 2 (q)\n"));
}

#[test]
fn a_shell_is_stepped_only_while_it_has_a_statement() {
    for scheduler in ["concurrent", "fifo"] {
        let cluster = Cluster::start(&format!("--scheduler {scheduler}"), &[""]);
        cluster.ok("admin pause");
        let mut shell = cluster.spawn("shell");
        shell.send("GET k\n");
        wait_until("a step", || cluster.run("admin step").code == Some(0));
        cluster.run("admin step").failed(1, &["no_such_script"]);
        assert_eq!(shell.finish().ok(), "(no value)\n");
    }
}
