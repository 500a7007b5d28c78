//! The cluster's own rules, as a Redis client meets them.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use redistinto_proto::unix_millis;

use crate::harness::{Cluster, Resp, wait_until};

/// Runs `work` on a connection of its own until `main` is done.
fn meanwhile(cluster: &Cluster, work: impl Fn(&mut Resp, usize) + Sync, main: impl FnOnce()) {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (done, mut client) = (AtomicBool::new(false), Resp::connect(cluster.resp));
    thread::scope(|scope| {
        scope.spawn(|| {
            (0..)
                .take_while(|_| !done.load(Ordering::Relaxed))
                .for_each(|n| work(&mut client, n))
        });
        let _done = Done(&done);
        main();
    });
}

#[test]
fn what_it_says_of_itself_agrees_and_leads_somewhere() {
    let cluster = Cluster::start("--entries 4 --entry-size 4", &["", ""]);
    let mut resp = Resp::connect(cluster.resp);
    for (command, expected) in [
        ("CLIENT HELP", "CLIENT TRACKING ON|OFF"),
        ("CONFIG HELP", "CONFIG GET"),
        ("COMMAND HELP", "COMMAND COUNT"),
        ("CONFIG GET MAX[lm]*", "32"),
        ("INFO memory", "maxmemory:32"),
        ("INFO clients", "blocked_clients:0"),
        ("SET k 12345678901234567", "raise --entries"),
    ] {
        let reply = resp.run(command);
        assert!(reply.contains(expected), "{command}: {reply}");
    }
}

#[test]
fn locks_limits_and_down_instances_apply() {
    let mut cluster = Cluster::start("--entries 4 --entry-size 4 --blocked-keys held", &["", ""]);
    let mut client = Resp::connect(cluster.resp);
    assert_eq!(client.run("MSET on-a 1 on-b 2; GET held"), "+OK; nil");
    for (command, error) in [
        ("SET held x", "-ERR key_locked"),
        ("MSET on-a changed held x", "-ERR key_locked"),
        ("SET big 12345678901234567", "-OOM no_space"),
        (&format!("GET {}", "k".repeat(41)), "--max-key-length"),
    ] {
        assert!(client.run(command).contains(error), "{command}");
    }
    assert_eq!(client.run("GET on-a"), "$1");

    cluster.instance("a").kill();
    cluster.wait_for_state("a", "down");
    for command in [
        "GET on-a",
        "MGET on-b on-a",
        "INCR on-a",
        "SETNX on-a x",
        "EXISTS on-a",
        "KEYS *",
    ] {
        assert!(
            client.run(command).starts_with("-ERR key_inaccessible"),
            "{command}"
        );
    }
    assert_eq!(
        client.run("DBSIZE; SET on-a 3; MGET on-a on-b"),
        ":2; +OK; *[$3 $2]"
    );
}

#[test]
fn counters_are_atomic_and_mset_and_exec_are_isolated_across_instances() {
    let cluster = Cluster::start("--threads 2", &["", "", ""]);
    let mut client = Resp::connect(cluster.resp);
    client.run("MSET x 0 y 0 z 0");
    let write = |writer: &mut Resp, n| {
        writer.run(&format!(
            "MSET x {n} y {n} z {n}; MULTI; INCR x; INCR y; INCR z; EXEC"
        ));
    };
    meanwhile(&cluster, write, || {
        let mut seen = BTreeSet::new();
        while seen.len() < 200 {
            let values = client.call(&["MGET", "x", "y", "z"]).unwrap().items;
            assert!(values[0] == values[1] && values[1] == values[2]);
            seen.insert(values[0].clone());
        }
    });
    thread::scope(|scope| {
        for mut client in [(); 4].map(|()| Resp::connect(cluster.resp)) {
            scope.spawn(move || client.run(&["INCR n; APPEND s x"; 500].join("; ")));
        }
    });
    assert_eq!(client.run("GET n; STRLEN s"), "$2000; :2000");
}

#[test]
fn a_watched_key_that_another_writes_or_that_expires_stops_the_transaction() {
    let cluster = Cluster::start("", &["", ""]);
    let [mut client, mut other] = [(); 2].map(|()| Resp::connect(cluster.resp));
    for (interference, outcome) in [
        ("SET k 2", "nil"),
        ("SETNX k 2", "*[+OK]"),
        ("PEXPIRE k 1", "nil"),
    ] {
        client.run("SET k 1; WATCH k");
        other.run(interference);
        assert_eq!(
            client.run("MULTI; SET out 1; EXEC"),
            format!("+OK; +QUEUED; {outcome}")
        );
    }
    // Nothing looks at the key, so its instance has not reported the expiry yet.
    for _ in 0..5 {
        let deadline = unix_millis() + 200;
        client.run(&format!("SET k 1 PXAT {deadline}"));
        let was_watched = client.run("WATCH k; EXISTS k") == "+OK; :1";
        wait_until("the deadline", || unix_millis() > deadline);
        let outcome = client.run("MULTI; EXEC");
        assert!(outcome == "+OK; nil" || !was_watched, "{outcome}");
    }
    assert_eq!(
        client.run("SET k 1 EX 500; WATCH k; MULTI; EXEC"),
        "+OK; +OK; +OK; *[]"
    );
}

