//! The units' own command lines, with a socket of the test's in the place of systemd's.

use std::{io::ErrorKind, os::unix::net::UnixDatagram};

use rustix::process::Signal;

use super::read;
use crate::harness::{PATIENCE, Process, Relocation, Sandbox, require};

const COORDINATOR: &str = "redistinto-coordinator.service";
const INSTANCE: &str = "redistinto-instance@.service";

/// The files of a machine, with the sandbox as its root.
struct Host {
    relocation: Relocation,
    sandbox: Sandbox,
}

struct Service {
    process: Process,
    socket: UnixDatagram,
}

impl Host {
    fn new() -> Self {
        let (relocation, sandbox) = (Relocation::new(), Sandbox::new());
        let host = Self {
            relocation,
            sandbox,
        };
        let settings = host.read("redistinto.toml");
        host.sandbox
            .write("etc/redistinto/redistinto.toml", settings);
        for role in ["client", "operator", "instance"] {
            host.set_token(role, role);
        }
        host
    }

    fn set_token(&self, role: &str, token: &str) {
        let file = format!("etc/redistinto/{role}.token");
        self.sandbox.write(&file, format!("{token}-secret"));
    }

    fn read(&self, name: &str) -> String {
        let root = self.sandbox.path("").display().to_string();
        (self.relocation.apply(&read(&format!("systemd/{name}"))))
            .replace("/etc/", &format!("{root}etc/"))
            .replace("/var/", &format!("{root}var/"))
            .replace(
                "/usr/local/bin/redistinto",
                env!("CARGO_BIN_EXE_redistinto"),
            )
    }

    fn setting(&self, unit: &str, key: &str) -> String {
        let unit = self.read(unit).replace("%i", "a");
        let value = |line: &str| Some(line.strip_prefix(key)?.strip_prefix('=')?.to_owned());
        unit.lines().find_map(value).unwrap()
    }

    fn start(&self, unit: &str) -> Service {
        assert_eq!(self.setting(unit, "Type"), "notify");
        self.start_line(&self.setting(unit, "ExecStart"))
    }

    fn start_line(&self, line: &str) -> Service {
        let path = self.sandbox.path(format!("{:x}", fastrand::u32(..)));
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let (program, arguments) = line.split_once(' ').unwrap();
        let mut command = self.sandbox.program(program, arguments);
        let process = self.sandbox.start(command.env("NOTIFY_SOCKET", path));
        Service { process, socket }
    }

    fn reload(&self, unit: &str, service: &Service) {
        assert_eq!(self.setting(unit, "ExecReload"), "/bin/kill -HUP $MAINPID");
        let pid = rustix::process::Pid::from_raw(service.process.pid() as i32).unwrap();
        rustix::process::kill_process(pid, Signal::HUP).unwrap();
        assert!(service.next().starts_with("RELOADING=1\nMONOTONIC_USEC="));
        assert_eq!(service.next(), "READY=1\n");
    }

    fn as_operator(&self, arguments: &str) -> String {
        let access = "--coordinator 127.0.0.1:7380 --token-file etc/redistinto/operator.token";
        let access = self.relocation.apply(access);
        self.sandbox.run(&format!("{arguments} {access}")).ok()
    }
}

impl Service {
    fn next(&self) -> String {
        let mut message = [0; 256];
        let length = self.socket.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into()
    }

    #[track_caller]
    fn assert_silent(&self) {
        self.socket.set_nonblocking(true).unwrap();
        let heard = self.socket.recv(&mut [0; 256]).map_err(|it| it.kind());
        assert_eq!(heard, Err(ErrorKind::WouldBlock));
        self.socket.set_nonblocking(false).unwrap();
    }

    fn stop(mut self) {
        self.process.stop().exited(0);
        assert_eq!(self.next(), "STOPPING=1\n");
        self.assert_silent();
    }
}

#[test]
fn the_units_pass_systemd_analyze() {
    if !require("systemd-analyze") {
        return;
    }
    let (host, units) = (Host::new(), [COORDINATOR, INSTANCE]);
    for unit in units {
        host.sandbox.write(unit, host.read(unit));
    }
    let arguments = format!("verify --recursive-errors=no ./{}", units.join(" ./"));
    let mut verify = host.sandbox.program("systemd-analyze", &arguments);
    let report = host.sandbox.start(&mut verify).finish().exited(0).stderr;
    // An unknown key or a bad value is only a warning.
    assert!(!report.contains("redistinto"), "{report}");
}

#[test]
fn the_user_of_the_units_can_be_created() {
    if !require("systemd-sysusers") {
        return;
    }
    let host = Host::new();
    let file = "etc/sysusers.d/redistinto.conf";
    host.sandbox
        .write(file, read("systemd/redistinto.sysusers"));
    let arguments = format!("--dry-run '--root={}'", host.sandbox.path("").display());
    let mut create = host.sandbox.program("systemd-sysusers", &arguments);
    let report = host.sandbox.start(&mut create).finish().exited(0).stderr;
    for unit in [COORDINATOR, INSTANCE] {
        let user = host.setting(unit, "User");
        assert!(report.contains(&format!("user '{user}'")), "{report}");
    }
}

#[test]
fn the_servers_say_when_they_are_ready_reload_and_stop() {
    let host = Host::new();
    let mut instance = host.start(INSTANCE);
    instance.process.wait_for_log("dialling again");
    instance.process.signal(Signal::HUP);
    instance.process.wait_for_log("reloaded");
    instance.assert_silent();

    let coordinator = host.start(COORDINATOR);
    assert_eq!(coordinator.next(), "READY=1\n");
    assert_eq!(instance.next(), "READY=1\n");
    host.set_token("operator", "another");
    host.reload(COORDINATOR, &coordinator);
    host.reload(INSTANCE, &instance);
    host.as_operator("set greeting hola");

    // An instance that joins again has been ready all along.
    coordinator.stop();
    let coordinator = host.start(COORDINATOR);
    assert_eq!(coordinator.next(), "READY=1\n");
    assert_eq!(host.as_operator("get greeting"), "hola");
    instance.stop();
    coordinator.stop();

    for unit in [COORDINATOR, INSTANCE] {
        let folder = format!("var/lib/{}", host.setting(unit, "StateDirectory"));
        assert!(host.sandbox.path(folder).is_dir(), "{unit}");
    }
}

#[test]
fn up_speaks_for_its_servers() {
    let host = Host::new();
    let binary = env!("CARGO_BIN_EXE_redistinto");
    let up = host.start_line(&format!(
        "{binary} up --config etc/redistinto/redistinto.toml"
    ));
    assert_eq!(up.next(), "READY=1\n");
    assert_eq!(
        host.as_operator("admin instances").matches(" up ").count(),
        3
    );
    up.stop();
}

#[test]
fn up_in_one_process_reloads_too() {
    let host = Host::new();
    let binary = env!("CARGO_BIN_EXE_redistinto");
    let options = "--in-process --config etc/redistinto/redistinto.toml";
    let up = host.start_line(&format!("{binary} up {options}"));
    assert_eq!(up.next(), "READY=1\n");
    host.set_token("operator", "another");
    host.reload(COORDINATOR, &up);
    host.as_operator("set greeting hola");
    up.stop();
}

#[test]
fn a_missing_socket_is_only_a_warning() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command("coordinator --listen 127.0.0.1:0");
    let mut server = sandbox.start(command.env("NOTIFY_SOCKET", sandbox.path("missing")));
    server.wait_for_log("cannot notify systemd");
    server.stop().exited(0);
}
