//! What operators and clients are told of replicas, `up`, and rebalancing.

use serde_json::json;

use super::*;
use crate::harness::Sandbox;

fn fetch(cluster: &Cluster, path: &str) -> String {
    let response = ureq::get(format!("http://{}{path}", cluster.http)).call();
    response.unwrap().body_mut().read_to_string().unwrap()
}

#[test]
fn every_view_shows_the_roles() {
    let cluster = pair(PATIENT, "");
    redis(&cluster, "SET k 12345");
    for view in ["admin instances", "admin map"] {
        let list = cluster.json(view);
        let place =
            |n: usize| ["shard", "role", "in_sync", "keys"].map(|it| &list["instances"][n][it]);
        assert_eq!(
            json!([place(0), place(1)]),
            json!([["a", "primary", true, 1], ["a", "replica", true, 1]])
        );
    }
    assert!(
        cluster
            .ok("admin instances")
            .contains("a      b     replica  yes")
    );
    assert!(cluster.ok("admin map").contains("replica in a, in sync"));
    assert_eq!(
        redis(&cluster, "ROLE; DBSIZE"),
        "*[$master :1 *[*[$b $0 $1]]]; :1"
    );
    let info = redis(&cluster, "INFO");
    for field in [
        "connected_slaves:1\r",
        "slave0:ip=b,port=0,state=online,",
        "used_memory:5\r",
    ] {
        assert!(info.contains(field), "{info}");
    }
    let metrics = fetch(&cluster, "/metrics");
    for line in [
        r#"shard_copies_in_sync{shard="a"} 2"#,
        r#"instance_primary{name="b"} 0"#,
    ] {
        assert!(metrics.contains(line), "{metrics}");
    }
    assert_eq!(
        fetch(&cluster, "/readyz"),
        "ready\nreplicas in sync: 1 of 1\n"
    );
}

#[test]
fn wait_counts_the_replicas_in_sync_and_waits_for_more() {
    let mut cluster = pair(PATIENT, "");
    assert_eq!(
        redis(&cluster, "SET k 1; WAIT 1 0; WAIT 2 20"),
        "+OK; :1; :1"
    );
    assert_eq!(
        redis(&cluster, "MULTI; WAIT 2 0; EXEC"),
        "+OK; +QUEUED; *[:1]"
    );
    assert_eq!(redis(&cluster, "WAIT 1 -1"), "-ERR timeout is negative");

    let clients = |count: &str| {
        redis(&cluster, "INFO clients").contains(&format!("connected_clients:{count}\r"))
    };
    let mut leaving = Resp::connect(cluster.resp);
    leaving.send("WAIT 9 0\r\n").unwrap();
    wait_until("it to wait", || clients("2"));
    drop(leaving);
    wait_until("it to be dropped", || clients("1"));

    let mut waiting = Resp::connect(cluster.resp);
    waiting.send("WAIT 2 0\r\n").unwrap();
    cluster.spawn_instance("c", "--replica-of b");
    assert_eq!(waiting.read().unwrap().to_string(), ":2");
}

#[test]
fn up_gives_each_instance_replicas_and_starts_them_again() {
    let sandbox = Sandbox::new();
    sandbox.write("s.esi", "GET k\nSET k v\nSTORE k\n");
    let ports = "--listen 127.0.0.1:0 --resp-listen 127.0.0.1:0 --http-listen 127.0.0.1:0";
    let up = |options| {
        sandbox.run(&format!(
            "up {ports} --instances 2 --entries 64 --json --run s.esi {options}"
        ))
    };
    for options in ["--replicas 1 --min-copies 2", ""] {
        let report = up(options).exited(0).json();
        let shown =
            |n: usize| ["name", "role", "in_sync", "keys"].map(|it| &report["instances"][n][it]);
        assert_eq!(json!(shown(0)), json!(["instance-1", "primary", true, 1]));
        assert_eq!(
            json!(shown(1)),
            json!(["instance-1-replica-1", "replica", true, 1])
        );
        assert_eq!(
            json!(shown(3)),
            json!(["instance-2-replica-1", "replica", true, 0])
        );
    }
    assert!(
        up("--min-copies 3")
            .exited(2)
            .stdout
            .contains("needs --replicas 2")
    );
}

#[test]
fn a_rebalance_starts_its_scan_again_at_a_new_primary() {
    let mut cluster = Cluster::start(PATIENT, &[LOG]);
    let commands = |name: &str, value: &str, keys| {
        Vec::from_iter((0..keys).map(|key| format!("{name} {key} {value}"))).join("; ")
    };
    redis(&cluster, &commands("SET", "v", 8000));
    redis(&cluster, &commands("DEL", "", 5000));
    cluster.spawn_instance("b", &format!("--replica-of a {LOG}"));
    cluster.spawn_instance("z", LOG);
    wait_for_sync(&cluster, "b");
    cluster.wait_for_state("z", "up");
    let mut rebalance = cluster.spawn("admin rebalance");
    wait_until("a key to move", || member(&cluster, "z")["keys"] != 0);
    cluster.ok("admin promote b");
    rebalance.wait().ok();
    assert_eq!(member(&cluster, "z")["keys"], 1500);
}

#[test]
fn a_rebalance_evens_out_the_keys_under_load_and_through_a_failover() {
    let mut cluster = pair(PATIENT, LOG);
    let sets = Vec::from_iter((0..2976).map(|key| format!("SET {key} {key} EX 1000")));
    redis(&cluster, &sets.join("; "));
    under_load(cluster.resp, |go_on| {
        go_on();
        for name in ["c", "d"] {
            cluster.spawn_instance(name, LOG);
            cluster.wait_for_state(name, "up");
        }
        let mut interrupted = cluster.spawn("admin rebalance");
        wait_until("a key to move", || member(&cluster, "c")["keys"] != 0);
        interrupted.kill();
        let mut rebalance = cluster.spawn("admin rebalance");
        cluster.instance("a").kill();
        rebalance.wait().ok();
        go_on();
    });
    assert_eq!(
        ["b", "c", "d"].map(|name| member(&cluster, name)["keys"].take()),
        [1000; 3]
    );
    assert_eq!(cluster.json("admin rebalance")["moved"], 0);
    for key in (0..2976).step_by(100) {
        assert_eq!(
            redis(&cluster, &format!("GET {key}; PERSIST {key}")),
            format!("${key}; :1")
        );
    }
}
