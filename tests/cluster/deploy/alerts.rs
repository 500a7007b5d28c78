//! The alert rules, against made-up series and against what a cluster really serves.

use serde_json::json;

use super::{get, read};
use crate::harness::{Cluster, Resp, Sandbox, require, wait_until};

fn scrape(cluster: &Cluster) -> String {
    get(&format!("http://{}/metrics", cluster.http)).unwrap().1
}

fn promtool(sandbox: &Sandbox, arguments: &str) {
    sandbox.import("deploy/prometheus");
    let mut command = sandbox.program("promtool", arguments);
    sandbox.start(&mut command).finish().ok();
}

/// Checks which alerts fire once the cluster has been as it is for twenty minutes.
fn assert_firing(cluster: &Cluster, alerts: &[&str]) {
    let metrics = scrape(cluster) + "up 1";
    let samples = metrics.lines().filter(|line| !line.starts_with('#'));
    let series = Vec::from_iter(samples.map(|line| {
        let (series, value) = line.rsplit_once(' ').unwrap();
        let (name, labels) = series.split_once('{').unwrap_or((series, "}"));
        let series = format!(r#"{name}{{job="redistinto",{labels}"#);
        json!({"series": series, "values": format!("{value}x20")})
    }));
    let expected =
        Vec::from_iter(alerts.iter().map(
            |name| json!({"labels": format!(r#"{{alertname="Redistinto{name}"}}"#), "value": 1}),
        ));
    let firing = r#"group by (alertname) (ALERTS{alertstate="firing"})"#;
    let check = json!({"expr": firing, "eval_time": "20m", "exp_samples": expected});
    let test = json!({"interval": "1m", "input_series": series, "promql_expr_test": [check]});
    let file = json!({"rule_files": ["deploy/prometheus/alerts.yml"], "tests": [test]});
    cluster.sandbox.write("scraped.yml", file.to_string());
    promtool(&cluster.sandbox, "test rules scraped.yml");
}

#[test]
fn the_rules_pass_their_own_tests() {
    if require("promtool") {
        let sandbox = Sandbox::new();
        promtool(&sandbox, "check rules deploy/prometheus/alerts.yml");
        promtool(&sandbox, "test rules deploy/prometheus/alerts.test.yml");
    }
}

#[test]
fn the_rules_name_only_metrics_that_are_served() {
    let cluster = Cluster::start("--preset store", &["--preset store"]);
    Resp::connect(cluster.resp).run("SET word x; INCR word");
    let (metrics, rules) = (scrape(&cluster), read("prometheus/alerts.yml"));
    let words = rules.split(|c: char| !c.is_alphanumeric() && c != '_');
    let names = Vec::from_iter(words.filter(|word| word.starts_with("redistinto_")));
    assert!(names.len() > 10);
    for name in names {
        let is_sample = |line: &str| line.split(['{', ' ']).next() == Some(name);
        assert!(metrics.lines().any(is_sample), "no {name} in {metrics}");
    }
}

#[test]
fn a_real_store_raises_alerts_as_it_fills_and_loses_copies() {
    if !require("promtool") {
        return;
    }
    let store = "--preset store --sync 1s";
    let mut cluster = Cluster::start("--preset store --max-memory 4MiB --min-copies 2", &[store]);
    cluster.spawn_instance("b", &format!("{store} --replica-of a"));
    wait_until("a copy", || cluster.run("set k v").code == Some(0));
    assert_firing(&cluster, &[]);

    let (mut resp, value) = (Resp::connect(cluster.resp), "x".repeat(10_000));
    let mut replies = (0..1000).map(|key| resp.run(&format!("SET {key} {value}")));
    assert!(replies.any(|reply| reply.contains("no_space")));
    cluster.instance("b").stop();
    cluster.wait_for_state("b", "down");
    let alerts = ["MemoryNearlyFull", "TooFewCopies", "CopyOutOfSync"];
    assert_firing(&cluster, &alerts);

    cluster.instance("a").stop();
    cluster.wait_for_state("a", "down");
    assert_firing(&cluster, &["MemoryNearlyFull", "ShardDown"]);
}