#[test]
fn a_scan_gives_every_key_that_stays_while_others_come_go_and_are_compacted() {
    let cluster = Cluster::start("--entry-size 8", &["--dump-interval 0"; 3]);
    let mut client = Resp::connect(cluster.resp);
    let sets: Vec<_> = (0..2000)
        .map(|n| format!("SET gone{n} x; SET stays{n} {n:020}"))
        .collect();
    client.run(&sets.join("; "));
    let churn = |writer: &mut Resp, n| {
        let commands =
            (n * 20..n * 20 + 20).map(|n| format!("DEL gone{n}; SET new{} x", n % 20_000));
        writer.run(&commands.collect::<Vec<_>>().join("; "));
    };
    meanwhile(&cluster, churn, || {
        let (mut cursor, mut found) = (b"0".to_vec(), BTreeSet::new());
        for page in 0.. {
            let words = [&b"SCAN"[..], &cursor, b"MATCH", b"stays*", b"COUNT", b"200"];
            let mut reply = client.call(&words).unwrap().items;
            found.extend(reply.remove(1).items);
            cursor = reply.remove(0).bytes;
            if cursor == b"0" {
                break;
            } else if page % 3 == 0 {
                cluster.ok("admin compact");
            }
        }
        assert_eq!(found.len(), 2000);
    });
}

#[test]
fn expired_values_give_back_memory_and_files_unread_and_deadlines_survive_a_restart() {
    let mut cluster = Cluster::start("--max-key-length 250", &["--dump-interval 0.1"]);
    let (mut client, long) = (Resp::connect(cluster.resp), "🦀".repeat(250));
    client.run(&format!(
        "SET brief x; SET {long} kept PXAT 4102444800123; SAVE"
    ));
    assert!(cluster.sandbox.path("a/brief").exists());
    client.run("PEXPIRE brief 50");
    wait_until("the file to go", || {
        !cluster.sandbox.path("a/brief").exists()
    });
    assert_eq!(cluster.json("admin instances")["instances"][0]["keys"], 1);
    cluster.restart_instance("a");
    assert_eq!(
        client.run(&format!("GET {long}; PEXPIRETIME {long}")),
        "$kept; :4102444800123"
    );
}

#[test]
fn the_ttl_policy_replaces_the_value_nearest_its_expiry_but_never_a_pinned_one() {
    let cluster = Cluster::start("--entries 4 --entry-size 4", &["--replacement ttl"]);
    let mut client = Resp::connect(cluster.resp);
    cluster.ok("set pinned x --pin --ttl 10m");
    client.run("SET never x; SET later x EX 9000; SET sooner x EX 8000");
    for (new, victim) in [("n1", "sooner"), ("n2", "later")] {
        assert_eq!(
            client.run(&format!("EXISTS {victim}; SET {new} x; EXISTS {victim}")),
            ":1; +OK; :0"
        );
    }
    assert_eq!(client.run("EXISTS pinned never"), ":2");
}

#[test]
fn a_tracking_client_is_told_once_of_each_change() {
    let cluster = Cluster::start("", &["", ""]);
    let [mut client, mut other] = [(); 2].map(|()| Resp::connect(cluster.resp));
    assert!(client.run("CLIENT TRACKING ON").contains("RESP3"));
    assert!(client.run("HELLO 3; CLIENT TRACKING ON").ends_with("; +OK"));
    for (change, told) in [
        ("SET k 1; SET k 2", "*[$k]"),
        ("PEXPIRE k 1", "*[$k]"),
        ("FLUSHALL", "nil"),
    ] {
        client.run("GET k");
        other.run(change);
        assert_eq!(
            client.read().unwrap().to_string(),
            format!(">[$invalidate {told}]")
        );
        wait_until("any expiry", || other.run("PTTL k").starts_with(":-"));
        assert_eq!(client.run("PING"), "+PONG");
    }
}

#[test]
fn what_is_too_long_is_refused_as_it_is_queued() {
    let cluster = Cluster::start("--max-value-size 50", &[""]);
    let (mut resp, long) = (Resp::connect(cluster.resp), "x".repeat(51));
    for (command, code) in [
        (format!("SET {long} 1"), "key_too_long"),
        (format!("MGET a {long}"), "key_too_long"),
        (format!("MSET b 1 c {long}"), "value_too_large"),
        (format!("APPEND b {long}"), "value_too_large"),
    ] {
        assert_eq!(resp.run("MULTI; SET a 1"), "+OK; +QUEUED");
        assert!(resp.run(&command).contains(code), "{command}");
        assert!(resp.run("EXEC").starts_with("-EXECABORT"));
        assert_eq!(resp.run("DBSIZE"), ":0");
    }
}

#[test]
fn a_name_that_is_too_long_is_refused_for_its_length() {
    let cluster = Cluster::start("", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    let mut name = |length| resp.run(&format!("CLIENT SETNAME {}", "x".repeat(length)));
    assert_eq!(name(1024), "+OK");
    assert!(name(1025).contains("at most 1024 bytes"));
}
