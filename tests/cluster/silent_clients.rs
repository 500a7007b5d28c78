//! A lock does not outlive a client that has stopped answering, and a live client keeps it.

use std::{
    io::Write,
    net::TcpStream,
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use redistinto_client::Code;

use crate::harness::{Cluster, PATIENCE, Resp, wait_until};

const OPTIONS: &str = "--client-timeout 1s --blocked-keys gate";

/// Well past the time-out.
const LONG: Duration = Duration::from_millis(2500);

fn is_held(cluster: &Cluster, key: &str) -> bool {
    !cluster.json(&format!("admin waiters {key}"))["holder"].is_null()
}

/// It locks `k`, and then has far more to show than its reader takes.
fn talkative_script(cluster: &Cluster) -> String {
    Resp::connect(cluster.resp).run("SETRANGE k 16000 x");
    "GET k\n".repeat(20_000) + "GET gate\n"
}

#[test]
fn a_shell_that_is_frozen_and_then_granted_a_lock_loses_it_and_is_told() {
    let cluster = Cluster::start(OPTIONS, &[""]);
    let mut shell = cluster.spawn("shell");
    shell.send("GET gate\n");
    cluster.wait_for_script("shell", "blocked");
    shell.freeze();
    cluster.ok("admin unblock gate");
    cluster.script("GET gate\nSET gate other").ok();
    shell.thaw();
    let told = shell.send("SET gate stale\n").finish().stderr;
    assert!(told.contains("--client-timeout"), "{told}");
    assert_eq!(cluster.ok("get gate"), "other");
}

#[test]
fn a_frozen_script_loses_its_locks_unless_the_time_out_is_zero() {
    for timeout in [1, 0] {
        let options = format!("--client-timeout {timeout} --blocked-keys gate");
        let cluster = Cluster::start(&options, &[""]);
        cluster.sandbox.write("holder.esi", "GET k\nGET gate");
        let mut run = cluster.spawn("run holder.esi");
        cluster.wait_for_script("holder.esi", "blocked");
        run.freeze();
        if timeout == 0 {
            thread::sleep(LONG);
            assert!(is_held(&cluster, "k"));
        } else {
            wait_until("the lock to be free", || !is_held(&cluster, "k"));
            run.thaw();
            run.finish().failed(1, &["--client-timeout"]);
        }
    }
}

#[tokio::test]
async fn a_client_lock_is_lost_while_its_runtime_is_blocked() {
    let cluster = Cluster::start(OPTIONS, &[""]);
    let mut guard = cluster.client().await.lock("k", PATIENCE).await.unwrap();
    // This test has one thread, which now answers no ping.
    wait_until("the lock to be free", || !is_held(&cluster, "k"));
    assert!(guard.lost().await.message.contains("--client-timeout"));
    assert_eq!(guard.set("v").await.unwrap_err().code, Code::KeyNotLocked);
}

#[tokio::test(flavor = "multi_thread")]
async fn live_clients_keep_their_locks_even_across_a_freeze_of_the_coordinator() {
    let mut cluster = Cluster::start(&format!("{OPTIONS} --failure-timeout 30"), &[""]);
    let guard = cluster.client().await.lock("l", PATIENCE).await.unwrap();
    let mut shell = cluster.spawn("shell");
    shell.send("GET s\n");
    cluster
        .sandbox
        .write("long.esi", talkative_script(&cluster));
    let mut unread = cluster.command("run long.esi");
    let mut unread = unread.stdout(Stdio::piped()).spawn().unwrap();
    wait_until("the locks", || {
        ["k", "s"].iter().all(|key| is_held(&cluster, key))
    });

    // An instance that answers no ping, as in a long compaction, is no silent client either.
    cluster.instance("a").freeze();
    thread::sleep(LONG);
    cluster.instance("a").thaw();
    cluster.coordinator.freeze();
    thread::sleep(LONG / 2);
    cluster.coordinator.thaw();
    guard.set("v").await.unwrap();
    let are_held = ["k", "s"].map(|key| is_held(&cluster, key));
    unread.kill().and_then(|()| unread.wait()).unwrap();
    assert_eq!(are_held, [true; 2]);
    assert!(!cluster.coordinator.stderr().contains("instance is down"));
}

#[test]
fn a_dashboard_script_whose_output_is_not_read_loses_its_locks() {
    let cluster = Cluster::start(OPTIONS, &[""]);
    let body = serde_json::json!({"script": talkative_script(&cluster)}).to_string();
    let (mut page, began) = (TcpStream::connect(cluster.http).unwrap(), Instant::now());
    let head = "POST /api/run HTTP/1.1\r\ncontent-type: application/json";
    write!(
        page,
        "{head}\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
    .unwrap();
    cluster.wait_for_script("dashboard", "aborted");
    assert!(began.elapsed() >= Duration::from_secs(1) && !is_held(&cluster, "k"));
}
