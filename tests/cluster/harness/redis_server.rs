//! A real Redis that saves nothing.

use std::net::{SocketAddr, TcpListener};

use super::{Cluster, Process, Resp, wait_for};

pub struct RedisServer {
    pub address: SocketAddr,
    pub process: Process,
}

impl RedisServer {
    pub fn start(cluster: &Cluster, options: &str) -> Self {
        let address = Self::free_address(cluster);
        let (host, port) = (address.ip(), address.port());
        let options =
            format!("--bind {host} --port {port} --save '' --protected-mode no {options}");
        let mut command = cluster.sandbox.program("redis-server", &options);
        let process = cluster.sandbox.start(&mut command);
        wait_for("Redis", || Resp::try_connect(address).ok());
        Self { address, process }
    }

    /// On the cluster's own host.
    pub fn free_address(cluster: &Cluster) -> SocketAddr {
        let listener = TcpListener::bind((cluster.resp.ip(), 0)).unwrap();
        listener.local_addr().unwrap()
    }
}
