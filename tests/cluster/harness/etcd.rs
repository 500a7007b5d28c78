//! An etcd of one member.

use std::{net::TcpListener, path::PathBuf};

use super::{Process, Sandbox, cluster::own_loopback, require};

pub struct Etcd {
    pub url: String,
    pub process: Process,
    sandbox: Sandbox,
}

impl Etcd {
    /// `None` if etcd is not installed, and the test must return.
    pub fn start() -> Option<Self> {
        Self::start_with(false)
    }

    /// The same, with a certificate of its own for clients to trust.
    pub fn start_with_tls() -> Option<Self> {
        Self::start_with(true)
    }

    pub fn certificate(&self) -> PathBuf {
        self.sandbox.path("cert.pem")
    }

    fn start_with(tls: bool) -> Option<Self> {
        if !require("etcd") {
            return None;
        }
        let (sandbox, host) = (Sandbox::new(), own_loopback());
        let [clients, peers] = [(); 2]
            .map(|()| TcpListener::bind((host, 0)).unwrap())
            .map(|port| port.local_addr().unwrap());
        let scheme = if tls { "https" } else { "http" };
        let (url, peer) = (format!("{scheme}://{clients}"), format!("http://{peers}"));
        let mut arguments = format!(
            "--data-dir data --listen-client-urls {url} --advertise-client-urls {url} \
             --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} \
             --initial-cluster default={peer}"
        );
        if tls {
            let own = rcgen::generate_simple_self_signed([host.to_string()]).unwrap();
            sandbox.write("cert.pem", own.cert.pem());
            sandbox.write("key.pem", own.signing_key.serialize_pem());
            arguments += " --cert-file cert.pem --key-file key.pem";
        }
        let process = sandbox.start(&mut sandbox.program("etcd", &arguments));
        process.wait_for_log("ready to serve client requests");
        Some(Self {
            url,
            process,
            sandbox,
        })
    }
}
