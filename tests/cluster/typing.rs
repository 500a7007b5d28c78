//! What people type works, or the message names the cause.

use std::net::TcpListener;

use crate::harness::{Cluster, Finished, Sandbox, require};

const UP: &str = "up --run empty.esi --instances 2 --listen :0 --resp-listen off --http-listen off";

fn up(sandbox: &Sandbox, options: &str) -> Finished {
    sandbox.write("empty.esi", "");
    sandbox.run(&format!("{UP} {options}"))
}

#[test]
fn the_usual_spellings_work_in_flags_variables_and_the_file() {
    let options = [
        ("scheduler", "SJF-CD"),
        ("distribution", "Least Space Used"),
        ("replacement", "CIRC, bsu"),
        ("dump-interval", "OFF"),
        ("failure-timeout", "1H"),
        ("entries", "1M"),
        ("entry-size", "1"),
        ("max-connections", "1,000"),
        ("min-copies", "1 "),
        ("replicas", " 0"),
        ("log-level", "Warning"),
    ];
    for layer in ["flag", "variable", "file"] {
        let sandbox = Sandbox::new();
        sandbox.write("empty.esi", "");
        let mut command = sandbox.command(&format!("{UP} --json --config ~/settings.toml"));
        let mut file = String::new();
        for (name, value) in options {
            let shouted = name.to_uppercase().replace('-', "_");
            match layer {
                "flag" => _ = command.args([&format!("--{shouted}"), value]),
                "variable" => _ = command.env(format!("REDISTINTO_{shouted}"), value),
                _ => file += &format!("{shouted} = '{value}'\n"),
            }
        }
        sandbox.write("settings.toml", file);
        let ran = sandbox.start(&mut command).finish().exited(0);
        let instances = &ran.json()["instances"];
        assert_eq!(instances[0]["entries"], 1_000_000, "{layer}");
        assert_eq!(instances[0]["replacement"], "circular", "{layer}");
        assert_eq!(instances[1]["replacement"], "bsu", "{layer}");
        assert_eq!(ran.stderr, "", "{layer}");
    }
}

#[test]
fn an_ambiguous_value_keeps_its_meaning_and_gets_one_warning() {
    let sandbox = Sandbox::new();
    let options = "--alpha 0.5 --blocked-keys '[x,y]' --dump-interval 5M --headroom 0.5%";
    let warnings = up(&sandbox, options).exited(0).stderr;
    for phrase in ["50 is a half", "brackets", "months"] {
        assert_eq!(warnings.matches(phrase).count(), 1, "{warnings}");
    }
    let alone = sandbox.spawn("coordinator --listen :0 --alpha 0.5");
    alone.wait_for_log("50 is a half");
    let warnings = up(&Sandbox::new(), "--sync 1M").exited(0).stderr;
    assert!(warnings.contains("--sync 1M counts months"), "{warnings}");
}

#[test]
fn a_replica_of_off_is_no_replica() {
    let mut cluster = Cluster::start("", &[]);
    cluster.spawn_instance("a", "--replica-of off");
    cluster.wait_for_state("a", "up");
    assert_eq!(
        cluster.json("admin instances")["instances"][0]["shard"],
        "a"
    );
}

#[test]
fn a_misspelled_variable_is_pointed_out() {
    let sandbox = Sandbox::new();
    sandbox.write("empty.esi", "");
    let mut command = sandbox.command(UP);
    let variables = ["ENTIRES", "DATADIR", "alpha", "ENTRY_SIZE", "PORT"];
    command.envs(variables.map(|name| (format!("REDISTINTO_{name}"), "5")));
    let warnings = sandbox.start(&mut command).finish().exited(0).stderr;
    assert_eq!(warnings.matches("is ignored").count(), 3, "{warnings}");
    for meant in ["ENTRIES", "DATA_DIR", "ALPHA"] {
        assert!(warnings.contains(&format!("write REDISTINTO_{meant}")));
    }
}

#[test]
fn a_tilde_is_the_home_folder_unless_a_folder_of_that_name_has_the_data() {
    let sandbox = Sandbox::new();
    sandbox.write("settings.toml", "data-dir = '~/rd'");
    up(&sandbox, "--config settings.toml").ok();
    assert!(sandbox.path("rd/cluster.json").exists() && !sandbox.path("~").exists());

    sandbox.write("~/rd/instance-1/k", "v");
    let ran = up(&sandbox, "--config settings.toml").exited(0);
    assert!(ran.stdout.contains("They loaded 1 value"), "{ran:?}");
    assert!(ran.stderr.contains("a folder named ~"), "{ran:?}");
    assert!(sandbox.path("~/rd/instance-2").exists());
}

