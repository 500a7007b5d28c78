//! What a supervisor or a terminal does to a server.

use std::{
    fs,
    io::{self, Read, Write},
    net::TcpStream,
    process::Stdio,
};

use rustix::process::Signal;

use crate::harness::{Cluster, Process, Resp, Sandbox, require, wait_for, wait_until};

const NO_INTERVAL: &str = "--dump-interval 0";
const UP: &str = "up --json --instances 1 --dump-interval 0 --listen :0 --resp-listen :0 \
                  --http-listen off";

fn reload(server: &mut Process, outcome: &str) {
    let before = server.stderr().matches(outcome).count();
    server.signal(Signal::HUP);
    wait_until(outcome, || {
        server.stderr().matches(outcome).count() > before
    });
}

#[test]
fn a_signal_is_ignored_or_stops_a_server_cleanly() {
    let mut cluster = Cluster::start("", &[NO_INTERVAL]);
    for stopping in [Signal::QUIT, Signal::XCPU, Signal::INT] {
        let value = format!("{}", stopping.as_raw());
        cluster.ok(&format!("set k {value}"));
        for ignored in [
            Signal::HUP,
            Signal::USR1,
            Signal::USR2,
            Signal::ALARM,
            Signal::VTALARM,
            Signal::PROF,
            Signal::IO,
            Signal::PIPE,
            Signal::XFSZ,
        ] {
            cluster.coordinator.signal(ignored);
            cluster.instance("a").signal(ignored);
        }
        assert_eq!(cluster.ok("get k"), value);
        cluster.instance("a").signal(stopping);
        cluster.instance("a").wait().ok();
        assert_eq!(
            fs::read(cluster.sandbox.path("a/k")).unwrap(),
            value.as_bytes()
        );
        cluster.restart_instance("a");
        cluster.coordinator.signal(stopping);
        cluster.coordinator.wait().ok();
        cluster.restart_coordinator();
    }
}

#[test]
fn a_hangup_reopens_the_operations_log() {
    let mut cluster = Cluster::start("--operations-log operations.log", &[""]);
    cluster.script("GET before").ok();
    cluster.operations(1);
    let [log, rotated] = ["operations.log", "old.log"].map(|name| cluster.sandbox.path(name));
    fs::rename(log, &rotated).unwrap();
    reload(&mut cluster.coordinator, "reloaded");
    cluster.script("GET after").ok();
    assert_eq!(cluster.operations(1)[0]["key"], "after");
    assert_eq!(fs::read_to_string(rotated).unwrap().lines().count(), 1);
}

#[test]
fn a_hangup_reloads_tokens_and_certificates_unless_they_are_bad() {
    let issue = |sandbox: &Sandbox, age: &str| {
        let own = rcgen::generate_simple_self_signed(["store.test".into()]).unwrap();
        for folder in [".", age] {
            sandbox.write(&format!("{folder}/cert.pem"), own.cert.pem());
            sandbox.write(
                &format!("{folder}/key.pem"),
                own.signing_key.serialize_pem(),
            );
            for role in ["client", "operator", "instance"] {
                sandbox.write(&format!("{folder}/{role}"), format!("{age}-{role}"));
            }
        }
    };
    let sandbox = Sandbox::new();
    issue(&sandbox, "old");
    let client = "tls-ca = 'cert.pem'\ntls-server-name = 'store.test'\ntoken-file = 'operator'";
    sandbox.write("client.toml", client);
    let options = "--tls-cert cert.pem --tls-key key.pem --client-token-file client \
                   --operator-token-file operator --instance-token-file instance";
    let instance = "--config client.toml --token-file instance";
    let mut cluster = Cluster::start_in(sandbox, options, &[instance]);
    cluster.ok("set k v");

    cluster.sandbox.write("client", "new-client");
    cluster.sandbox.write("cert.pem", "half written");
    reload(&mut cluster.coordinator, "stay as they were");
    reload(cluster.instance("a"), "stay as they were");
    cluster.ok("get k --tls-ca old/cert.pem --token-file old/client");

    issue(&cluster.sandbox, "new");
    reload(cluster.instance("a"), "reloaded");
    reload(&mut cluster.coordinator, "reloaded");
    cluster.ok("get k --token-file new/client");
    (cluster.run("get k --token-file old/client")).failed(1, &["unauthorized"]);
    (cluster.run("get k --tls-ca old/cert.pem")).failed(3, &["certificate"]);
    cluster.restart_coordinator();
    assert_eq!(cluster.ok("get k"), "v");
}

