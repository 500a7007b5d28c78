//! `get`, `set`, `del`, `scan`, `shell` and the help.

use std::{io, process::Stdio};

use serde_json::json;

use crate::harness::{Cluster, Sandbox, wait_until};

#[test]
fn values_round_trip_byte_for_byte() {
    let cluster = Cluster::start("", &[""; 2]);
    let bytes: Vec<u8> = (0..=255).collect();
    cluster.spawn("set blob").send(&bytes).finish().ok();
    assert_eq!(cluster.run("get blob").exited(0).raw_stdout, bytes);
    for (set, get, value) in [
        ("n -5", "n", "-5"),
        ("empty ''", "empty", ""),
        ("-- -k -v", "-- -k", "-v"),
    ] {
        cluster.ok(&format!("set {set}"));
        assert_eq!(cluster.ok(&format!("get {get}")), value);
    }
    assert_eq!(cluster.json("scan 'b*'"), json!({"keys": ["blob"]}));
    assert_eq!(cluster.json("del blob n absent"), json!({"deleted": 2}));
    assert_eq!(cluster.ok("scan").lines().count(), 2);
    cluster.run("get blob").failed(1, &["key_not_found"]);
}

#[test]
fn a_value_can_be_pinned_or_expire() {
    let cluster = Cluster::start("--entries 1", &[""]);
    cluster.ok("set brief v --ttl 0.05s");
    wait_until("it to expire", || cluster.run("get brief").code == Some(1));
    cluster.ok("set kept v --pin");
    cluster.run("set other v").failed(1, &["no_space"]);
    assert_eq!(cluster.json("get kept")["pinned"], true);
}

#[test]
fn keys_and_values_cannot_drive_a_terminal() {
    let cluster = Cluster::start("--entries 4", &[""]);
    let key = "k\x1b[2J";
    let mut shown = cluster
        .script(format!("GET {key}\nSET {key} \x1b[31m\nGET {key}"))
        .ok();
    for command in [
        "scan",
        "admin map",
        &format!("admin status {key}"),
        &format!("admin block {key}"),
    ] {
        shown += &cluster.ok(command);
    }
    assert!(
        shown.contains("k\\u{1b}[2J") && !shown.contains('\x1b'),
        "{shown}"
    );
}

#[test]
fn a_closed_pipe_is_no_failure() {
    let cluster = Cluster::start("", &[""]);
    cluster.sandbox.write("a.esi", "GET k\nSET k v\n");
    for command in [
        "run a.esi",
        "get k",
        "scan",
        "admin map",
        "completions bash",
        "--help",
    ] {
        let (_, closed) = io::pipe().unwrap();
        let mut command = cluster.command(command);
        let output = command
            .stdin(Stdio::null())
            .stdout(closed)
            .output()
            .unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );
    }
}

#[test]
fn the_shell_outlives_errors_and_holds_its_locks_until_it_ends() {
    let cluster = Cluster::start("", &[""]);
    let mut shell = cluster.spawn("shell");
    shell.send(
        "\u{feff}SET k early\r\nnonsense\nadmin kill x\n# note\nget k\nSET k it's here\nGET k\n",
    );
    wait_until("its answers", || shell.stdout().contains("it's here"));
    cluster.run("set k other").failed(1, &["key_locked"]);

    let ended = shell.send("admin waiters k\nhelp").finish().exited(0);
    assert!(
        ended.stdout.contains("k is held by script 1 (shell)"),
        "{ended:?}"
    );
    assert!(ended.stdout.contains("deadlocks"), "{ended:?}");
    assert_eq!(ended.stderr.matches("error[").count(), 3, "{ended:?}");
    assert!(
        ended.stderr.contains("error[key_not_found]: stdin:1:"),
        "{ended:?}"
    );
    cluster.ok("set k other");
}

#[test]
fn every_command_has_help_with_an_example_and_completions() {
    let sandbox = Sandbox::new();
    let completions = sandbox.run("completions zsh").ok();
    for command in "up run shell get set del scan admin coordinator instance completions".split(' ')
    {
        assert!(
            sandbox
                .run(&format!("{command} --help"))
                .ok()
                .contains("Example"),
            "{command}"
        );
        assert!(completions.contains(&format!("'{command}:")), "{command}");
    }
}
