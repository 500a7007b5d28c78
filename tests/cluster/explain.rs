//! `--explain`, and what the operations log says of a write. The course's page has more examples.

use std::fmt::Write;

use serde_json::{Value, json};

use crate::harness::{Cluster, Resp, wait_until};

const TINY: &str = "--entries 4 --entry-size 4";

/// Fills the store, leaves two holes, and makes a write that needs a victim and a compaction.
const CROWDED: &str = "GET a\nSET a 1\nGET b\nSET b 12345\nGET c\nSET c 1\nSET b 1\n\
    GET d\nSET d 12345\nSTORE d";

fn explanations(cluster: &Cluster, source: impl AsRef<[u8]>) -> Vec<Value> {
    let mut run = cluster.spawn("run - --explain --json");
    serde_json::from_value(run.send(source).finish().json()["explanations"].take()).unwrap()
}

fn run(first: u64, entries: u64) -> Value {
    json!({"first_entry": first, "entries": entries})
}

#[test]
fn a_write_tells_its_victims_and_its_compaction_with_or_without_a_replica() {
    for instances in [&[""][..], &["", "--replica-of a"]] {
        let cluster = Cluster::start(
            &format!("{TINY} --operations-log operations.log"),
            instances,
        );
        let all = explanations(&cluster, CROWDED);
        assert_eq!(all[1]["placement"]["reason"], "rotation");
        assert_eq!(all[6]["placement"]["reason"], "present");
        let shrunk = &all[6]["write"];
        assert_eq!(
            [&shrunk["held"], &shrunk["taken"]],
            [&run(1, 2), &run(1, 1)]
        );

        let write = &all[8]["write"];
        assert_eq!(
            [&write["victims"][0]["key"], &write["compaction"]["kind"]],
            ["a", "round"]
        );
        assert_eq!(write["compaction"]["free_runs"], 2);
        assert_eq!(write["taken"], run(2, 2));
        assert_eq!(write["before"]["values"][0]["key"], "a");
        assert_eq!(write["after"]["values"], {
            let mut map = cluster.json("admin map")["instances"][0]["values"].take();
            (0..3).for_each(|at| map[at]["preview"] = json!(["1", "1", "12345"][at]));
            map
        });

        let log = cluster.operations(10);
        let told = |at: usize| {
            json!([
                log[at]["instance"],
                log[at]["replaced"],
                log[at]["compacted"]
            ])
        };
        assert_eq!(told(0), json!([null, [], false]));
        assert_eq!(told(8), json!(["a", ["a"], true]));
        assert_eq!(told(9), json!(["a", [], false]));
    }
}

#[test]
fn the_log_has_the_victims_of_a_script_that_is_not_explained() {
    let cluster = Cluster::start(&format!("{TINY} --operations-log operations.log"), &[""]);
    let printed = cluster.script(format!("{CROWDED}\nGET d")).ok();
    assert!(!printed.contains("replaces"), "{printed}");
    let log = cluster.operations(11);
    assert_eq!(
        [&log[8]["replaced"], &log[8]["compacted"]],
        [&json!(["a"]), &json!(true)]
    );
    assert_eq!(log[10]["instance"], "a");
    assert_eq!(
        cluster
            .spawn("run - --json")
            .send("GET a")
            .finish()
            .json()
            .get("explanations"),
        None
    );
}

#[test]
fn scripts_are_shown_in_the_order_in_which_they_ran() {
    let options = "--scheduler sjf-preemptive --blocked-keys gate --operations-log operations.log";
    let cluster = Cluster::start(options, &[""]);
    let names = Vec::from_iter((0..12).map(|n| format!("s{n}")));
    for (n, name) in names.iter().enumerate() {
        let round = format!("GET own{n}\n").repeat(n % 4) + "GET gate\nSTORE gate\n";
        cluster.sandbox.write(name, round.repeat(5));
    }
    let mut run = cluster.spawn(&format!("run --explain --json {}", names.join(" ")));
    cluster.wait_for_script("s11", "blocked");
    cluster.ok("admin unblock gate");
    let report = run.wait().exited(0).json();
    let shown = report["explanations"].as_array().unwrap();
    let brief = |it: &Value| json!([it["script"], it["line"], it["outcome"]]);
    let logged = cluster.operations(shown.len());
    assert_eq!(
        Vec::from_iter(shown.iter().map(brief)),
        Vec::from_iter(logged.iter().map(brief))
    );
    let first = &shown[0]["turn"];
    assert_eq!(first["ready"].as_array().unwrap().len(), 8);
    assert_eq!(
        [&first["unlisted"], &first["tied"]],
        [&json!(4), &json!(true)]
    );
}

