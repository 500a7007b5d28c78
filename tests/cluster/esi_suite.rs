//! The final-test scripts of the Re Distinto assignment, from the folder that `ESI_SUITE` names.

use std::{env, fs};

use serde_json::{Value, json};

use crate::harness::{Cluster, Process, Sandbox, missing, wait_until};

const CLASSIC: &str = "--entries 8 --entry-size 10";
const SCHEDULING: &str = "--alpha 50 --initial-estimate 3 --operations-log operations.log";

/// A cluster with the suite's scripts in its folder, without their `ESI_` prefix.
fn cluster(coordinator: &str, instances: &[&str]) -> Option<Cluster> {
    let Some(suite) = env::var_os("ESI_SUITE") else {
        missing("the folder of scripts that ESI_SUITE names");
        return None;
    };
    let sandbox = Sandbox::new();
    for file in fs::read_dir(suite).unwrap().flatten() {
        if let Some(name) = file.file_name().to_string_lossy().strip_prefix("ESI_") {
            sandbox.write(name, fs::read(file.path()).unwrap());
        }
    }
    Some(Cluster::start_in(sandbox, coordinator, instances))
}

/// What entries 0 to 7 of the one instance hold.
fn entries(cluster: &Cluster) -> String {
    let mut entries = vec![String::new(); 8];
    for placed in cluster.json("admin map")["instances"][0]["values"]
        .as_array()
        .unwrap()
    {
        let status = cluster.json(&format!("admin status {}", placed["key"]));
        let first = placed["first_entry"].as_u64().unwrap() as usize;
        let parts = status["value"].as_str().unwrap().as_bytes().chunks(10);
        for (entry, part) in entries[first..].iter_mut().zip(parts) {
            *entry = String::from_utf8_lossy(part).into();
        }
    }
    entries.join(" ")
}

#[test]
fn each_policy_replaces_its_own_victims() {
    for (policy, expected) in [
        (
            "circular",
            "FF8 GodOfWar TLOU FinalFanta syTactics MarioGalax y2 RIP",
        ),
        (
            "lru",
            "FF8 GodOfWar PkmnSnap FinalFanta syTactics MarioGalax y2 TLOU",
        ),
        (
            "bsu",
            "Mario FF8 TLOU FinalFanta syTactics MarioGalax y2 RIP",
        ),
    ] {
        let Some(cluster) = cluster(CLASSIC, &[&format!("--replacement {policy}")]) else {
            return;
        };
        let script = fs::read_to_string(cluster.sandbox.path("MultiReemplazo")).unwrap();
        cluster
            .script(script.split_inclusive('\n').take(27).collect::<String>())
            .ok();
        assert_eq!(entries(&cluster), expected, "{policy}");
    }
}

#[test]
fn the_whole_replacement_script_ends_or_loses_a_locked_value() {
    for policy in ["circular", "lru", "bsu"] {
        let Some(cluster) = cluster(CLASSIC, &[&format!("--replacement {policy}")]) else {
            return;
        };
        let run = cluster.run("run MultiReemplazo");
        if policy == "bsu" {
            run.failed(1, &["key_not_found", "MultiReemplazo:28"]);
        } else {
            run.ok();
            let expected = "Halo Halo Halo FinalFanta syTactics MarioGalax y2 ZeldaBOTW";
            assert_eq!(entries(&cluster), expected, "{policy}");
        }
    }
}

#[test]
fn a_fragmented_store_compacts_once() {
    let Some(cluster) = cluster(CLASSIC, &[""]) else {
        return;
    };
    cluster.ok("run Compactador1");
    let expected = "napolitana grande promomuzza rella pizzadepal mitos pizzadecan timpalo";
    assert_eq!(entries(&cluster), expected);
    assert_eq!(cluster.json("admin map")["instances"][0]["compactions"], 1);
}

#[test]
fn faulty_scripts_abort_with_their_codes() {
    for (script, code) in [
        ("ClaveInexistente", "key_not_found"),
        ("ClaveLarga", "key_too_long"),
        ("ClaveNoTomada", "key_not_locked"),
    ] {
        let Some(cluster) = cluster(CLASSIC, &[""]) else {
            return;
        };
        cluster.run(&format!("run {script}")).failed(1, &[code]);
    }
}

