//! Placement, the entry map and compaction.

use std::cell::Cell;

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::harness::Cluster;

fn layout(instance: &Value) -> Value {
    let values = instance["values"].as_array().unwrap().iter();
    values
        .map(|v| json!([v["key"], v["first_entry"], v["entries"], v["size"]]))
        .collect()
}

#[test]
fn each_distribution_chooses_as_documented() {
    for (distribution, expected) in [("el", "abca"), ("lsu", "abcb"), ("ke", "cabc")] {
        let options = format!("--entries 8 --entry-size 4 --distribution {distribution}");
        let cluster = Cluster::start(&options, &[""; 3]);
        let mut chosen = String::new();
        for (key, value) in [
            ("zeta", "123456789"),
            ("Ave", "1"),
            ("mar", "12345"),
            ("sol", "1"),
        ] {
            let foreseen = cluster.json(&format!("admin status {key}"))["would_place_on"].clone();
            cluster.ok(&format!("set {key} {value}"));
            assert_eq!(
                cluster.json(&format!("admin status {key}"))["instance"],
                foreseen
            );
            chosen += foreseen.as_str().unwrap();
        }
        assert_eq!(chosen, expected, "{distribution}");
    }
}

#[test]
fn compaction_closes_holes_and_reports_what_moved() {
    let cluster = Cluster::start("--entries 6 --entry-size 6", &[""]);
    for command in [
        "set p x --pin",
        "set gone x",
        "set dish milanesa",
        "del gone",
    ] {
        cluster.ok(command);
    }
    let picture = cluster.ok("admin map");
    assert!(
        picture.contains("│*p    │░░░░░░│dish         │░░░░░░┊░░░░░░│"),
        "{picture}"
    );
    assert!(
        picture.contains("│x·····│░░░░░░│milane┊sa····│"),
        "{picture}"
    );
    assert!(
        picture.contains("1 pinned, 3 entries free in 2 holes"),
        "{picture}"
    );

    let moved = &cluster.json("admin compact")["instances"][0];
    assert_eq!([&moved["moved_values"], &moved["moved_entries"]], [1, 2]);
    let map = &cluster.json("admin map")["instances"][0];
    assert_eq!(layout(map), json!([["p", 0, 1, 1], ["dish", 1, 2, 8]]));
    assert_eq!([&map["free_entries"], &map["compactions"]], [3, 1]);

    let limited = cluster.json("admin map --limit 1");
    assert_eq!(layout(&limited["instances"][0]), json!([["p", 0, 1, 1]]));
}

#[tokio::test]
async fn compaction_under_concurrent_writes_fails_nothing_and_changes_nothing() {
    const ROUNDS: u64 = 30;
    let cluster = Cluster::start("--entries 1024 --entry-size 8", &[""; 3]);
    let (client, done) = (&cluster.client().await, &Cell::new(false));
    let writer = |writer: u64| async move {
        let mut random = fastrand::Rng::with_seed(writer);
        let mut written = vec![None; 16];
        while !done.get() {
            let slot = random.usize(..written.len());
            let key = format!("{writer}:{slot}");
            assert_eq!(
                client.get(&key).await.unwrap().map(Vec::from),
                written[slot]
            );
            let value: Vec<_> = (0..random.usize(..48)).map(|_| random.u8(..)).collect();
            client.set(&key, &value).await.unwrap();
            written[slot] = Some(value);
        }
        let keys = (0..written.len()).map(|slot| format!("{writer}:{slot}"));
        let stored = client.get_many(keys).await.unwrap().into_iter();
        assert_eq!(
            stored.map(|value| value.map(Vec::from)).collect::<Vec<_>>(),
            written
        );
    };
    let operator = async {
        let (mut rounds, mut moved) = (0, 0);
        while rounds < ROUNDS || moved < 200 {
            let report = client.admin().compact().await.unwrap();
            assert_eq!(report.instances.len(), 3);
            moved += report.instances.iter().map(|i| i.moved_values).sum::<u64>();
            rounds += 1;
        }
        done.set(true);
        rounds
    };
    let (_, rounds) = tokio::join!(join_all((0..8).map(writer)), operator);
    for instance in cluster.json("admin map")["instances"].as_array().unwrap() {
        assert_eq!(instance["compactions"], rounds);
    }
}
