//! Shows that the simulation can fail: each of these edits breaks a rule, and it must find them all.

use std::{fs, path::Path, process::Command};

/// How many seeds a fault may take to be caught.
const PATIENCE: &str = "3000";

/// A name, a file, a text that occurs once in it, and what takes its place.
#[rustfmt::skip]
const PLANTED: &[[&str; 4]] = &[
    ["a file is not synced", "instance/src/persistence/mount/commit.rs",
        "self.paths.disk.sync_file(path)\n", "Ok(())\n"],
    ["a folder is not synced", "instance/src/persistence/mount/commit.rs",
        "self.paths.disk.sync_values(&self.paths.root)?;", ""],
    ["a tick overtakes a request", "instance/src/engine/inbox.rs",
        "self.orders.push_back(order);",
        "match &order {
            Order::Run(batch, _) if redistinto_proto::wire::Instructions::new(batch).flatten()
                .all(|it| matches!(it, redistinto_proto::wire::Instruction::Time(_))) => self.orders.push_front(order),
            _ => self.orders.push_back(order),
        }"],
    ["a local reader's lease never ends", "instance/src/engine/session.rs",
        "lease_end: hello_sent + terms.failure_timeout,", "lease_end: hello_sent + 999 * terms.failure_timeout,"],
    ["a hung disk holds up requests", "instance/src/engine/disk_watch.rs",
        "self.stalled += ", "self.stalled += 0 * "],
    ["a record of missed writes is applied twice", "coordinator/src/engine/membership/mod.rs",
        " && self.journal.has_saved(self[id].awaits_journal)", ""],
    ["an answer does not wait for its record", "coordinator/src/engine/router/completion.rs",
        "if self.membership.journal().is_saved() {", "if true {"],
    ["a displaced value is not recorded", "coordinator/src/engine/router/completion.rs",
        "self.membership.note_write(key, Some(member));", ""],
    ["a late write to etcd is applied", "coordinator/src/metadata/etcd/records.rs",
        "Condition::IsBelow(key.clone(), number.clone()),", ""],
    ["a candidate goes by the leader's key", "coordinator/src/metadata/etcd/election.rs",
        "self.may_still_serve(lease).await? || ", ""],
    ["a merge leaves out earlier frames", "coordinator/src/metadata/etcd/records.rs",
        "encode_frames(&loose.missed)", "encode_frames(missed)"],
    ["the older of two copies wins", "coordinator/src/engine/conflicts.rs",
        "copies.max_by_key(", "copies.min_by_key("],
    ["a deposed leader goes on serving", "coordinator/src/engine/router/mod.rs",
        "self.now.monotonic < until", "!until.is_zero()"],
    ["a drain does not sync its copy", "coordinator/src/engine/tasks/drain/slice.rs",
        "Action::Store", "Action::Exists"],
    ["a backup does not wait for a move", "coordinator/src/engine/router/backup.rs",
        " || self.gates.has_moves()", ""],
    ["a backup misses an old value", "store/src/store/snapshot.rs",
        "self.keep(slot);", "if slot.number() % 2 == 0 { self.keep(slot); }"],
    ["the log answers before its sync", "instance/src/persistence/log/requests.rs",
        "SyncPolicy::Always => self.writer.synced,", "SyncPolicy::Always => u64::MAX,"],
    ["the log answers before its write", "instance/src/persistence/log/requests.rs",
        "SyncPolicy::Every(_) => self.writer.written,", "SyncPolicy::Every(_) => u64::MAX,"],
    ["the log shrinks before its scan is whole", "instance/src/persistence/log/state.rs",
        "first: *first,", "first: self.writer.end.max(*first),"],
    ["an answer does not wait for a replica", "coordinator/src/engine/tasks/replication/units.rs",
        "it.has < needed && ", "it.has > needed && "],
    ["an answer does not wait for a replica to leave", "coordinator/src/engine/tasks/replication/units.rs",
        "if !router.membership.has_saved_copies(self.id) {", "if false {"],
    ["a sync does not reach the replicas", "coordinator/src/engine/events/answers.rs",
        "it.syncs()", "it.syncs() && false"],
    ["a stale replica is elected", "coordinator/src/engine/tasks/replication/election.rs",
        "instances.filter(|it| it.copy().in_sync);", "instances.filter(|it| it.attachment().is_some() || it.copy().in_sync && ticks < 5);"],
    ["a stale replica takes over", "coordinator/src/engine/tasks/replication/failover.rs",
        "|it| it.stage == Stage::InSync", "|it| it.stage != Stage::Loading"],
    ["a restarted copy does not wait for the others", "coordinator/src/engine/tasks/replication/election.rs",
        "loaded.is_live && ticks", "ticks"],
    ["a kept request runs twice", "coordinator/src/engine/tasks/replication/failover.rs",
        ".filter(|_| self.held.is_empty())?;", ".filter(|_| { self.held.clear(); true })?;"],
    ["WATCH overlooks a write on its way", "coordinator/src/engine/router/watch.rs",
        "slot.is_being_written()", "false"],
    ["WATCH counts an earlier expiry", "coordinator/src/engine/router/watch.rs",
        "Answer::Number(deadline) =>", "Answer::Number(deadline @ -1..) =>"],
    ["a silent client keeps its locks", "coordinator/src/runtime/runner/silence.rs",
        "quiet.saturating_add(1)", "quiet"],
    ["a live client loses its locks", "coordinator/src/runtime/runner/silence.rs",
        "if was_heard()", "if !was_heard()"],
    ["renames go on after one has failed", "coordinator/src/front/resp/gated/commit.rs",
        ".filter(|_| !is_last)", ".filter(|_| false)"],
    ["a rename leaves its old destination", "coordinator/src/engine/router/gated.rs",
        "is_elsewhere || ", "is_elsewhere && !round.is_retried || "],
    ["a plain write ignores a lock", "coordinator/src/engine/locks/mod.rs",
        "(None, None) => Ok(()),", "(_, None) => Ok(()),"],
];

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

