//! `backup`, `restore` and `import`.

mod backups;
mod imports;
mod restores;

use std::{collections::BTreeMap, net::SocketAddr};

use crate::harness::{Cluster, Resp};

const VOLATILE: &str = "--persistence none";

/// Sends commands such as `SET k v; GET k` on a new connection.
#[track_caller]
fn redis(address: SocketAddr, commands: &str) -> String {
    Resp::connect(address).run(commands)
}

/// Gives the keys `k0`, `k1` and so on values of about `size` bytes.
fn fill(address: SocketAddr, keys: usize, size: usize) {
    let sets = (0..keys).map(|n| format!("SET k{n} {n:.<size$}"));
    let replies = redis(address, &Vec::from_iter(sets).join("; "));
    assert_eq!(replies.matches("+OK").count(), keys);
}

/// Each key's value and deadline.
fn contents(address: SocketAddr) -> BTreeMap<Vec<u8>, [Vec<u8>; 2]> {
    let mut connection = Resp::connect(address);
    let keys = connection.call(&["KEYS", "*"]).unwrap().items;
    let asked = keys.iter().flat_map(|key| {
        ["GET", "PEXPIRETIME"].map(|command| Resp::encode(&[command.as_bytes(), &key.bytes]))
    });
    connection.send(Vec::from_iter(asked).concat()).unwrap();
    let mut read = || [(); 2].map(|()| connection.read().unwrap().bytes);
    keys.into_iter().map(|key| (key.bytes, read())).collect()
}

/// Backs a cluster up, and gives the file's quoted path.
fn backup_of(cluster: &Cluster) -> String {
    cluster.ok("backup all.backup");
    format!("'{}'", cluster.sandbox.path("all.backup").display())
}