#[test]
fn up_stops_cleanly_when_its_terminal_closes_but_not_under_nohup() {
    let binary = env!("CARGO_BIN_EXE_redistinto");
    for nohup in [false, true] {
        let sandbox = Sandbox::new();
        // The tests themselves may run under `nohup`.
        let disposition = if nohup { "ignore" } else { "default" };
        let arguments = format!("--{disposition}-signal=HUP '{binary}' {UP}");
        let mut up = sandbox.start(&mut sandbox.program("env", &arguments));
        let at = format!("--coordinator {}", up.first_report()["grpc"]);
        if nohup {
            up.signal(Signal::HUP);
        }
        sandbox.run(&format!("set k v {at}")).ok();
        up.signal(if nohup { Signal::QUIT } else { Signal::HUP });
        up.wait().ok();
        let dumped = sandbox.path("redistinto-data/instance-1/k");
        assert_eq!(fs::read(dumped).unwrap(), b"v");
    }
}

#[test]
fn a_stop_signal_that_is_repeated_does_not_cost_up_its_dump() {
    for (signal, mode) in [(Signal::TERM, ""), (Signal::XCPU, "--in-process")] {
        let sandbox = Sandbox::new();
        let mut up = sandbox.start(&mut sandbox.command(&format!("{UP} {mode}")));
        let resp = up.first_report()["resp"].as_str().unwrap().parse().unwrap();
        let pairs = String::from_iter((0..2000).map(|key| format!(" {key} v")));
        assert_eq!(Resp::connect(resp).run(&format!("MSET{pairs}")), "+OK");
        wait_until("its end", || {
            up.signal(signal);
            !up.is_running()
        });
        up.wait().ok();
        let files = fs::read_dir(sandbox.path("redistinto-data/instance-1")).unwrap();
        assert_eq!(files.count(), 2000 + 1);
    }
}

#[test]
fn a_terminal_that_stops_background_output_stops_no_server_of_up() {
    if !require("script") {
        return;
    }
    let (sandbox, binary) = (Sandbox::new(), env!("CARGO_BIN_EXE_redistinto"));
    sandbox.write("one.esi", "GET k\nSET k v");
    let mut terminal = sandbox.program("script", "--quiet --return /dev/null --command");
    terminal.arg(format!(
        "stty tostop; '{binary}' {UP} --log-level info --run one.esi"
    ));
    let shown = sandbox.start(&mut terminal).wait().ok();
    assert!(shown.contains("joined the coordinator"), "{shown}");
}

/// A named pipe that is full, and whose reader reads nothing.
fn full_pipe(sandbox: &Sandbox) -> fs::File {
    use rustix::fs::{Mode, OFlags, open};
    (sandbox
        .start(&mut sandbox.program("mkfifo", "pipe"))
        .finish())
    .ok();
    let opened = open(
        sandbox.path("pipe"),
        OFlags::RDWR | OFlags::NONBLOCK,
        Mode::empty(),
    );
    let mut pipe = fs::File::from(opened.unwrap());
    while pipe.write(b"\n").is_ok() {}
    pipe
}

