//! No refusal and no crash costs a RENAME the value that it moves.

use crate::harness::{Cluster, Resp, wait_until};

/// Runs commands as a transaction, and gives the first word of each reply.
fn exec(resp: &mut Resp, commands: &str) -> String {
    resp.run(&format!("MULTI; {commands}"));
    let replies = resp.call(&["EXEC"]).unwrap().items;
    let first = |reply: String| reply.split(' ').next().unwrap().to_owned();
    Vec::from_iter(replies.iter().map(|it| first(it.to_string()))).join(" ")
}

/// Two full instances, of which one has `x` and the other `y`.
fn full() -> (Cluster, Resp) {
    let cluster = Cluster::start("--entries 2 --entry-size 1", &["--replace none"; 2]);
    let mut resp = Resp::connect(cluster.resp);
    assert_eq!(resp.run("SET x XX; SET y YY"), "+OK; +OK");
    (cluster, resp)
}

#[test]
fn chains_and_swaps_need_no_room() {
    let (_cluster, mut resp) = full();
    let swap = "RENAME x t; RENAME y x; RENAME t y";
    assert_eq!(exec(&mut resp, swap), "+OK +OK +OK");
    assert_eq!(resp.run("MGET x y t"), "*[$YY $XX nil]");
    assert_eq!(exec(&mut resp, "RENAME x old; RENAME y x"), "+OK +OK");
    assert_eq!(resp.run("MGET old x y"), "*[$YY $XX nil]");
    let round_trip = "RENAME x y; RENAME y x; RENAME x t; RENAME old t";
    assert_eq!(exec(&mut resp, round_trip), "+OK +OK +OK +OK");
    assert_eq!(resp.run("MGET t x y; DBSIZE"), "*[$YY nil nil]; :1");
}

#[test]
fn a_source_that_is_written_again_gives_up_its_value_first() {
    let (_cluster, mut resp) = full();
    assert_eq!(exec(&mut resp, "RENAME x old; SET x 1"), "+OK -OOM");
    assert_eq!(resp.run("MGET old x"), "*[$XX nil]");
    let refused = "RENAME y new; APPEND new Y; SET y 1";
    assert_eq!(exec(&mut resp, refused), "-OOM -OOM -OOM");
    assert_eq!(resp.run("MGET new y"), "*[nil $YY]");
}

#[test]
fn a_refused_rename_stops_those_that_depend_on_it() {
    let (_cluster, mut resp) = full();
    for (commands, replies) in [
        ("RENAME x t; APPEND t X; RENAME y x", "-OOM -OOM -OOM"),
        ("RENAME x t; APPEND t X; RENAME y t", "-OOM -OOM -OOM"),
        ("SET t 1; RENAME t u", "-OOM -OOM"),
    ] {
        assert_eq!(exec(&mut resp, commands), replies);
        assert_eq!(resp.run("MGET x y t"), "*[$XX $YY nil]", "{commands}");
    }
    let swap = "RENAME x t; RENAME y x; APPEND x Y; RENAME t y";
    assert_eq!(exec(&mut resp, swap), "+OK -OOM -OOM -OOM");
    assert_eq!(resp.run("MGET x y t"), "*[nil $YY $XX]");
}

#[test]
fn a_refusal_further_along_a_chain_leaves_each_value_where_the_replies_say() {
    let cluster = Cluster::start("--entries 6 --entry-size 10", &["--replace none"]);
    let (mut resp, long) = (Resp::connect(cluster.resp), "x".repeat(65));
    for (commands, replies, values) in [
        (
            "RENAME a b; RENAME b c; APPEND c LONG",
            "+OK -OOM -OOM",
            "*[nil $A $C]",
        ),
        (
            "RENAME a b; APPEND b LONG; SET a v; RENAME a c",
            "-OOM -OOM -OOM -OOM",
            "*[$A $B $C]",
        ),
        (
            "RENAME a t; DEL t; SET a LONG",
            "-OOM -OOM -OOM",
            "*[$A $B $C]",
        ),
    ] {
        assert_eq!(resp.run("MSET a A b B c C"), "+OK");
        assert_eq!(exec(&mut resp, &commands.replace("LONG", &long)), replies);
        assert_eq!(resp.run("MGET a b c"), values, "{commands}");
    }
}

