//! Scripts that share keys, and the operator's hand in them.

use std::fmt::Write;

use serde_json::{Value, json};

use crate::harness::{Cluster, Process, wait_until};

#[test]
fn a_waiting_script_says_for_what_and_on_whom() {
    let cluster = Cluster::start("--blocked-keys gate --operations-log operations.log", &[""]);
    cluster
        .sandbox
        .write("first.esi", "GET k\nGET gate\nSET k first\n");
    cluster.sandbox.write("second.esi", "GET k\n");
    let mut first = cluster.spawn("run first.esi");
    assert_eq!(
        cluster.wait_for_script("first.esi", "blocked")["holds"],
        json!(["k"])
    );
    let mut second = cluster.spawn("run second.esi --json");
    cluster.wait_for_script("second.esi", "blocked");

    assert_eq!(
        cluster.json("admin waiters k"),
        json!({"key": "k", "holder": 1, "waiters": [2]})
    );
    assert_eq!(cluster.json("admin status gate")["holder"], "operator");
    for command in ["admin block k", "admin unblock k", "set k v"] {
        cluster.run(command).failed(1, &["key_locked", "first.esi"]);
    }
    cluster.ok("admin unblock gate");

    assert!(
        first
            .wait()
            .exited(0)
            .stderr
            .contains("waiting for gate, held by the operator")
    );
    let second = second.wait().exited(0);
    assert!(
        second
            .stderr
            .contains("waiting for k, held by script 1 (first.esi)")
    );
    assert_eq!(second.json()["scripts"][0]["reads"][0]["value"], "first");
    let blocked = json!({
        "script_id": 1, "script": "first.esi", "line": 2, "op": "GET", "key": "gate",
        "value": null, "outcome": "blocked", "instance": null, "replaced": [], "compacted": false,
    });
    assert_eq!(cluster.operations(2)[1], blocked);
}

#[test]
fn locks_are_released_on_a_kill_and_on_a_disconnect() {
    let cluster = Cluster::start("--blocked-keys gate", &[""]);
    let mut runs = ["killed", "lost", "last"].map(|name| {
        cluster.sandbox.write(
            name,
            if name == "last" {
                "GET k"
            } else {
                "GET k\nGET gate"
            },
        );
        let run = cluster.spawn(&format!("run {name}"));
        cluster.wait_for_script(name, "blocked");
        run
    });
    assert_eq!(cluster.json("admin kill 1")["state"], "killed");
    runs[0].wait().failed(1, &["killed"]);
    wait_until("the second to hold k", || {
        cluster.json("admin waiters k")["holder"] == 2
    });
    runs[1].kill();
    runs[2].wait().ok();
}

#[test]
fn an_abort_keeps_earlier_writes_and_can_leave_its_locks_to_the_operator() {
    let cluster = Cluster::start("--keep-locks-on-abort", &[""]);
    let source = format!("GET k\nSET k kept\n\nGET {}\nSET k lost", "x".repeat(41));
    let report = cluster
        .spawn("run - --json")
        .send(source)
        .finish()
        .exited(1)
        .json();
    assert_eq!(
        json!([report["error"]["code"], report["error"]["line"]]),
        json!(["key_too_long", 4])
    );
    let status = cluster.json("admin status k");
    assert_eq!([&status["value"], &status["holder"]], ["kept", "operator"]);
}

/// Script `n` of three takes key `n`, passes a gate that the operator holds, then wants the next key.
fn ring(on_deadlock: &str) -> (Cluster, Process) {
    let options = format!("--blocked-keys g0,g1,g2 --on-deadlock {on_deadlock}");
    let cluster = Cluster::start(&options, &[""]);
    for n in 0..3 {
        cluster.sandbox.write(
            &format!("s{n}"),
            format!("GET k{n}\nGET g{n}\nGET k{}", (n + 1) % 3),
        );
    }
    let run = cluster.spawn("run s0 s1 s2");
    for n in 0..3 {
        cluster.wait_for_script(&format!("s{n}"), "blocked");
    }
    for n in 0..3 {
        cluster.ok(&format!("admin unblock g{n}"));
    }
    (cluster, run)
}

#[test]
fn a_wait_that_closes_a_cycle_aborts_one_script() {
    let (_cluster, mut run) = ring("abort");
    let run = run.wait();
    assert_eq!(run.stdout.matches("finished").count(), 2, "{run:?}");
    run.failed(1, &["error[deadlock]"]);
}

#[test]
fn a_cycle_can_be_left_for_the_operator_to_break() {
    let (cluster, mut run) = ring("wait");
    wait_until("the cycle", || {
        cluster.json("admin deadlocks") == json!({"deadlocks": [[1, 2, 3]]})
    });
    assert!(
        cluster
            .ok("admin deadlocks")
            .contains("script 1 (s0) waits for k1, held by script 2")
    );
    cluster.ok("admin kill 2");
    assert_eq!(run.wait().exited(1).stdout.matches("finished").count(), 2);
}

#[test]
fn a_script_fails_clearly_when_the_coordinator_dies() {
    let mut cluster = Cluster::start("--blocked-keys gate", &[""]);
    cluster.sandbox.write("a.esi", "GET gate");
    let mut run = cluster.spawn("run a.esi");
    cluster.wait_for_script("a.esi", "blocked");
    cluster.coordinator.kill();
    run.wait().failed(3, &["unreachable", "locks are gone"]);
}

#[test]
fn a_thousand_scripts_on_ten_keys_all_end_and_leave_nothing_held() {
    for scheduler in ["concurrent", "hrrn"] {
        let cluster = Cluster::start(&format!("--scheduler {scheduler}"), &[""; 3]);
        let (mut random, mut command) = (fastrand::Rng::with_seed(7), "run --json".to_owned());
        for n in 0..1000 {
            // Taking keys in one order rules deadlocks out.
            let low = random.u8(..9);
            let high = random.u8(low + 1..10);
            let source = format!("GET k{low}\nGET k{high}\nSET k{low} {n}\nSET k{high} {n}");
            cluster.sandbox.write(&format!("s{n}"), source);
            write!(command, " s{n}").unwrap();
        }
        let report = cluster.run(&command).exited(0).json();
        let scripts = report["scripts"].as_array().unwrap();
        assert!(
            scripts
                .iter()
                .map(|script| script["id"].as_u64().unwrap())
                .eq(1..=1000)
        );

        let is_done =
            |script: &Value| script["state"] == "finished" && script["holds"] == json!([]);
        assert!(cluster.scripts().iter().all(is_done));
        for key in (0..10).map(|n| format!("k{n}")) {
            let free = json!({"key": key, "holder": null, "waiters": []});
            assert_eq!(cluster.json(&format!("admin waiters {key}")), free);
        }
    }
}

#[test]
fn a_script_may_be_far_larger_than_the_window() {
    let cluster = Cluster::start("", &[""]);
    let mut source = "GET n\nGET big\n".to_owned();
    for n in 0..10_000 {
        writeln!(source, "SET n {n}").unwrap();
    }
    for size in [3 << 20, 3 << 20, 16 << 20] {
        writeln!(source, "SET big {}", "x".repeat(size)).unwrap();
    }
    assert!(
        cluster
            .script(source + "SET n last")
            .ok()
            .contains("10,006 of 10,006")
    );
    assert_eq!(cluster.ok("get n"), "last");
    assert_eq!(cluster.ok("get big").len(), 16 << 20);
}