#[test]
fn a_statement_that_fails_is_explained_too() {
    let cluster = Cluster::start(TINY, &["--replace none"]);
    let source = "GET a\nSET a 123456789\nGET b\nSET b 12345\n";
    let run = cluster
        .spawn("run - --explain")
        .send(source)
        .finish()
        .exited(1);
    let (_, refused) = run
        .stdout
        .split_once("stdin:4  SET b 12345 → no_space\n")
        .unwrap();
    assert!(refused.contains("instance: a, because el") && refused.contains("before │a"));
    assert!(!refused.contains("after") && run.stderr.contains("error[no_space]"));

    let shell = cluster
        .spawn("shell --explain")
        .send(format!("{source}SET b 1\n"))
        .finish()
        .exited(0);
    assert_eq!(shell.stdout.matches("instance: a").count(), 3);
    assert!(
        shell.stdout.contains("OK\n    instance: a, because el"),
        "{}",
        shell.stdout
    );
    let shell = cluster
        .spawn("shell --explain --json")
        .send("GET b\n")
        .finish()
        .json();
    assert_eq!(shell["explanation"]["statement"], "GET b → 1");
}

#[test]
fn a_key_of_an_instance_that_is_down_is_placed_afresh() {
    let mut cluster = Cluster::start(&format!("{TINY} --distribution ke"), &["", ""]);
    let all = explanations(&cluster, "GET k\nSET k 1\nGET 7\nSET 7 1");
    assert_eq!(
        [
            &all[1]["placement"]["letters"],
            &all[3]["placement"]["reason"]
        ],
        ["a-m", "rotation"]
    );
    cluster.instance("a").kill();
    cluster.wait_for_state("a", "down");
    let all = explanations(&cluster, "GET k\nSET k 2");
    assert_eq!(
        [&all[1]["instance"], &all[1]["placement"]["relocated"]],
        [&json!("b"), &json!(true)]
    );
}

#[test]
fn one_write_with_thousands_of_victims_lists_a_bounded_number() {
    let options = "--entries 3000 --entry-size 1 --operations-log operations.log";
    let cluster = Cluster::start(options, &["--replacement lru"]);
    let mut fill = String::from("MSET");
    (0..3000).for_each(|n| write!(fill, " k{n} 1").unwrap());
    Resp::connect(cluster.resp).run(&fill);
    let all = explanations(&cluster, format!("GET big\nSET big {}", "ñ".repeat(1250)));
    let write = &all[1]["write"];
    assert_eq!(
        [&write["unlisted"], &write["before"]],
        [&json!(1500), &json!(null)]
    );
    assert_eq!(write["victims"][0]["newer"][7], "k8");
    assert_eq!(
        all[1]["statement"],
        format!("SET big {}… (2500 bytes)", "ñ".repeat(60))
    );
    assert!(
        all[1]["text"]
            .as_array()
            .unwrap()
            .contains(&json!("replaces: 2484 more"))
    );
    assert_eq!(cluster.operations(2)[1]["replaced_unlisted"], 1500);
}

#[test]
fn keys_values_and_names_cannot_drive_the_terminal() {
    let cluster = Cluster::start(
        "--entries 2 --scheduler hrrn --initial-estimate 0",
        &["--replacement lru"],
    );
    let source =
        "GET a\x1b[2J\nSET a\x1b[2J \x1b[31m\nGET b\u{202e}\nSET b\u{202e} 1\nGET c\nSET c 1";
    cluster.sandbox.write("x\x1b[1m", source);
    cluster.ok("admin pause");
    let mut run = cluster.spawn("run --explain 'x\x1b[1m'");
    wait_until("the script", || !cluster.scripts().is_empty());
    let stepped = String::from_iter((0..6).map(|_| cluster.ok("admin step")));
    for printed in [stepped, run.wait().ok()] {
        assert!(
            printed.contains("replaces: 'a\\") && printed.contains("used since"),
            "{printed}"
        );
        assert!(!printed.contains(['\x1b', '\u{202e}']), "{printed:?}");
    }
}
