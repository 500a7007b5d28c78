//! An etcd of one member.

use std::net::TcpListener;

use super::{Process, Sandbox, cluster::own_loopback, require};

pub struct Etcd {
    pub url: String,
    pub process: Process,
    _sandbox: Sandbox,
}

impl Etcd {
    /// `None` if etcd is not installed, and the test must return.
    pub fn start() -> Option<Self> {
        if !require("etcd") {
            return None;
        }
        let (sandbox, host) = (Sandbox::new(), own_loopback());
        let [url, peer] = [(); 2]
            .map(|()| TcpListener::bind((host, 0)).unwrap())
            .map(|port| format!("http://{}", port.local_addr().unwrap()));
        let arguments = format!(
            "--data-dir data --listen-client-urls {url} --advertise-client-urls {url} \
             --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} \
             --initial-cluster default={peer}"
        );
        let process = sandbox.start(&mut sandbox.program("etcd", &arguments));
        process.wait_for_log("ready to serve client requests");
        Some(Self {
            url,
            process,
            _sandbox: sandbox,
        })
    }
}
