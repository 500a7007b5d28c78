//! Options from flags, variables and the file.

use serde_json::Value;

use crate::harness::{Cluster, Sandbox};

const UP: &str = "up --json --run empty.esi --instances 1 \
    --listen 127.0.0.1:0 --resp-listen 127.0.0.1:0 --http-listen 127.0.0.1:0";

/// The one instance of a cluster that was started with these.
fn instance(file: impl AsRef<[u8]>, variables: &[(&str, &str)], flags: &str) -> Value {
    let sandbox = Sandbox::new();
    sandbox.write("empty.esi", "");
    sandbox.write("settings.toml", file);
    let mut command = sandbox.command(&format!("{UP} {flags}"));
    command
        .env("REDISTINTO_CONFIG", "settings.toml")
        .envs(variables.iter().copied());
    sandbox.start(&mut command).finish().exited(0).json()["instances"][0].clone()
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let file = "entries = 5\nentry_size = 6\nreplacement = 'lru'\nname = 'for another command'";
    let variables = [
        ("REDISTINTO_ENTRIES", "7"),
        ("REDISTINTO_ENTRY_SIZE", "8"),
        ("REDISTINTO_REPLACEMENT", ""),
    ];
    let found = instance(file, &variables, "--entries 9");
    assert_eq!([&found["entries"], &found["entry_size"]], [9, 8]);
    assert_eq!(found["replacement"], "lru");
}

#[test]
fn off_undoes_the_file_and_the_defaults_of_up() {
    let sandbox = Sandbox::new();
    let file = "operations-log = 'log'\nshared-memory = 'a/b'\netcd = '127.0.0.1:1'";
    sandbox.write("settings.toml", file);
    sandbox.write("one.esi", "GET k");
    let printed = sandbox.run(
        "up --config settings.toml --run one.esi --listen 127.0.0.1:0 --resp-listen off \
         --http-listen OFF --operations-log off --shared-memory off --etcd off",
    );
    let printed = printed.ok();
    assert!(printed.contains("gRPC") && !printed.contains("RESP") && !printed.contains("HTTP"));
    assert!(!sandbox.path("log").exists() && !sandbox.path("off").exists());
}

#[test]
fn capacity_and_entries_override_each_other() {
    assert_eq!(
        instance("entries = 5", &[], "--capacity 1KiB")["entries"],
        8
    );
    assert_eq!(
        instance("capacity = '1KiB'", &[], "--entries 5")["entries"],
        5
    );
}

#[test]
fn the_file_can_be_saved_in_any_way() {
    let text = "# año\r\nentries = 5\r\n";
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let files: [Vec<u8>; 4] = [
        format!("\u{feff}{text}").into(),
        utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        b"# a\xf1o\rentries\xa0= 5".into(),
    ];
    for file in files {
        assert_eq!(instance(&file, &[], "")["entries"], 5, "{file:?}");
    }
}

#[test]
fn a_bad_setting_names_where_it_came_from() {
    let sandbox = Sandbox::new();
    sandbox.write("typo.toml", "entries = 8\nentry_sise = 10\n");
    sandbox.write("value.toml", "\nentries = 'many'\n");
    sandbox
        .run("up --config typo.toml")
        .failed(2, &["typo.toml:2", "'entry_sise'", "'entry-size'"]);
    sandbox
        .run("up --config value.toml")
        .failed(2, &["value.toml:2", "'many'"]);
    sandbox
        .run("up --config absent.toml")
        .failed(2, &["absent.toml", "does not exist"]);
    let mut command = sandbox.command("coordinator");
    command.env("REDISTINTO_KEEP_LOCKS_ON_ABORT", "perhaps");
    sandbox
        .start(&mut command)
        .finish()
        .failed(2, &["REDISTINTO_KEEP_LOCKS_ON_ABORT"]);
}

#[test]
fn client_options_go_before_or_after_the_arguments() {
    let cluster = Cluster::start("", &[""]);
    let at = format!("--coordinator {} --json", cluster.grpc);
    for command in [
        format!("{at} admin status k"),
        format!("admin {at} status k"),
        format!("admin status {at} k"),
        format!("admin status k {at}"),
    ] {
        assert_eq!(cluster.sandbox.run(&command).exited(0).json()["key"], "k");
    }
}

#[test]
fn tokens_come_from_files_or_variables() {
    let sandbox = Sandbox::new();
    for role in ["client", "operator", "instance"] {
        sandbox.write(role, format!("{role}-secret\r\n"));
    }
    sandbox.write("client.toml", "token-file = 'operator'");
    let tokens =
        "--client-token-file client --operator-token-file operator --instance-token-file instance";
    let cluster = Cluster::start_in(sandbox, tokens, &["--token-file instance"]);
    cluster.ok("set k v --token-file client");
    cluster.ok("admin compact");
    let mut as_client = cluster.command("admin compact");
    as_client.env("REDISTINTO_TOKEN", "client-secret");
    cluster
        .sandbox
        .start(&mut as_client)
        .finish()
        .failed(1, &["unauthorized"]);
    let tokenless = cluster
        .sandbox
        .run(&format!("set k v --coordinator {}", cluster.grpc));
    tokenless.failed(1, &["unauthorized"]);
    assert!(!cluster.coordinator.stderr().contains("secret"));
}