#[test]
fn every_fault_can_still_be_planted() {
    for [name, file, old, _] in PLANTED {
        let source = fs::read_to_string(workspace().join(file)).unwrap();
        assert_eq!(source.matches(old).count(), 1, "{name}");
    }
}

/// `PLANTED=text,text` plants only those whose name has one of those texts.
#[test]
#[ignore = "it builds the simulation anew for each fault"]
fn every_planted_fault_is_caught() {
    let copy = Path::new(env!("CARGO_TARGET_TMPDIR")).join("planted");
    let listed = Command::new("git")
        .args(["ls-files", "-z"])
        .current_dir(workspace())
        .output();
    for file in String::from_utf8(listed.unwrap().stdout)
        .unwrap()
        .split_terminator('\0')
    {
        let (bytes, target) = (fs::read(workspace().join(file)).unwrap(), copy.join(file));
        if fs::read(&target).ok().as_ref() != Some(&bytes) {
            fs::create_dir_all(target.parent().unwrap()).unwrap();
            fs::write(target, bytes).unwrap();
        }
    }
    let (wanted, mut missed) = (
        std::env::var("PLANTED").unwrap_or_default(),
        Vec::<&str>::new(),
    );
    let is_wanted = |name: &str| wanted.split(',').any(|text| name.contains(text));
    for [name, file, old, new] in PLANTED.iter().filter(|[name, ..]| is_wanted(name)) {
        let (file, mut cargo) = (copy.join(file), Command::new(env!("CARGO")));
        let source = fs::read_to_string(&file).unwrap();
        fs::write(&file, source.replace(old, new)).unwrap();
        println!("{name}: building, and trying up to {PATIENCE} seeds");
        cargo.args([
            "run",
            "--profile",
            "sim",
            "-p",
            "redistinto-sim",
            "--",
            "--seeds",
            PATIENCE,
        ]);
        let output = cargo.current_dir(&copy).output().unwrap();
        fs::write(&file, source).unwrap();
        let [said, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
        assert!(
            said.contains("seeds passed"),
            "{name} does not run: {errors}"
        );
        let first = said.lines().next().unwrap();
        println!("{name}: {first}");
        match first
            .strip_prefix("seed ")
            .and_then(|it| it.split_once(':'))
        {
            Some((seed, _)) => {
                let unedited = redistinto_sim::run(seed.parse().unwrap());
                unedited.expect("the seed fails without the edit too");
            }
            None => missed.push(name),
        }
    }
    assert!(missed.is_empty(), "not caught: {missed:?}");
}
