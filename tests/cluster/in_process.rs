//! `up --in-process`: the other topics' tests a second time, and what only this mode has.

use std::{env, fs, net::TcpListener};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{
    Process, Resp, Sandbox,
    in_process::{APART, SWITCH},
};

const UP: &str =
    "up --json --listen 127.0.0.1:0 --resp-listen 127.0.0.1:0 --http-listen 127.0.0.1:0";

/// The topics that run again.
const TOPICS: &[&str] = &[
    "access::",
    "bad_input::",
    "client::",
    "commands::",
    "esi_suite::",
    "explain::",
    "http::",
    "max_memory::",
    "near_reads::",
    "overload::",
    "presets::",
    "redis::",
    "scripts::",
    "silent_clients::",
    "stepping::",
    "storage::",
    "transfer::",
    "typing::",
];

/// Only those may fail that ask for one server's process, to kill, freeze or weigh it.
#[test]
fn the_other_topics_pass_in_one_process() {
    let mut tests = std::process::Command::new(env::current_exe().unwrap());
    // Each of them has its own time limits.
    let output = tests.env(SWITCH, "1").args(TOPICS).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("test result:"), "{report}");
    for failure in report.split("\n---- ").skip(1) {
        assert!(failure.contains(APART), "{failure}");
    }
    assert!(report.matches(" ... ok").count() > 100, "{report}");
}

/// A running `up`, and what it reported.
fn start(sandbox: &Sandbox, options: &str) -> (Process, Value) {
    let mut up = sandbox.spawn(&format!("{UP} {options}"));
    let ready = up.first_report();
    (up, ready)
}

fn connect(ready: &Value) -> Resp {
    Resp::connect(ready["resp"].as_str().unwrap().parse().unwrap())
}

#[test]
fn the_data_folder_opens_in_either_mode() {
    for persistence in ["files", "log"] {
        let sandbox = Sandbox::new();
        for (round, mode) in ["--in-process", "", "--in-process"].iter().enumerate() {
            let (mut up, ready) = start(&sandbox, &format!("--persistence {persistence} {mode}"));
            let counts = vec![format!(":{}", round + 1); 4].join("; ");
            assert_eq!(
                connect(&ready).run("INCR a; INCR b; INCR c; INCR d"),
                counts
            );
            assert_eq!(up.stop().exited(0).stderr, "");
        }
    }
}

#[test]
fn it_starts_no_other_process_and_keeps_synced_writes_when_killed() {
    let (sandbox, options) = (Sandbox::new(), "--in-process --preset store --replicas 1");
    let (mut up, ready) = start(&sandbox, options);
    let pids = ready["processes"].as_array().unwrap().iter();
    assert_eq!(
        Vec::from_iter(pids.map(|it| it["pid"].clone())),
        vec![json!(up.pid()); 7]
    );
    assert_eq!(connect(&ready).run("MSET a 1 b 2 c 3; DEL b"), "+OK; :1");
    up.kill();
    let (_up, ready) = start(&sandbox, options);
    assert_eq!(connect(&ready).run("GET a; EXISTS b; GET c"), "$1; :0; $3");
}

#[test]
fn several_threads_keep_one_order() {
    let sandbox = Sandbox::new();
    let (_up, ready) = start(&sandbox, "--in-process --threads 3 --persistence none");
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut client = connect(&ready);
                for _ in 0..200 {
                    let replies = client.run("MULTI; INCR a; INCR b; INCR c; EXEC");
                    let (_, counts) = replies.split_once("*[").unwrap();
                    let counts = Vec::from_iter(counts.trim_end_matches(']').split(' '));
                    assert_eq!(counts, [counts[0]; 3]);
                }
            });
        }
    });
    assert_eq!(connect(&ready).run("MGET a c"), "*[$800 $800]");
}

#[test]
fn a_hang_up_reloads_the_tokens() {
    let sandbox = Sandbox::new();
    sandbox.write("token", "the-first-token-of-clients");
    sandbox.write("operators", "the-token-of-operators");
    sandbox.write("instances", "the-token-of-instances");
    let options = "--in-process --log-level info --client-token-file token \
                   --operator-token-file operators --instance-token-file instances";
    let (mut up, ready) = start(&sandbox, options);
    sandbox.write("token", "the-second-token-of-clients");
    up.signal(Signal::HUP);
    crate::harness::wait_until("the new token", || {
        connect(&ready).run("AUTH the-second-token-of-clients") == "+OK"
    });
    up.stop().exited(0);
}

#[test]
fn a_failure_to_start_names_its_cause() {
    let (sandbox, taken) = (Sandbox::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let taken = taken.local_addr().unwrap().to_string();
    let refused = sandbox.run(&format!("{UP} --in-process --resp-listen {taken}"));
    assert_eq!(refused.code, Some(1));
    assert!((refused.stdout + &refused.stderr).contains(&taken));

    fs::create_dir_all(sandbox.path("redistinto-data")).unwrap();
    sandbox.write(
        "redistinto-data/instance-2",
        "a file where a folder belongs",
    );
    let refused = sandbox.run(&format!("{UP} --in-process"));
    assert_eq!(refused.code, Some(1));
    assert!((refused.stdout + &refused.stderr).contains("instance-2"));

    for names in ["a,a", "a,../b", "a,"] {
        let refused = sandbox.run(&format!("up --in-process --instance-names {names}"));
        refused.failed(2, &["--instance-names"]);
    }
}