#[test]
fn a_token_that_protects_nothing_is_pointed_out() {
    let sandbox = Sandbox::new();
    sandbox.write("empty.esi", "");
    let mut command = sandbox.command(UP);
    let mut run = |variable, value| {
        let ran = sandbox.start(command.env(variable, value)).finish();
        (ran.stdout, ran.stderr)
    };
    let (banner, warning) = run("REDISTINTO_TOKEN", "secret");
    assert!(
        banner.contains("Tokens are off, and TLS is off."),
        "{banner}"
    );
    let names = "REDISTINTO_CLIENT_TOKEN, REDISTINTO_OPERATOR_TOKEN and REDISTINTO_INSTANCE_TOKEN";
    assert!(
        warning.contains(names) && !warning.contains("secret"),
        "{warning}"
    );
    run("REDISTINTO_CLIENT_TOKEN", "c");
    run("REDISTINTO_OPERATOR_TOKEN", "o");
    let (banner, warning) = run("REDISTINTO_INSTANCE_TOKEN", "i");
    assert!(
        banner.contains("Tokens are on") && warning.is_empty(),
        "{banner}{warning}"
    );
}

#[test]
fn a_dump_without_an_instance_does_not_look_complete() {
    let mut cluster = Cluster::start("", &["", ""]);
    assert_eq!(cluster.run("admin dump --require-all").exited(0).stderr, "");
    cluster.instance("b").kill();
    cluster.wait_for_state("b", "down");
    cluster.run("admin dump").failed(0, &["warning", "down: b"]);
    cluster
        .run("admin dump --require-all")
        .failed(1, &["down: b"]);
    let report = cluster
        .run("admin dump --require-all --json")
        .exited(1)
        .json();
    assert_eq!(report["down"][0], "b");
    assert_eq!(report["error"]["code"], "key_inaccessible");
}

#[test]
fn an_address_takes_its_usual_forms_and_a_wrong_one_gets_advice_that_fits() {
    let sandbox = Sandbox::new();
    let mut coordinator = sandbox
        .spawn("coordinator --json --listen :0 --resp-listen localhost:0 --http-listen http://:0/");
    let report = coordinator.first_report();
    let [grpc, resp, http] = ["grpc", "resp", "http"].map(|port| {
        report[port]
            .as_str()
            .unwrap()
            .strip_prefix("127.0.0.1:")
            .unwrap()
    });
    let ask = |address: String| sandbox.run(&format!("admin instances --coordinator {address}"));
    for start in ["", ":", "localhost:", "HTTP://localhost:"] {
        ask(format!("{start}{grpc}")).ok();
    }
    let own = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    sandbox.write("cert.pem", own.cert.pem());
    ask(format!(":{resp}")).failed(3, &["the Redis protocol"]);
    ask(format!(":{http}")).failed(3, &["speaks HTTP"]);
    ask(format!(":{grpc} --tls-ca cert.pem")).failed(3, &["leave out --tls-ca"]);
    ask(format!("https://:{grpc}")).failed(2, &["needs --tls-ca"]);
    coordinator.stop().ok();
    let refused = ask(format!(":{grpc}"));
    assert!(!refused.stderr.contains("redistinto up"), "{refused:?}");
    refused.failed(3, &["check that it runs"]);

    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let etcd = silent.local_addr().unwrap();
    let mut standby = sandbox.spawn(&format!("coordinator --json --listen :0 --etcd {etcd}"));
    ask(standby.first_report()["grpc"].to_string()).failed(3, &["standing by", "failover"]);
}

#[test]
fn a_certificate_from_openssl_is_accepted_where_it_is_the_trusted_one_and_names_the_host() {
    if !require("openssl") {
        return;
    }
    let sandbox = Sandbox::new();
    let issue = |name: &str, subject: &str| {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key \
             -out {name}.pem -subj {subject}"
        );
        (sandbox
            .start(&mut sandbox.program("openssl", &arguments))
            .finish())
        .ok();
        format!("--tls-cert {name}.pem --tls-key {name}.key")
    };
    let by_address = issue(
        "address",
        "/CN=localhost -addext subjectAltName=IP:127.0.0.1",
    );
    let by_name = issue("name", "/CN=localhost");
    for options in [&by_address, &by_name] {
        assert!(up(&sandbox, options).ok().contains("TLS is on"));
    }
    up(&sandbox, &issue("other", "/CN=other.test")).failed(3, &["--tls-server-name"]);

    let mut coordinator = sandbox.spawn(&format!("coordinator --json --listen :0 {by_address}"));
    let at = format!(
        "admin instances --coordinator {}",
        coordinator.first_report()["grpc"]
    );
    let ask = |options: &str| sandbox.run(&format!("{at} {options}"));
    ask("--tls-ca address.pem").ok();
    ask("").failed(3, &["speaks TLS, so give --tls-ca"]);
    ask("--tls-ca name.pem").failed(3, &["--tls-ca must have"]);
    ask("--tls-ca address.pem --tls-server-name localhost").failed(3, &["not valid for name"]);
    ask("--tls-ca address.key").failed(2, &["no certificate"]);
}

#[test]
fn a_trusted_certificate_that_has_expired_is_refused() {
    let (sandbox, key) = (Sandbox::new(), rcgen::KeyPair::generate().unwrap());
    let mut terms = rcgen::CertificateParams::new(["127.0.0.1".into()]).unwrap();
    terms.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    terms.not_after = rcgen::date_time_ymd(2001, 1, 1);
    sandbox.write("cert.pem", terms.self_signed(&key).unwrap().pem());
    sandbox.write("key.pem", key.serialize_pem());
    up(&sandbox, "--tls-cert cert.pem --tls-key key.pem").failed(3, &["expired", "renew"]);
}
