//! An etcd of one member or three.

use std::{fs, net::TcpListener, path::PathBuf};

use super::{Finished, Process, Sandbox, cluster::own_loopback, require};

pub struct Etcd {
    /// Of all members, as `--etcd` takes them.
    pub url: String,
    pub members: Vec<Process>,
    /// For each member, the options that say who it is, and the rest.
    options: Vec<(String, String)>,
    pub sandbox: Sandbox,
}

impl Etcd {
    /// `None` if etcd is not installed, and the test must return.
    pub fn start() -> Option<Self> {
        Self::start_with(1, false, "")
    }

    /// The same, with a certificate of its own for clients to trust.
    pub fn start_with_tls() -> Option<Self> {
        Self::start_with(1, true, "")
    }

    pub fn certificate(&self) -> PathBuf {
        self.sandbox.path("cert.pem")
    }

    /// With `tls` its folder has `cert.pem` and `key.pem`, which `options` can name.
    pub fn start_with(count: usize, tls: bool, options: &str) -> Option<Self> {
        if !require("etcd") {
            return None;
        }
        let (sandbox, host) = (Sandbox::new(), own_loopback());
        let ports = Vec::from_iter((0..2 * count).map(|_| TcpListener::bind((host, 0)).unwrap()));
        let ports = Vec::from_iter(ports.into_iter().map(|port| port.local_addr().unwrap()));
        let (mut options, scheme) = (options.to_string(), if tls { "https" } else { "http" });
        if tls {
            let own = rcgen::generate_simple_self_signed([host.to_string()]).unwrap();
            sandbox.write("cert.pem", own.cert.pem());
            sandbox.write("key.pem", own.signing_key.serialize_pem());
            options += " --cert-file cert.pem --key-file key.pem";
        }
        let url = |index: usize| format!("{scheme}://{}", ports[index]);
        let peer = |index: usize| format!("http://{}", ports[count + index]);
        let peers = Vec::from_iter((0..count).map(|it| format!("m{it}={}", peer(it)))).join(",");
        let member = |index| {
            let (url, peer) = (url(index), peer(index));
            let identity = format!(
                "--name m{index} --data-dir data-{index} --initial-advertise-peer-urls {peer} \
                 --initial-cluster {peers}"
            );
            let rest = format!(
                "--listen-client-urls {url} --advertise-client-urls {url} \
                 --listen-peer-urls {peer} {options}"
            );
            (identity, rest)
        };
        let mut etcd = Self {
            url: Vec::from_iter((0..count).map(url)).join(","),
            members: Vec::new(),
            options: (0..count).map(member).collect(),
            sandbox,
        };
        etcd.launch();
        Some(etcd)
    }

    fn launch(&mut self) {
        for (identity, rest) in &self.options {
            let mut command = self.sandbox.program("etcd", &format!("{identity} {rest}"));
            self.members.push(self.sandbox.start(&mut command));
        }
        for member in &self.members {
            member.wait_for_log("ready to serve client requests");
        }
    }

    /// Runs `etcdctl` against the first member. The test must have required it.
    pub fn ctl(&self, arguments: &str) -> Finished {
        let first = self.url.split(',').next().unwrap();
        let tls = match first.starts_with("https") {
            true => "--cacert cert.pem --cert cert.pem --key key.pem",
            false => "",
        };
        let arguments = format!("--endpoints {first} --dial-timeout 30s {tls} {arguments}");
        let mut command = self.sandbox.program("etcdctl", &arguments);
        self.sandbox.start(&mut command).finish()
    }

    /// Kills all members, and starts them from a file of `etcdctl snapshot save`.
    pub fn restore(&mut self, snapshot: &str) {
        self.members.clear();
        for (index, (identity, _)) in self.options.iter().enumerate() {
            fs::remove_dir_all(self.sandbox.path(format!("data-{index}"))).unwrap();
            self.ctl(&format!("snapshot restore {snapshot} {identity}"))
                .ok();
        }
        self.launch();
    }
}
