//! What etcd's documentation says can happen, and what its operators do.

use std::{
    fs,
    time::{Duration, Instant},
};

use rustix::process::Signal;

use super::{
    NO_INTERVAL, assert_nothing_old_returned, crash, fill_a, redis, stop, write_behind_its_back,
};
use crate::harness::{Cluster, Etcd, Resp, require, wait_for, wait_until};

const ALONE: &str = "coordinator --listen 127.0.0.1:0";

fn etcd(members: usize, tls: bool, options: &str) -> Option<Etcd> {
    require("etcdctl").then(|| Etcd::start_with(members, tls, options))?
}

fn filled(etcd: &Etcd, options: &str) -> Cluster {
    let options = format!("--entries 8192 {options}");
    let cluster = Cluster::start_with_standby(etcd, &options, &[NO_INTERVAL; 2]);
    fill_a(&cluster);
    cluster
}

fn hand_over(cluster: &mut Cluster) {
    cluster.coordinator.stop().ok();
    cluster.follow_leader();
    cluster.wait_for_instances();
}

#[test]
fn a_long_absence_is_merged_and_read_back_by_the_next_leader() {
    let limits = "--max-request-bytes 262144 --max-txn-ops 3";
    let Some(etcd) = etcd(3, false, limits) else {
        return;
    };
    let mut cluster = filled(&etcd, "--failure-timeout 10");
    crash(&mut cluster, "a");
    assert_eq!(redis(&cluster, "SET rewritten new"), "+OK");
    let mut client = Resp::connect(cluster.resp);
    for number in 0..550 {
        assert_eq!(client.run(&format!("DEL one-{number}")), ":0");
    }
    let count = || {
        let keys = etcd.ctl("get --prefix --keys-only /redistinto/absence/");
        keys.ok().split_whitespace().count()
    };
    assert!((3..50).contains(&count()), "{}", count());
    // More than one request to etcd can hold.
    let many = (0..40_000).map(|number| format!("many-{number}"));
    let words = Vec::from_iter(["DEL".into()].into_iter().chain(many));
    assert_eq!(client.call(&words).unwrap().to_string(), ":0");
    assert_eq!(client.run("DEL deleted"), ":1");

    cluster.coordinator.stop().ok();
    cluster.follow_leader();
    cluster.restart_instance("a");
    cluster.wait_for_instances();
    assert_nothing_old_returned(&cluster);
    wait_until("the record to go", || count() == 0);
}

#[test]
fn the_leader_outlives_any_one_member_of_three() {
    let Some(mut etcd) = etcd(3, false, "") else {
        return;
    };
    let mut cluster = filled(&etcd, "--failure-timeout 15");
    crash(&mut cluster, "a");
    for index in 0..3 {
        etcd.members[index].freeze();
        wait_until("a write to be recorded", || {
            redis(&cluster, &format!("DEL without-{index}")) == ":0"
        });
        etcd.members[index].thaw();
    }
    assert!(!cluster.coordinator.stderr().contains("no longer leading"));
}

#[test]
fn nobody_takes_over_within_a_lease_whatever_is_deleted() {
    let Some(etcd) = etcd(3, false, "") else {
        return;
    };
    let mut cluster = Cluster::start_with_standby(&etcd, "--failure-timeout 4", &[]);
    for command in ["del /redistinto/leader", "lease revoke", "del --prefix /"] {
        let lease = etcd.ctl("get --print-value-only /redistinto/lease").ok();
        let (standby, leader) = (&cluster.standbys[0].process, cluster.grpc.to_string());
        wait_until("the standby to know the leader", || {
            (standby.stderr().lines().last()).is_some_and(|line| line.contains(&leader))
        });
        // A frozen leader stands for one that has yet to find out.
        let frozen = Instant::now();
        cluster.coordinator.freeze();
        etcd.ctl(&command.replace("revoke", &format!("revoke {lease}")))
            .ok();
        let address = cluster.standbys[0].addresses[0];
        wait_until("the standby to lead", || {
            let asked = cluster.run(&format!("admin instances --coordinator {address}"));
            asked.code == Some(0)
        });
        assert!(frozen.elapsed() > Duration::from_secs(3), "{command}");
        cluster.coordinator.thaw();
        cluster.follow_leader();
    }
}

