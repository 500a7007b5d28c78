//! What tools ask about the server and its clients.

use crate::harness::{Cluster, Resp, wait_until};

#[test]
fn clients_are_listed_reset_and_killed() {
    let cluster = Cluster::start("", &[""]);
    let [mut first, mut second] = [(); 2].map(|()| Resp::connect(cluster.resp));
    first.run("CLIENT SETNAME one; CLIENT SETINFO lib-name mine; SELECT 2; GET k");
    let id = first
        .run("CLIENT ID; GET k")
        .split([':', ';'])
        .nth(1)
        .unwrap()
        .to_owned();
    let (listed, address) = (
        second.run("CLIENT LIST"),
        first.socket().local_addr().unwrap(),
    );
    for field in [
        &format!("id={id} addr={address} name=one "),
        " db=2 ",
        " cmd=get ",
        " lib-name=mine ",
    ] {
        assert!(listed.contains(field), "{listed}");
    }
    assert_eq!(
        first.run("MULTI; RESET; CLIENT GETNAME"),
        "+OK; +RESET; nil"
    );
    assert!(first.run("CLIENT INFO").contains(" db=0 "));
    assert_eq!(
        second.run(&format!("CLIENT KILL ID {id}; CLIENT KILL TYPE normal")),
        ":1; :0"
    );
    assert!(first.is_closed());
}

#[test]
fn a_background_save_dumps_and_moves_the_last_save_on() {
    let cluster = Cluster::start("", &["--dump-interval 0"]);
    let mut resp = Resp::connect(cluster.resp);
    let before = resp.run("LASTSAVE");
    wait_until("the next second", || {
        !resp.run("TIME").contains(&before[1..])
    });
    assert_eq!(
        resp.run("SET k v; BGSAVE"),
        "+OK; +Background saving started"
    );
    wait_until("the save", || resp.run("LASTSAVE") != before);
    assert!(cluster.sandbox.path("a/k").exists());
}

#[test]
fn errors_say_what_this_store_is_for() {
    let cluster = Cluster::start("", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    assert!(
        resp.run("LPUSH k v")
            .contains("keeps strings, and has no lists")
    );
    assert!(
        resp.run(&format!("GET {}", "k".repeat(41)))
            .contains("--preset cache")
    );
    cluster.coordinator.wait_for_log("--preset cache");
}

#[test]
fn a_preset_shows_in_the_settings_and_in_the_figures() {
    let cluster = Cluster::start("--preset store --max-memory 8MiB", &["--preset store"; 2]);
    let mut client = Resp::connect(cluster.resp);
    for (name, value) in [
        ("preset", "store"),
        ("max-memory", "8388608"),
        ("maxmemory", "16777216"),
        ("maxmemory-policy", "noeviction"),
        ("persistence", "log"),
        ("appendfsync", "always"),
    ] {
        let reply = client.run(&format!("CONFIG GET {name}"));
        assert!(reply.contains(value), "{name}: {reply}");
    }
    let refusal = client.run(&format!("SET {} v", "k".repeat(1025)));
    assert!(refusal.contains("key_too_long"), "{refusal}");
    assert!(!refusal.contains("--preset"), "{refusal}");
}
