//! Importing from a real Redis.

use serde_json::json;

use super::{VOLATILE, contents, fill, redis};
use crate::harness::{Cluster, RedisServer, Resp, require};

#[test]
fn strings_come_with_their_deadlines() {
    if !require("redis-server") {
        return;
    }
    let cluster = Cluster::start("", &["--persistence log"; 2]);
    let server = RedisServer::start(&cluster, "");
    fill(server.address, 2500, 20);
    redis(
        server.address,
        "SET later v PXAT 4102444800123; SET empty ; INCR n",
    );
    let (mut connection, large) = (Resp::connect(server.address), vec![0xff; 5 << 20]);
    connection
        .call(&[&b"SET"[..], b"\0\xff\r\n", &large])
        .unwrap();
    let import = format!("import redis://{}", server.address);
    assert_eq!(cluster.ok(&import), "Imported 2,504 values.\n");
    assert!(contents(cluster.resp) == contents(server.address));

    redis(server.address, "INCR n");
    cluster.run(&import).failed(1, &["not empty", "--merge"]);
    cluster.ok(&format!("{import} --merge"));
    assert_eq!(cluster.ok("get n"), "2");
}

#[test]
fn a_server_before_redis_7_tells_the_time_that_is_left() {
    if !require("redis-server") {
        return;
    }
    let cluster = Cluster::start("", &[VOLATILE]);
    let server = RedisServer::start(&cluster, "--rename-command PEXPIRETIME ''");
    redis(
        server.address,
        "SET later v PXAT 4102444800000; SET plain v",
    );
    cluster.ok(&format!("import {}", server.address));
    let deadline = cluster.json("get later")["deadline_ms"].as_u64().unwrap();
    assert!(deadline.abs_diff(4_102_444_800_000) < 30_000, "{deadline}");
    assert_eq!(redis(cluster.resp, "TTL plain"), ":-1");
}

#[test]
fn what_is_left_out_is_counted_and_fails_the_command() {
    if !require("redis-server") {
        return;
    }
    let cluster = Cluster::start("--max-value-size 8", &[VOLATILE]);
    let (server, long) = (
        RedisServer::start(&cluster, "--databases 20"),
        "k".repeat(41),
    );
    let types = "LPUSH o1 v; HSET o2 f v; SADD o3 v; ZADD o4 1 v";
    let strings = format!("SET fine v; SET {long} v; SET large 123456789");
    redis(
        server.address,
        &format!("{types}; {strings}; SELECT 3; SET third v; SELECT 16; SET elsewhere v"),
    );
    let import = format!("import redis://{}", server.address);

    let report = cluster.run(&format!("{import} --json")).exited(1).json();
    let of = |reason| {
        let mut all = report["left_out"].as_array().unwrap().iter();
        let found = all.find(|it| it["reason"] == reason).unwrap();
        (found["count"].as_u64().unwrap(), found["examples"].clone())
    };
    assert_eq!(of("key_too_long"), (1, json!([long])));
    assert_eq!(of("value_too_large"), (1, json!(["large"])));
    assert_eq!(of("other_database"), (1, json!(["elsewhere"])));
    assert!(matches!(of("other_type"), (4, examples) if examples.as_array().unwrap().len() == 3));
    assert_eq!(redis(cluster.resp, "KEYS *"), "*[$fine]");

    let again = cluster.run(&format!("{import} --merge"));
    let line = "Left out 1 key in other databases (16), such as 'elsewhere'.";
    assert!(again.stdout.contains(line), "{}", again.stdout);
    again.failed(1, &["left out 7 keys"]);
    assert_eq!(
        cluster.ok(&format!("{import}/3 --merge")),
        "Imported 1 value.\n"
    );
    assert_eq!(
        redis(cluster.resp, "GET third; SELECT 3; GET third"),
        "nil; +OK; $v"
    );
}