fn dropped_lines(cluster: &Cluster) -> u64 {
    let (mut stream, mut page) = (TcpStream::connect(cluster.http).unwrap(), String::new());
    (stream.write_all(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n")).unwrap();
    stream.read_to_string(&mut page).unwrap();
    let name = "redistinto_dropped_log_lines_total ";
    let value = page.lines().find_map(|line| line.strip_prefix(name));
    value.unwrap().parse().unwrap()
}

/// Starts the cluster's coordinator anew, with a shell's redirections.
fn redirect(cluster: &mut Cluster, options: &str) {
    cluster.coordinator.stop().ok();
    let (
        binary,
        Cluster {
            grpc, resp, http, ..
        },
    ) = (env!("CARGO_BIN_EXE_redistinto"), &cluster);
    let mut shell = cluster.sandbox.program("sh", "-c");
    shell.arg(format!(
        "exec '{binary}' coordinator --supervised --data-dir data --listen {grpc} \
         --resp-listen {resp} --http-listen {http} {options}"
    ));
    cluster.coordinator = cluster.sandbox.start(&mut shell);
    cluster.wait_for_instances();
}

#[test]
fn a_blocked_log_costs_only_lines_which_are_counted() {
    let mut cluster = Cluster::start("", &[""]);
    let mut pipe = full_pipe(&cluster.sandbox);
    // Each failed reload logs this long name twice.
    let folder = vec!["f".repeat(250); 12].join("/");
    cluster.sandbox.write(&format!("{folder}/password"), "x");
    let options = format!("--log-format json --etcd-password-file {folder}/password >pipe 2>pipe");
    redirect(&mut cluster, &options);
    fs::remove_file(cluster.sandbox.path(folder).join("password")).unwrap();
    wait_until("lines to be dropped", || {
        for _ in 0..50 {
            cluster.coordinator.signal(Signal::HUP);
            assert_eq!(Resp::connect(cluster.resp).run("SET k v"), "+OK");
        }
        dropped_lines(&cluster) > 0
    });

    let mut log = Vec::new();
    wait_until("the log to tell of it", || {
        let _ = pipe.read_to_end(&mut log);
        String::from_utf8_lossy(&log).contains("log lines were dropped")
    });
    while pipe.write(b"\n").is_ok() {}
    cluster.coordinator.signal(Signal::HUP);
    assert_eq!(cluster.ok("get k"), "v");
    cluster.coordinator.stop().ok();
}

#[test]
fn output_that_is_closed_or_full_stops_nothing() {
    let mut cluster = Cluster::start("", &[NO_INTERVAL]);
    for redirections in [">&- 2>&-", ">/dev/full 2>/dev/full"] {
        redirect(&mut cluster, redirections);
        cluster.ok("set k v");
    }
    assert!(dropped_lines(&cluster) > 0);

    cluster.instance("a").stop().ok();
    let (reader, writer) = io::pipe().unwrap();
    drop(reader);
    let mut command = cluster.command("instance --supervised --name a --mount a");
    let mut instance = command
        .stdin(Stdio::piped())
        .stderr(writer)
        .spawn()
        .unwrap();
    cluster.wait_for_state("a", "up");
    cluster.ok("set k last");
    assert!(instance.wait().unwrap().success());
    assert_eq!(fs::read(cluster.sandbox.path("a/k")).unwrap(), b"last");
}

#[test]
fn a_blocked_operations_log_holds_up_neither_scripts_nor_a_stop() {
    let sandbox = Sandbox::new();
    let _pipe = full_pipe(&sandbox);
    let mut cluster = Cluster::start_in(sandbox, "--operations-log pipe", &[""]);
    let writes = format!("SET k {}\n", "v".repeat(100_000)).repeat(200);
    cluster
        .sandbox
        .write("long.esi", format!("GET k\n{writes}"));
    cluster.ok("run --quiet long.esi");
    assert!(dropped_lines(&cluster) > 0);
    cluster.coordinator.stop().ok();
}

#[test]
fn each_pasted_line_runs_with_or_without_bracketed_paste() {
    if !require("script") {
        return;
    }
    let cluster = Cluster::start("", &[""]);
    for (key, start, end) in [("p", "\x1b[200~", "\x1b[201~"), ("q", "", "")] {
        let mut terminal = cluster
            .sandbox
            .program("script", "--quiet --flush /dev/null --command");
        terminal.arg(format!("'{}' shell", env!("CARGO_BIN_EXE_redistinto")));
        terminal.env("REDISTINTO_COORDINATOR", cluster.addresses());
        terminal
            .env("TERM", "xterm")
            .env("HOME", cluster.sandbox.path(""));
        let mut shell = cluster.sandbox.start(&mut terminal);
        wait_until("the prompt", || shell.stdout().contains("redistinto> "));
        let lines = format!("# a script\rGET {key}\r\rSET {key} uno\rSTORE {key}");
        shell.send(format!("{start}{lines}{end}\r"));
        let file = cluster.sandbox.path(format!("a/{key}"));
        assert_eq!(wait_for("the STORE", || fs::read(&file).ok()), b"uno");
        wait_until("both answers", || shell.stdout().matches("OK").count() == 2);
        shell.send("exit\r").wait().ok();
    }
}
