//! `--persistence log` and `none`. What only a power cut can show is left to the simulation.

mod damage;
mod full_disk;
mod kills;
mod restarts;

use std::{collections::BTreeMap, fs, path::PathBuf};

use serde_json::Value;

use crate::harness::{Cluster, Resp};

const LOG: &str = "--persistence log";

/// Sends commands such as `SET k v; GET k` on a new connection.
#[track_caller]
fn redis(cluster: &Cluster, commands: &str) -> String {
    Resp::connect(cluster.resp).run(commands)
}

/// What `admin instances` says of `a`.
fn member(cluster: &Cluster) -> Value {
    cluster.json("admin instances")["instances"][0].take()
}

fn metrics(cluster: &Cluster) -> String {
    let response = ureq::get(format!("http://{}/metrics", cluster.http)).call();
    response.unwrap().body_mut().read_to_string().unwrap()
}

/// The files of the log of `a`, in order.
fn log_files(cluster: &Cluster) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = fs::read_dir(cluster.sandbox.path("a/.redistinto/log")).unwrap();
    let paths = files.map(|file| file.unwrap().path());
    paths
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .collect()
}

/// Kills `a` if it runs, and starts it with these options.
fn respawn(cluster: &mut Cluster, options: &str) {
    cluster.instance("a").kill();
    cluster.wait_for_state("a", "down");
    cluster.spawn_instance("a", options);
}

fn restart(cluster: &mut Cluster, options: &str) {
    respawn(cluster, options);
    cluster.wait_for_state("a", "up");
}
