//! Redis's own tools and client libraries, unchanged.

use std::collections::BTreeSet;

use redis::{Commands, SetExpiry, SetOptions};

use crate::harness::{Cluster, Finished, missing, require, wait_until};

fn run(cluster: &Cluster, program: &str, arguments: &str, input: &str) -> Finished {
    let address = format!("-h {} -p {}", cluster.resp.ip(), cluster.resp.port());
    let mut command = cluster
        .sandbox
        .program(program, &format!("{address} {arguments}"));
    cluster.sandbox.start(&mut command).send(input).finish()
}

#[test]
fn redis_cli_and_redis_benchmark_work() {
    if !require("redis-cli") || !require("redis-benchmark") {
        return;
    }
    let cluster = Cluster::start("", &["", "", ""]);
    let cli = |arguments, input| run(&cluster, "redis-cli", arguments, input).ok();
    assert_eq!(cli("", "set k 'a b'\nget k\n"), "OK\na b\n");
    assert_eq!(cli("-3 mget k none", ""), "a b\n\n");
    assert!(cli("--pipe", "INCR n\r\nINCR n\r\n").contains("errors: 0, replies: 2"));
    assert_eq!(cli("--scan --pattern n*", ""), "n\n");
    assert!(cli("info", "").contains("db0:keys=2"));
    assert!(cli("--bigkeys", "").contains("2 strings with 4 bytes"));
    assert!(cli("--memkeys", "").contains("Sampled 2 keys"));
    let mut stat = cluster.sandbox.program(
        "stdbuf",
        &format!("-oL redis-cli -u redis://{} --stat", cluster.resp),
    );
    let stat = cluster.sandbox.start(&mut stat);
    wait_until("a line of figures", || stat.stdout().contains("\n2   "));

    let benchmark = run(
        &cluster,
        "redis-benchmark",
        "-q -n 2000 -P 4 -t ping,set,get,incr,mset",
        "",
    );
    assert_eq!(benchmark.stderr, "");
    assert_eq!(benchmark.ok().matches("requests per second").count(), 6);
    assert_eq!(cli("get counter:__rand_int__", ""), "2000\n");
}

#[test]
fn redis_py_works_with_its_defaults_and_with_its_cache() {
    if !require("python3") {
        return;
    }
    let cluster = Cluster::start("", &["", "", ""]);
    let python = |arguments: &str| {
        cluster
            .sandbox
            .start(&mut cluster.sandbox.program("python3", arguments))
            .finish()
    };
    if python("-c 'import redis.cache'").code != Some(0) {
        return missing("redis-py");
    }
    cluster.sandbox.import("tests/peers/redis_py.py");
    let report = python(&format!(
        "tests/peers/redis_py.py {} {}",
        cluster.resp.ip(),
        cluster.resp.port()
    ));
    assert_eq!(report.ok(), "done\n");
}

#[test]
fn the_redis_crate_works_on_both_protocols() -> redis::RedisResult<()> {
    let cluster = Cluster::start("", &["", "", ""]);
    for protocol in ["resp2", "resp3"] {
        let url = format!("redis://{}/0?protocol={protocol}", cluster.resp);
        let mut redis = redis::Client::open(url)?.get_connection()?;
        let () = redis.flushall()?;
        let () = redis.set_options(
            "a",
            [0_u8, 255].as_slice(),
            SetOptions::default().with_expiration(SetExpiry::EX(900)),
        )?;
        assert_eq!(redis.get::<_, Vec<u8>>("a")?, [0, 255]);
        assert!((800..=900).contains(&redis.ttl::<_, i64>("a")?));

        let () = redis.mset(&[("b", 1), ("c", 2)])?;
        let (sum,): (i64,) = redis::transaction(&mut redis, &["b"], |redis, pipeline| {
            let b: i64 = redis.get("b")?;
            pipeline.incr("c", b).query(redis)
        })?;
        assert_eq!(sum, 3);
        let keys: BTreeSet<String> = redis.scan()?.collect::<Result<_, _>>()?;
        assert_eq!(keys, ["a", "b", "c"].map(String::from).into());
    }
    Ok(())
}