#[test]
fn a_leader_whose_keys_are_deleted_ends_its_term() {
    let Some(etcd) = etcd(1, false, "") else {
        return;
    };
    let mut cluster = filled(&etcd, "");
    let first = fencing_token(&cluster);
    etcd.ctl("del /redistinto/leader").ok();
    (cluster.coordinator).wait_for_log("the leader's key in etcd was changed or deleted");
    cluster.follow_leader();
    cluster.wait_for_instances();
    assert!(fencing_token(&cluster) >> 40 > first >> 40);

    crash(&mut cluster, "a");
    etcd.ctl("del /redistinto/sequence").ok();
    cluster.run("del deleted");
    (cluster.coordinator).wait_for_log("its keys in etcd were changed or deleted");
    cluster.follow_leader();
    write_behind_its_back(&cluster);
    cluster.restart_instance("a");
    assert_nothing_old_returned(&cluster);
}

#[test]
fn instances_rejoin_after_a_snapshot_is_restored_and_tokens_still_grow() {
    let Some(mut etcd) = etcd(3, false, "") else {
        return;
    };
    let mut cluster = filled(&etcd, "");
    etcd.ctl("snapshot save old.db").ok();
    cluster.restart_coordinator();
    cluster.follow_leader();
    hand_over(&mut cluster);
    write_behind_its_back(&cluster);
    let before = fencing_token(&cluster);

    etcd.restore("old.db");
    cluster
        .coordinator
        .wait_for_log("restored from an older copy");
    cluster.wait_for_instances();
    assert_nothing_old_returned(&cluster);
    assert!(fencing_token(&cluster) > before);
}

#[test]
fn a_snapshot_of_the_present_epoch_does_not_bring_a_spent_record_back() {
    let Some(mut etcd) = etcd(1, false, "") else {
        return;
    };
    let mut cluster = filled(&etcd, "--failure-timeout 10");
    stop(&mut cluster, "a");
    assert_eq!(redis(&cluster, "FLUSHALL"), "+OK");
    etcd.ctl("snapshot save old.db").ok();
    cluster.restart_instance("a");
    assert_eq!(redis(&cluster, "MSET k 1 l 2; SAVE"), "+OK; +OK");
    assert_eq!(
        cluster.json("admin map")["instances"][0]["free_entries"],
        8191
    );

    // The snapshot has the leader's lease, so only the leader's next write can find it out.
    etcd.restore("old.db");
    cluster.spawn_instance("c", NO_INTERVAL);
    wait_until("a leader to find it out", || {
        let logs = cluster.coordinator.stderr() + &cluster.standbys[0].process.stderr();
        logs.contains("restored from an older copy")
    });
    cluster.follow_leader();
    cluster.wait_for_instances();
    assert_eq!(redis(&cluster, "MGET k l"), "*[$1 $2]");
}

#[test]
fn an_older_data_folder_costs_no_key_and_tokens_still_grow() {
    // With no restart the copy is of the last epoch, and after one it gives that epoch again.
    for restarts in [0, 1, 3] {
        let mut cluster = super::filled("");
        stop(&mut cluster, "a");
        assert_eq!(redis(&cluster, "FLUSHALL"), "+OK");
        let mut copy = cluster.sandbox.program("cp", "-r data copy");
        cluster.sandbox.start(&mut copy).finish().ok();
        cluster.restart_instance("a");
        (0..restarts).for_each(|_| cluster.restart_coordinator());
        wait_until("a to take keys", || {
            cluster.json("admin status k")["would_place_on"] == "a"
        });
        assert_eq!(redis(&cluster, "MSET k 1 l 2"), "+OK");
        let before = fencing_token(&cluster);

        cluster.coordinator.stop().ok();
        let [data, copy] = ["data", "copy"].map(|name| cluster.sandbox.path(name));
        fs::remove_dir_all(&data).unwrap();
        fs::rename(copy, data).unwrap();
        cluster.respawn_coordinator();
        assert!(fencing_token(&cluster) > before);
        cluster.wait_for_instances();
        assert_eq!(redis(&cluster, "MGET k l"), "*[$1 $2]");
    }
}

