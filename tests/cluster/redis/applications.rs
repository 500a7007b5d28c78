//! Applications' own libraries, unpatched, here and on a real Redis as the control.

use std::net::SocketAddr;

use crate::harness::{Cluster, Process, RedisServer, missing, require};

/// Runs a scenario against both servers, if `program` passes its `probe`.
fn on_both(program: &str, probe: &str, file: &str, scenario: fn(&dyn Fn() -> Process)) {
    if !require(program) || !require("redis-server") {
        return;
    }
    let cluster = Cluster::start("--preset cache", &["--preset cache"; 3]);
    let start = |arguments: &str| {
        cluster
            .sandbox
            .start(&mut cluster.sandbox.program(program, arguments))
    };
    if start(probe).finish().code != Some(0) {
        return missing(&format!("a library for {file}"));
    }
    cluster.sandbox.import(file);
    let redis = RedisServer::start(&cluster, "");
    let run = |address: SocketAddr| start(&format!("{file} {} {}", address.ip(), address.port()));
    scenario(&|| run(redis.address));
    scenario(&|| run(cluster.resp));
}

#[test]
fn django_flask_limiter_and_locks_work() {
    let probe = "-c 'import django_redis, flask_limiter'";
    on_both("python3", probe, "tests/peers/applications.py", |start| {
        assert_eq!(start().finish().ok(), "done\n");
    });
}

#[test]
fn php_sessions_are_locked() {
    on_both("php", "--ri redis", "tests/peers/sessions.php", |start| {
        let counts = [(); 4]
            .map(|()| start())
            .map(|mut it| it.finish().ok().parse::<u32>().unwrap());
        assert_eq!(counts.iter().max(), Some(&80));
    });
}
