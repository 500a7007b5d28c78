//! Coordinators that elect a leader through a real etcd.

use std::time::{Duration, Instant};

use redistinto_client::Code;

use super::{NO_INTERVAL, assert_nothing_old_returned, fill_a, redis, write_behind_its_back};
use crate::harness::{Cluster, Etcd, Resp, wait_until};

const WAIT: Duration = Duration::from_secs(30);

fn filled(etcd: &Etcd, options: &str) -> Cluster {
    let cluster = Cluster::start_with_standby(etcd, options, &[NO_INTERVAL; 2]);
    fill_a(&cluster);
    cluster
}

#[tokio::test]
async fn service_is_back_within_ten_seconds_of_killing_the_leader() {
    let Some(etcd) = Etcd::start() else { return };
    let mut cluster = filled(&etcd, "");
    let refusal = Resp::connect(cluster.standbys[0].addresses[1])
        .read()
        .unwrap();
    assert!(refusal.to_string().contains("standing by"), "{refusal}");
    let client = cluster.client().await;
    let mut guard = client.lock("stored", WAIT).await.unwrap();
    guard.set("safe").await.unwrap();
    guard.store().await.unwrap();
    client.set("in-memory", "too").await.unwrap();

    let killed = Instant::now();
    cluster.coordinator.kill();
    guard.lost().await;
    let values = client
        .get_many(["stored", "in-memory", "kept"])
        .await
        .unwrap();
    let outage = killed.elapsed();
    println!("service was back after {outage:?}");
    assert!(outage < Duration::from_secs(10), "{outage:?}");
    assert_eq!(
        values,
        ["safe", "too", "old"].map(|value| Some(value.into()))
    );

    let next = client.lock("stored", WAIT).await.unwrap();
    assert!(next.fencing_token() > guard.fencing_token());
    assert_eq!(
        guard.set("late").await.unwrap_err().code,
        Code::KeyNotLocked
    );
}

#[test]
fn a_frozen_leader_changes_nothing_when_it_wakes() {
    let Some(etcd) = Etcd::start() else { return };
    let mut cluster = filled(&etcd, "--failure-timeout 2 --read-cache 1MiB");
    let [mut writer, mut reader] = [(); 2].map(|()| Resp::connect(cluster.resp));
    assert_eq!(writer.run("PING"), "+PONG");
    assert_eq!(reader.run("GET rewritten"), "$old");

    cluster.coordinator.freeze();
    cluster.follow_leader();
    write_behind_its_back(&cluster);
    writer.send("SET kept usurped\r\nFLUSHALL\r\n").unwrap();
    reader.send("GET rewritten\r\n").unwrap();
    cluster.standbys[0].process.thaw();
    for mut connection in [writer, reader] {
        let reply = connection.read().map(|reply| reply.to_string());
        assert!(
            reply.as_ref().map_or(true, |text| text.starts_with('-')),
            "{reply:?}"
        );
    }
    cluster.standbys[0].process.wait_for_log("standing by");
    cluster.wait_for_instances();
    assert_nothing_old_returned(&cluster);

    // It is a sound standby, and a clean stop hands over to it.
    cluster.coordinator.stop().ok();
    cluster.follow_leader();
    cluster.wait_for_instances();
    assert_nothing_old_returned(&cluster);
}

#[test]
fn what_an_instance_missed_survives_a_failover() {
    let Some(etcd) = Etcd::start() else { return };
    let mut cluster = filled(&etcd, "--failure-timeout 2");
    cluster.instance("a").kill();
    cluster.wait_for_state("a", "down");
    write_behind_its_back(&cluster);
    cluster.coordinator.kill();
    cluster.follow_leader();
    cluster.restart_instance("a");
    cluster.wait_for_instances();
    assert_nothing_old_returned(&cluster);
}

#[test]
fn without_etcd_nobody_leads_and_nothing_is_lost() {
    let Some(mut etcd) = Etcd::start() else {
        return;
    };
    let mut cluster = filled(&etcd, "--failure-timeout 2");
    write_behind_its_back(&cluster);
    etcd.members[0].freeze();
    wait_until("the leader to step down", || {
        cluster.run("get kept").code == Some(3)
    });
    etcd.members[0].thaw();
    cluster.follow_leader();
    cluster.wait_for_instances();
    assert_nothing_old_returned(&cluster);
    assert_eq!(redis(&cluster, "DBSIZE"), ":5");
}

#[test]
fn etcd_is_reached_over_tls_only_if_its_certificate_is_trusted() {
    let Some(etcd) = Etcd::start_with_tls() else {
        return;
    };
    let trust = format!("--etcd-ca {}", etcd.certificate().display());
    let mut cluster = filled(&etcd, &trust);
    cluster.coordinator.stop().ok();
    cluster.follow_leader();
    cluster.wait_for_instances();
    assert_eq!(redis(&cluster, "GET kept"), "$old");

    let other = rcgen::generate_simple_self_signed(["other.test".into()]).unwrap();
    cluster.sandbox.write("other.pem", other.cert.pem());
    let stand = format!("coordinator --listen 127.0.0.1:0 --etcd {}", etcd.url);
    cluster.sandbox.run(&stand).failed(2, &["--etcd-ca"]);
    let doubting = format!("{stand} --etcd-ca other.pem");
    let doubting = cluster.sandbox.spawn(&doubting);
    doubting.wait_for_log("cannot stand for election");
    let log = doubting.stderr();
    assert!(log.contains("certificate"), "{log}");
}