#[test]
fn a_password_comes_from_a_file_a_variable_or_the_url_and_is_never_shown() {
    if !require("redis-server") {
        return;
    }
    let cluster = Cluster::start("", &[VOLATILE]);
    let mut server = RedisServer::start(&cluster, "--requirepass s3cr@t");
    let (at, reader) = (server.address, "ACL SETUSER ana on >own ~* +@read");
    redis(at, &format!("AUTH s3cr@t; SET k v; {reader}"));
    let import = |rest: &str| cluster.run(&format!("import --merge redis://{rest}"));
    import(&format!("{at}")).failed(1, &["unauthorized", "--redis-password-file"]);
    for url in [format!(":s3cr-wrong@{at}"), format!(":s3cr@{at}/x")] {
        let refused = import(&url);
        assert!(
            refused.code != Some(0) && !refused.stderr.contains("s3cr"),
            "{refused:?}"
        );
    }
    cluster.sandbox.write("password", "s3cr@t\n");
    import(&format!("{at} --redis-password-file password")).ok();
    import(&format!(":s3cr%40t@{at}")).ok();
    let mut command = cluster.command(&format!("import --merge redis://ana@{at}"));
    command.env("REDISTINTO_REDIS_PASSWORD", "own");
    let limited = cluster.sandbox.start(&mut command).finish();
    assert_eq!(limited.stdout, "Imported 1 value.\n");
    limited.failed(0, &["other databases cannot be seen"]);

    server.process.freeze();
    import(&format!("{at} --timeout 2")).failed(3, &["did not answer"]);
    server.process.kill();
    import(&format!("{at}")).failed(3, &["cannot reach Redis"]);
}

#[test]
fn tls_checks_the_server_and_can_present_a_certificate() {
    if !require("redis-server") || !require("openssl") {
        return;
    }
    let cluster = Cluster::start("", &[VOLATILE]);
    let (sandbox, secure) = (&cluster.sandbox, RedisServer::free_address(&cluster));
    for name in ["server", "client"] {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key \
             -out {name}.pem -subj /CN={name} -addext subjectAltName=IP:{}",
            secure.ip()
        );
        sandbox
            .start(&mut sandbox.program("openssl", &arguments))
            .finish()
            .ok();
    }
    let tls = "--tls-cert-file server.pem --tls-key-file server.key --tls-ca-cert-file client.pem";
    let server = RedisServer::start(&cluster, &format!("--tls-port {} {tls}", secure.port()));
    redis(server.address, "SET k v; CONFIG SET requirepass secret");
    sandbox.write("password", "secret");
    let import = |rest: &str| cluster.run(&format!("import --redis-password-file password {rest}"));
    let own = "--redis-cert client.pem --redis-key client.key";
    for (rest, advice) in [
        (format!("redis://{secure}"), "rediss://"),
        (format!("rediss://{secure} {own}"), "--redis-ca"),
        (
            format!("rediss://{secure} {own} --redis-ca client.pem"),
            "certificate",
        ),
        (
            format!("rediss://{secure} --redis-ca server.pem"),
            "--redis-cert",
        ),
    ] {
        import(&rest).failed(3, &[advice]);
    }
    import(&format!("rediss://{secure} {own} --redis-ca server.pem")).ok();
    assert_eq!(cluster.ok("get k"), "v");
}

#[test]
fn a_replica_that_has_not_got_its_data_is_refused() {
    if !require("redis-server") {
        return;
    }
    let cluster = Cluster::start("", &[VOLATILE]);
    let master = RedisServer::start(&cluster, "--repl-diskless-sync-delay 1000");
    let (host, port) = (master.address.ip(), master.address.port());
    let replica = RedisServer::start(&cluster, &format!("--replicaof {host} {port}"));
    let import = format!("import {}", replica.address);
    cluster
        .run(&import)
        .failed(1, &["busy", "REPLICAOF NO ONE"]);
    redis(replica.address, "REPLICAOF NO ONE");
    cluster.ok(&import);
}