#[test]
fn a_source_that_cannot_be_renamed_is_not_overwritten() {
    let mut cluster = Cluster::start("--blocked-keys held", &["", ""]);
    let mut resp = Resp::connect(cluster.resp);
    resp.run("SET log precious; SET next 1; SAVE");
    assert_eq!(exec(&mut resp, "RENAME log held; SET log 1"), "-ERR -ERR");
    assert_eq!(exec(&mut resp, "RENAME none old; SET none 1"), "-ERR +OK");
    cluster.instance("a").kill();
    cluster.wait_for_state("a", "down");
    let rotation = "RENAME log old; RENAME next log; DEL next";
    assert_eq!(exec(&mut resp, rotation), "-ERR -ERR -ERR");
    cluster.restart_instance("a");
    assert_eq!(resp.run("MGET log next"), "*[$precious $1]");
}

#[test]
fn a_refused_rename_leaves_the_old_destination() {
    let (_cluster, mut resp) = full();
    assert_eq!(exec(&mut resp, "RENAME x y; APPEND y X"), "-OOM -OOM");
    assert_eq!(resp.run("MGET x y"), "*[$XX $YY]");
    assert_eq!(resp.run("RENAME x y; MGET x y"), "+OK; *[nil $XX]");
}

#[test]
fn a_refused_rename_onto_another_instances_key_stops_no_other_command() {
    let options = "--distribution ke --entries 5 --entry-size 10";
    let cluster = Cluster::start(options, &["--replace none"; 2]);
    let mut resp = Resp::connect(cluster.resp);
    assert_eq!(resp.run("MSET a 1 c C y 100 z Z"), "+OK");
    let long = "x".repeat(45);
    let commands = format!("RENAME a y; INCR y; RENAME c z; APPEND z {long}; SET n N");
    assert_eq!(exec(&mut resp, &commands), "+OK :2 -OOM -OOM +OK");
    assert_eq!(resp.run("MGET a y c z n"), "*[nil $2 $C $Z $N]");
}

#[test]
fn the_source_keeps_its_name_until_the_old_destination_is_recorded_as_gone() {
    let mut cluster = Cluster::start("--failure-timeout 60", &["--persistence log"; 2]);
    let mut resp = Resp::connect(cluster.resp);
    resp.run("SET to old; SET from precious");
    // Opening a pipe that nobody reads never returns.
    let records = "data/absence-0.log data/absence-1.log";
    let mut hang = cluster.sandbox.program("mkfifo", records);
    cluster.sandbox.start(&mut hang).finish().ok();
    resp.send("RENAME from to\r\n").unwrap();
    wait_until("the old value to go", || {
        cluster.json("admin instances")["instances"][0]["keys"] == 0
    });
    cluster.coordinator.kill();
    for record in records.split(' ') {
        std::fs::remove_file(cluster.sandbox.path(record)).unwrap();
    }
    cluster.restart_coordinator();
    let found = Resp::connect(cluster.resp).run("MGET from to");
    assert_eq!(found, "*[$precious $precious]");
}

#[test]
fn with_no_room_for_a_copy_the_old_destination_is_recorded_as_gone_first() {
    let mut cluster = Cluster::start("--entries 1", &["--persistence log --replace none"; 2]);
    let mut resp = Resp::connect(cluster.resp);
    assert_eq!(resp.run("SET to old; SET from precious"), "+OK; +OK");
    cluster.instance("a").kill();
    cluster.wait_for_state("a", "down");
    let records = "data/absence-0.log data/absence-1.log";
    let mut hang = cluster.sandbox.program("mkfifo", records);
    cluster.sandbox.start(&mut hang).finish().ok();
    assert!(resp.run("RENAME from to").starts_with("-ERR"));
    cluster.coordinator.kill();
    for record in records.split(' ') {
        std::fs::remove_file(cluster.sandbox.path(record)).unwrap();
    }
    cluster.restart_coordinator();
    cluster.restart_instance("a");
    let found = Resp::connect(cluster.resp).run("MGET from to");
    assert_eq!(found, "*[$precious $old]");
}

#[test]
fn a_full_cache_renames_a_value_that_grows_onto_another_instances_key() {
    let cluster = Cluster::start("--entries 2 --entry-size 1", &["--replace any"; 2]);
    let mut resp = Resp::connect(cluster.resp);
    resp.run("SET x X; SET y Y; SET beside-x 1; SET beside-y 1");
    assert_eq!(exec(&mut resp, "RENAME x y; APPEND y Z"), "+OK :2");
    assert_eq!(resp.run("MGET x y beside-y"), "*[nil $XZ $1]");
    assert_eq!(cluster.json("admin status y")["instance"], "a");
}
