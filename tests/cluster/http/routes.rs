//! What each route answers.

use serde_json::{Value, json};

use super::{Answer, JSON, ask};
use crate::harness::{Cluster, Resp, require, wait_until};

fn get(cluster: &Cluster, path: &str) -> Answer {
    ask(cluster.http, &format!("GET {path}"), &[], "")
}

fn post(cluster: &Cluster, action: &str, body: Value) -> Answer {
    let request = format!("POST /api/{action}");
    ask(cluster.http, &request, &[JSON], &body.to_string())
}

#[test]
fn ready_means_that_an_instance_is_up() {
    let mut cluster = Cluster::start("", &[]);
    assert_eq!(get(&cluster, "/healthz").status, 200);
    assert_eq!(get(&cluster, "/readyz").status, 503);
    cluster.spawn_instance("a", "");
    wait_until("readiness", || get(&cluster, "/readyz").status == 200);
    cluster.instance("a").kill();
    wait_until("its end", || get(&cluster, "/readyz").status == 503);
}

#[test]
fn metrics_count_what_happened_and_pass_promtool() {
    let mut cluster = Cluster::start("--entries 2 --read-cache 1MiB", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    resp.run("SET a 1; SET b 2; SET secret-key x");
    resp.run("GET b");
    resp.run("GET b; GET absent; INCR secret-key");
    cluster.ok("admin compact");
    cluster.instance("a").stop();
    cluster.wait_for_state("a", "down");

    let metrics = get(&cluster, "/metrics").body;
    let samples: Vec<_> = metrics.lines().filter(|l| !l.starts_with('#')).collect();
    for expected in [
        "leading 1",
        "writes_total 4",
        "hits_total 2",
        "misses_total 1",
        "read_cache_hits_total 1",
        "compaction_rounds_total 1",
        r#"errors_total{code="invalid_value"} 1"#,
        r#"instance_up{name="a"} 0"#,
        r#"instance_replacements_total{name="a"} 1"#,
    ] {
        let expected = format!("redistinto_{expected}");
        assert!(samples.contains(&&*expected), "no {expected} in {metrics}");
    }
    assert!(samples.iter().all(|line| line.starts_with("redistinto_")));
    assert!(metrics.contains(r#"le="+Inf""#) && !metrics.contains("secret-key"));

    if require("promtool") {
        let mut check = cluster.sandbox.program("promtool", "check metrics");
        cluster
            .sandbox
            .start(&mut check)
            .send(metrics)
            .finish()
            .ok();
    }
}

#[test]
fn maps_and_keys_are_as_the_admin_commands_have_them() {
    let cluster = Cluster::start("--entries 8 --entry-size 4", &[""]);
    Resp::connect(cluster.resp).run("SET a&b 123456; SET gone 1; SET c 1; DEL gone");
    let map = &get(&cluster, "/api/map?from=1&to=5&slices=2&preview=3").json()["instances"][0];
    assert_eq!(map["slices"], json!([1, 1]));
    assert_eq!(map["values"][0]["preview"], "123");
    assert_eq!(map["values"][1]["first_entry"], 3);

    let mut expected = cluster.json("admin status 'a&b'");
    expected["size"] = 6.into();
    assert_eq!(get(&cluster, "/api/key?key=a%26b").json(), expected);

    let report = post(&cluster, "compact", json!({})).json();
    assert_eq!(report["instances"][0]["moved_values"], 1);
    assert_eq!(post(&cluster, "dump", json!({})).status, 200);
    assert!(cluster.sandbox.path("a/c").exists());
}

#[test]
fn a_key_that_is_not_text_is_found_under_the_name_that_the_map_shows() {
    let cluster = Cluster::start("", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    resp.call(&[&b"SET"[..], b"k\xff", b"binary"]).unwrap();
    let map = get(&cluster, "/api/map").json();
    assert_eq!(map["instances"][0]["values"][0]["key"], r"k\xff");
    let look_up = || get(&cluster, "/api/key?key=k%5Cxff").json()["value"].clone();
    assert_eq!(look_up(), "binary");
    resp.call(&["SET", r"k\xff", "spelled so"]).unwrap();
    assert_eq!(look_up(), "spelled so");
}

#[test]
fn a_script_runs_to_its_end_or_its_error() {
    let cluster = Cluster::start("", &[""]);
    let script = "GET k\nSET k v\nSTORE k\nSET k again";
    let body = post(&cluster, "run", json!({"script": script})).body;
    let parse = |line| serde_json::from_str::<Value>(line).unwrap();
    let events: Vec<_> = body.lines().map(parse).collect();
    assert_eq!(events.len(), 5, "{body}");
    assert_eq!(events[2]["op"], "SET");
    assert_eq!(events[4]["error"]["code"], "key_not_locked");
    assert_eq!(events[4]["line"], 4);
    assert_eq!(cluster.ok("get k"), "v");

    let refused = post(&cluster, "run", json!({"script": "GET k\nSTOR k"}));
    assert_eq!(refused.status, 400);
    assert_eq!(refused.json()["error"]["line"], 2);
}

#[test]
fn bad_requests_are_told_why() {
    let cluster = Cluster::start("", &[""]);
    let long_key = format!("/api/key?key={}", "k".repeat(41));
    for (answer, status, cause) in [
        (get(&cluster, "/nowhere"), 404, "no such route"),
        (get(&cluster, "/api/key"), 400, "missing field `key`"),
        (get(&cluster, &long_key), 400, "key_too_long"),
        (get(&cluster, "/api/map?from=-1"), 400, "from"),
        (get(&cluster, "/api/map?instance=z"), 404, "no_such_inst"),
        (post(&cluster, "kill", json!({"id": "x"})), 400, "id"),
        (post(&cluster, "kill", json!({"id": 9})), 404, "no_such_scr"),
    ] {
        assert_eq!(answer.status, status, "{}", answer.body);
        assert!(answer.json()["error"].to_string().contains(cause));
    }
}
