//! Taking a backup.

use std::{
    collections::BTreeSet,
    fs,
    os::unix::fs::{FileTypeExt, PermissionsExt, symlink},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use redistinto_client::{Code, backup::Reader};

use super::{VOLATILE, fill, redis};
use crate::harness::{Cluster, Resp, SmallDisk, require, wait_for, wait_until};

fn files_in(cluster: &Cluster, folder: &str) -> Vec<String> {
    let files = fs::read_dir(cluster.sandbox.path(folder))
        .unwrap()
        .flatten();
    files
        .map(|file| file.file_name().to_string_lossy().into())
        .collect()
}

#[test]
fn a_backup_under_load_shows_one_moment() {
    const KEYS: usize = 3000;
    let cluster = Cluster::start("", &["--persistence log", VOLATILE, "--dump-interval 0"]);
    fill(cluster.resp, KEYS, 1000);
    let is_done = AtomicBool::new(false);
    // Step n writes n to key n, round and round. It also moves a token to a new key.
    let write = || {
        let mut connection = Resp::connect(cluster.resp);
        for n in (KEYS..).take_while(|_| !is_done.load(Relaxed)) {
            let (key, last) = (n % KEYS, n - 1);
            let step = format!("MULTI; SET k{key} {n:.<1000}; DEL t{last}; SET t{n} {n}; EXEC");
            assert!(!connection.run(&step).contains('-'));
        }
    };
    let backups = thread::scope(|scope| {
        scope.spawn(write);
        wait_until("the load", || {
            redis(cluster.resp, "DBSIZE") != format!(":{KEYS}")
        });
        let backups = [(); 4].map(|()| cluster.run("backup -"));
        is_done.store(true, Relaxed);
        backups
    });
    let moments = backups.map(|backup| {
        let bytes = backup.exited(0).raw_stdout;
        let (mut reader, mut steps, mut tokens) =
            (Reader::new(&bytes[..]).unwrap(), vec![], vec![]);
        while let Some(items) = reader.next_items().unwrap() {
            for item in items {
                let step = str::from_utf8(item.data).unwrap().trim_end_matches('.');
                let found = if item.key[0] == b'k' {
                    &mut steps
                } else {
                    &mut tokens
                };
                found.push(step.parse::<usize>().unwrap());
            }
        }
        steps.sort_unstable();
        assert_eq!(tokens.len(), 1);
        assert_eq!(steps, Vec::from_iter(tokens[0] + 1 - KEYS..=tokens[0]));
        tokens[0]
    });
    assert!(
        BTreeSet::from(moments).len() > 1,
        "nothing was written meanwhile"
    );
}

#[test]
fn a_file_is_private_and_is_replaced_only_by_a_whole_backup() {
    let mut cluster = Cluster::start("", &[VOLATILE; 2]);
    fill(cluster.resp, 10, 5);
    cluster.sandbox.write("out/b", "older");
    symlink("out/b", cluster.sandbox.path("link")).unwrap();
    let report = cluster.json("backup link");
    let file = fs::metadata(cluster.sandbox.path("out/b")).unwrap();
    assert!(
        report["values"] == 10 && report["bytes"] == file.len(),
        "{report}"
    );
    assert_eq!(file.permissions().mode() & 0o077, 0);

    cluster.coordinator.freeze();
    let mut interrupted = cluster.spawn("backup out/b");
    wait_until("its file", || files_in(&cluster, "out").len() == 2);
    interrupted.stop().failed(1, &["interrupted"]);
    cluster.coordinator.thaw();
    cluster.wait_for_instances();

    cluster.instance("b").kill();
    cluster.wait_for_state("b", "down");
    (cluster.run("backup out/b")).failed(1, &["key_inaccessible", "b is down"]);
    assert_eq!(files_in(&cluster, "out"), ["b"]);
    assert_eq!(
        cluster.sandbox.run("restore out/b --check --json").json(),
        report
    );
}

#[test]
fn a_destination_that_cannot_be_written_is_named() {
    let cluster = Cluster::start("", &[VOLATILE]);
    fill(cluster.resp, 100, 20_000);
    for (path, cause) in [("logs", "Is a directory"), ("no/b", "No such file")] {
        cluster
            .run(&format!("backup {path}"))
            .failed(2, &[path, cause]);
    }
    let Some(_disk) = SmallDisk::under(&cluster.sandbox, "small") else {
        return;
    };
    cluster
        .run("backup small/b")
        .failed(1, &["disk_error", "No space left"]);
    assert!(files_in(&cluster, "small").is_empty());
}

#[test]
fn a_pipe_is_written_to_and_one_that_closes_early_is_a_failure() {
    if !require("mkfifo") {
        return;
    }
    let cluster = Cluster::start("", &[VOLATILE]);
    fill(cluster.resp, 100, 20_000);
    let (sandbox, pipe) = (&cluster.sandbox, cluster.sandbox.path("pipe"));
    sandbox
        .start(&mut sandbox.program("mkfifo", "pipe"))
        .finish()
        .ok();
    let mut backup = cluster.spawn("backup pipe");
    assert_eq!(
        sandbox.run("restore pipe --check --json").json()["values"],
        100
    );
    backup.finish().ok();
    assert!(fs::metadata(&pipe).unwrap().file_type().is_fifo());

    let mut backup = cluster.spawn("backup pipe");
    drop(fs::File::open(&pipe).unwrap());
    backup.finish().failed(1, &["Broken pipe"]);
    for name in ["-", "/dev/stdout"] {
        let backup = wait_for("the last to be given up", || {
            Some(cluster.run(&format!("backup {name} --json"))).filter(|it| it.code == Some(0))
        });
        assert_eq!(
            Reader::new(&backup.raw_stdout[..]).unwrap().verify(),
            Ok(100)
        );
        assert!(
            backup.stderr.contains(r#""values":100"#),
            "{}",
            backup.stderr
        );
    }
}

#[tokio::test]
async fn one_backup_runs_at_a_time_and_a_flush_fails_it() {
    let cluster = Cluster::start("", &[VOLATILE]);
    // More than the connection holds unread.
    fill(cluster.resp, 400, 50_000);
    let admin = cluster.client().await.admin();
    let mut first = admin.backup().await.unwrap();
    assert_eq!(admin.backup().await.unwrap_err().code, Code::Busy);
    assert_eq!(redis(cluster.resp, "FLUSHALL"), "+OK");
    let failure = loop {
        if let Err(failure) = first.next_bytes().await.transpose().expect("it ended well") {
            break failure;
        }
    };
    assert!(failure.message.contains("flushed"), "{failure}");
    assert_eq!(cluster.json("backup b")["values"], 0);
}

#[tokio::test]
async fn a_flush_of_an_empty_database_does_not_fail_it() {
    let cluster = Cluster::start("", &[VOLATILE]);
    fill(cluster.resp, 400, 50_000);
    let mut backup = cluster.client().await.admin().backup().await.unwrap();
    assert_eq!(redis(cluster.resp, "SELECT 1; FLUSHDB"), "+OK; +OK");
    while backup.next_bytes().await.unwrap().is_some() {}
    assert_eq!(backup.values(), 400);
}

#[test]
fn what_a_failed_disk_leaves_in_memory_can_be_backed_up() {
    let cluster = Cluster::start("", &["--persistence log --sync always"]);
    fill(cluster.resp, 100, 10);
    fs::rename(cluster.sandbox.path("a"), cluster.sandbox.path("gone")).unwrap();
    assert!(redis(cluster.resp, "SET doubtful v").contains("outcome_unknown"));
    (cluster.run("backup b")).failed(1, &["disk_error", "--allow-unsynced"]);
    assert_eq!(cluster.json("backup b --allow-unsynced")["values"], 101);
}
