//! Presets, and the long keys that two of them allow.

use serde_json::json;

use crate::harness::{Cluster, Region, Resp, Sandbox, wait_until};

const UP: &str = "up --instances 1 --listen 127.0.0.1:0 --resp-listen off --http-listen off";

/// What `up` prints that runs a script with these.
fn up(file: &str, variables: &[(&str, &str)], flags: &str, script: &str) -> String {
    let sandbox = Sandbox::new();
    sandbox.write("one.esi", script);
    sandbox.write("settings.toml", file);
    let mut command = sandbox.command(&format!(
        "{UP} --run one.esi --config settings.toml {flags}"
    ));
    command.envs(variables.iter().copied());
    sandbox.start(&mut command).finish().ok()
}

#[test]
fn a_preset_comes_from_any_layer_and_every_layer_beats_it() {
    let cache = "Preset cache: --max-key-length 1024 --max-memory 512MiB --replace any \
                 --replacement s3fifo --persistence log --sync 1s\n";
    for printed in [
        up("", &[], "--preset cache", ""),
        up(
            "preset = 'store'",
            &[("REDISTINTO_PRESET", "Cache")],
            "",
            "",
        ),
        up("preset = 'cache'", &[], "", ""),
    ] {
        assert!(printed.contains(cache), "{printed}");
        assert!(
            printed.contains("67,108,864 entries × 8 bytes"),
            "{printed}"
        );
    }
    let variables = [("REDISTINTO_MAX_MEMORY", "64MiB")];
    let flags = "--preset store --entry-size 16";
    let printed = up("sync = '2s'\nreplacement = 'lru'", &variables, flags, "");
    for expected in [
        "--max-memory 64MiB --replace none",
        "--sync 2s",
        "4,194,304 entries × 16",
        "lru",
    ] {
        assert!(printed.contains(expected), "{expected}: {printed}");
    }
    let printed = up("", &[], "--preset cache --max-memory 20GiB", "");
    assert!(printed.contains("× 32 bytes"), "{printed}");
    assert!(!up("", &[], "", "").contains("Preset"));
}

#[test]
fn a_switch_of_a_preset_can_be_turned_off_under_up() {
    let holder = |variables: &[(&str, &str)]| {
        let sandbox = Sandbox::new();
        let mut command = sandbox.command(&format!("{UP} --json --preset classic"));
        let mut up = sandbox.start(command.envs(variables.iter().copied()));
        let address = format!("--coordinator {}", up.first_report()["grpc"]);
        sandbox.write("aborts.esi", "GET k\nSET other v");
        sandbox.run(&format!("run aborts.esi {address}")).exited(1);
        let scripts = sandbox
            .run(&format!("admin scripts --json {address}"))
            .json();
        assert_eq!(scripts["scheduler"], "fifo");
        let status = sandbox
            .run(&format!("admin status k --json {address}"))
            .json();
        up.stop().exited(0);
        status["holder"].clone()
    };
    assert_eq!(holder(&[]), "operator");
    assert_eq!(
        holder(&[("REDISTINTO_KEEP_LOCKS_ON_ABORT", "off")]),
        json!(null)
    );
}

#[test]
fn instances_tell_what_is_in_force() {
    let cluster = Cluster::start("--preset cache", &["--preset cache", "--preset store"]);
    let listed = cluster.json("admin instances");
    let fields = [
        "replacement",
        "replace",
        "persistence",
        "sync_ms",
        "max_memory",
    ];
    let in_force = |index: usize| json!(fields.map(|name| &listed["instances"][index][name]));
    assert_eq!(
        in_force(0),
        json!(["s3fifo", "any", "log", 1000, 512 << 20])
    );
    assert_eq!(
        in_force(1),
        json!(["circular", "none", "log", 0, 512 << 20])
    );
    assert!(
        cluster
            .ok("admin instances")
            .contains("12.00 MiB of 512MiB")
    );
    let metrics = ureq::get(format!("http://{}/metrics", cluster.http)).call();
    let metrics = metrics.unwrap().into_body().read_to_string().unwrap();
    for line in [
        r#"redistinto_instance_policy{name="a",replacement="s3fifo",replace="any"} 1"#,
        r#"redistinto_instance_max_memory_bytes{name="b"} 536870912"#,
    ] {
        assert!(metrics.contains(line), "{line}: {metrics}");
    }
}

#[test]
fn a_mistaken_preset_or_bound_is_named() {
    let sandbox = Sandbox::new();
    for (flags, cause) in [
        ("--preset fast", "classic, cache, store"),
        ("--max-memory 512", "under a megabyte"),
        ("--max-memory 1TiB", "raise --entry-size"),
        ("--max-key-length 1025", "from 1 to 1024"),
    ] {
        sandbox.run(&format!("{UP} {flags}")).failed(2, &[cause]);
    }
}

#[test]
fn the_longest_keys_outlive_a_restart_and_a_backup_and_are_shown() {
    let keys = ["k".repeat(1024), "🦀".repeat(256), "a/".repeat(512)];
    for (coordinator, persistence) in [
        ("--max-key-length 1024 --entries 64", "files"),
        ("--max-key-length 1024 --entries 64", "log"),
        ("--preset cache --max-memory 4MiB", "files"),
        ("--preset cache --max-memory 4MiB", "log"),
    ] {
        let region = Region::new("long-keys");
        let instance = format!("--persistence {persistence} {}", region.option());
        let mut cluster = Cluster::start(coordinator, &[&instance]);
        let mut client = Resp::connect(cluster.resp);
        for key in &keys {
            assert_eq!(
                client.run(&format!("SET {key} v EX 1000; APPEND {key} w")),
                "+OK; :2"
            );
        }
        for key in ["k".repeat(1025), "🦀".repeat(257)] {
            assert!(client.run(&format!("SET {key} v")).contains("key_too_long"));
        }
        cluster.ok("backup all");
        assert_eq!(client.run("FLUSHALL"), "+OK");
        cluster.ok("restore all");
        cluster.ok("admin dump");
        cluster.restart_instance("a");

        let (map, drawn) = (cluster.json("admin map"), cluster.ok("admin map"));
        let values = map["instances"][0]["values"].as_array().unwrap();
        for key in &keys {
            assert_eq!(client.run(&format!("GET {key}; PERSIST {key}")), "$vw; :1");
            assert!(values.iter().any(|value| value["key"] == **key));
            let local = format!("get {key} {}", region.option());
            wait_until("the region", || cluster.sandbox.run(&local).stdout == "vw");
        }
        assert!(
            drawn.contains("kkk…kkk") && !drawn.contains(&keys[0]),
            "{drawn}"
        );
    }
}