/// The first that is granted. A request that the change of epoch cuts off gets none.
fn fencing_token(cluster: &Cluster) -> u64 {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    wait_for("a lock", || {
        runtime.block_on(async {
            let client = redistinto_client::Client::connect(&cluster.addresses()).await;
            let guard = client.ok()?.lock("fence", Duration::from_secs(30)).await;
            Some(guard.ok()?.fencing_token())
        })
    })
}

#[test]
fn a_quota_that_fills_is_announced_and_its_remedy_works() {
    let Some(etcd) = etcd(1, true, "--quota-backend-bytes 4000000") else {
        return;
    };
    let options = format!("--etcd-ca {}", etcd.certificate().display());
    let mut cluster = filled(&etcd, &options);
    let put = format!("put ballast {}", "x".repeat(100_000));
    assert!(!cluster.coordinator.stderr().contains("quota"));
    wait_until("three quarters of the quota", || {
        etcd.ctl(&put).ok();
        let status = etcd.ctl("endpoint status --write-out json").json();
        status[0]["Status"]["dbSize"].as_u64() > Some(3_000_000)
    });
    (cluster.coordinator).wait_for_log("% of its quota of 4000000 bytes");
    wait_until("the quota to fill", || etcd.ctl(&put).code != Some(0));
    cluster.coordinator.wait_for_log("quota is full (NOSPACE)");

    cluster.coordinator.stop().ok();
    let standby = &cluster.standbys[0].process;
    standby.wait_for_log("database space exceeded (NOSPACE); run `etcdctl compact");
    let revision = &etcd.ctl("get any --write-out json").json()["header"]["revision"];
    etcd.ctl(&format!("compact --physical {revision}")).ok();
    etcd.ctl("defrag --cluster").ok();
    etcd.ctl("alarm disarm").ok();
    cluster.follow_leader();
    cluster.wait_for_instances();
    assert_eq!(redis(&cluster, "GET kept"), "$old");
}

#[test]
fn an_authority_turns_tls_on_and_a_client_certificate_is_presented() {
    let Some(etcd) = etcd(3, true, "--client-cert-auth --trusted-ca-file cert.pem") else {
        return;
    };
    let addresses = etcd.url.replace("https://", "");
    let stand = format!("{ALONE} --etcd {addresses} --etcd-ca cert.pem");
    let anonymous = etcd.sandbox.spawn(&stand);
    anonymous.wait_for_log("--etcd-cert");
    let known = format!("{stand} --etcd-cert cert.pem --etcd-key key.pem");
    (etcd.sandbox.spawn(&known)).wait_for_log("leading the cluster");
    let half = etcd.sandbox.run(&format!("{stand} --etcd-cert cert.pem"));
    half.failed(2, &["--etcd-key"]);
}

#[test]
fn a_password_gets_new_tokens_as_they_expire_and_is_reloaded() {
    let tokens = "--bcrypt-cost 4 --auth-token jwt,sign-method=HS256,priv-key=key.pem,ttl=1s";
    let Some(etcd) = etcd(3, true, tokens) else {
        return;
    };
    for command in [
        "user add root:root",
        "user add 'rd:contraseña larga'",
        "role add rd",
        "role grant-permission rd --prefix readwrite /redistinto/",
        "user grant-role rd rd",
        "auth enable",
    ] {
        etcd.ctl(command).ok();
    }
    let stand = format!("{ALONE} --etcd {} --etcd-ca cert.pem", etcd.url);
    etcd.sandbox.spawn(&stand).wait_for_log("give --etcd-user");

    etcd.sandbox.write("password", "mistyped\n");
    let stand = format!("{stand} --etcd-user rd --etcd-password-file password");
    let mut leader = etcd.sandbox.spawn(&format!("{stand} --log-level trace"));
    leader.wait_for_log("check --etcd-user and --etcd-password-file");
    etcd.sandbox.write("password", "contraseña larga\n");
    leader.signal(Signal::HUP);
    leader.wait_for_log("leading the cluster");
    let elected = Instant::now();

    let elsewhere = etcd.sandbox.spawn(&format!("{stand} --etcd-prefix /other"));
    elsewhere.wait_for_log("a role with readwrite");
    wait_until("a token and a lease to pass", || {
        elected.elapsed() > Duration::from_secs(5)
    });
    let log = leader.stop().exited(0).stderr;
    assert!(!log.contains("no longer leading"), "{log}");
    assert!(!log.contains("contraseña"), "{log}");
}