/// Makes the scripts arrive in order while the cluster is paused.
fn arrive(cluster: &Cluster, scripts: &str) -> Process {
    cluster.ok("admin pause");
    let run = cluster.spawn(&format!("run {scripts}"));
    wait_until("all to arrive", || {
        cluster.scripts().len() == scripts.split(' ').count()
    });
    run
}

/// Unblocks these keys, then runs until nothing can.
fn step(cluster: &Cluster, keys: &[&str]) -> Vec<Value> {
    for key in keys {
        cluster.ok(&format!("admin unblock {key}"));
    }
    cluster.ok("admin resume");
    let can_run = |script: &Value| script["state"] == "ready" || script["state"] == "running";
    wait_until("all to block or end", || {
        !cluster.scripts().iter().any(can_run)
    });
    cluster.ok("admin pause");
    cluster.scripts()
}

fn column(scripts: &[Value], field: &str) -> Value {
    scripts.iter().map(|script| script[field].clone()).collect()
}

#[test]
fn the_minimal_test_finishes_under_every_scheduler() {
    for scheduler in ["concurrent", "fifo", "sjf", "sjf-preemptive", "hrrn"] {
        let options = format!(
            "{SCHEDULING} --scheduler {scheduler} --entries 50 --entry-size 20 \
             --blocked-keys postre:ingrediente1"
        );
        let Some(cluster) = cluster(&options, &[""; 3]) else {
            return;
        };
        let mut run = arrive(
            &cluster,
            "Largo Tiramisu MultiClave MilanesaCompleta MenuParrilla",
        );
        let scripts = step(&cluster, &[]);
        assert_eq!(
            scripts[1]["waiting_for"], "postre:ingrediente1",
            "{scheduler}"
        );
        let scripts = step(&cluster, &["postre:ingrediente1"]);
        assert_eq!(
            column(&scripts, "state"),
            json!(vec!["finished"; 5]),
            "{scheduler}"
        );
        run.wait().ok();
    }
}

#[test]
fn preemptive_sjf_gives_the_known_turns_and_estimates() {
    let options = format!(
        "{SCHEDULING} --scheduler sjf-preemptive \
         --blocked-keys spoiler2,principal3,spoiler3,principal4"
    );
    let Some(cluster) = cluster(&options, &[""]) else {
        return;
    };
    let mut run = arrive(&cluster, "Spoilers Westworld Fargo");
    step(&cluster, &[]);
    let second = step(&cluster, &["spoiler2", "principal3"]);
    let third = step(&cluster, &["spoiler3", "principal4"]);
    run.wait().ok();
    assert_eq!(column(&second[..2], "estimate"), json!([2.5, 4.5]));
    assert_eq!(column(&third[..2], "estimate"), json!([3.75, 4.75]));

    let log = cluster.operations(47);
    let turns = log.chunk_by(|a, b| a["script"] == b["script"]);
    let turns =
        turns.map(|turn| format!("{:.1}{}", turn[0]["script"].as_str().unwrap(), turn.len()));
    assert_eq!(
        turns.collect::<Vec<_>>().join(" "),
        "S2 W6 F1 S5 W2 F2 W3 F5 S13 W8"
    );
}

#[test]
fn the_deadlock_test_has_two_cycles() {
    let options = format!(
        "{SCHEDULING} --scheduler sjf --on-deadlock wait \
         --blocked-keys bebida13,segundoplato:ingrediente3"
    );
    let Some(cluster) = cluster(&options, &[""]) else {
        return;
    };
    let _run = arrive(
        &cluster,
        "MenuCompleto Bar1 Bar2 MilanesaCompleta MultiClave MultiReemplazo",
    );
    step(&cluster, &[]);
    step(&cluster, &["bebida13", "segundoplato:ingrediente3"]);
    assert_eq!(
        cluster.json("admin deadlocks"),
        json!({"deadlocks": [[1, 4], [2, 3]]})
    );
}
