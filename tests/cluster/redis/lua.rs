//! Lua: what scripts give, what they cannot do, and what stops them.

use std::{net::SocketAddr, thread, time::Instant};

use fastrand::Rng;

use crate::harness::{Cluster, RedisServer, Resp, require, wait_until};

/// Runs a script, given its keys and then its arguments.
pub fn eval(resp: &mut Resp, script: &str, rest: &str) -> String {
    let words = Vec::from_iter(["EVAL", script].into_iter().chain(rest.split(' ')));
    resp.call(&words).unwrap().to_string()
}

/// The scripts whose replies differ, each with both.
fn differences(addresses: [SocketAddr; 2], protocol: u8, scripts: &[String]) -> String {
    let mut servers = addresses.map(Resp::connect);
    (servers.iter_mut()).for_each(|it| _ = it.run(&format!("HELLO {protocol}; FLUSHALL")));
    String::from_iter(scripts.iter().map(|script| {
        match servers.each_mut().map(|it| eval(it, script, "2 k1 k2 a1")) {
            [ours, theirs] if ours == theirs => String::new(),
            [ours, theirs] => format!("{script}\n   here: {ours}\n  Redis: {theirs}\n"),
        }
    }))
}

fn random_pattern(rng: &mut Rng) -> String {
    let mut text = |pieces: &str, most| {
        let pieces = Vec::from_iter(pieces.split('|'));
        String::from_iter((0..rng.usize(..most)).map(|_| *rng.choice(&pieces).unwrap()))
    };
    let subject = text("a|a|b|B|1| |(|)|-|]", 12);
    let pattern = text(
        "a|b|.|%a|%d|%S|%(|[ab]|[^a]|[a-]|[]%d]|*|+|-|?|(|)|(.)|()|%1|%b()|%f[%w]|^|$|%|[",
        6,
    );
    let call = text(
        "find(s, p)|match(s, p, 2)|gsub(s, p, '<%1>')|gsub(s, p, type, 3)|gmatch(s, p)()",
        2,
    );
    let call = if call.is_empty() {
        "find(s, p, -5)"
    } else {
        &call
    };
    format!("local s, p = '{subject}', '{pattern}' return {{string.{call}}}")
}

#[test]
fn scripts_give_the_replies_of_redis() {
    if !require("redis-server") {
        return;
    }
    let (cluster, mut rng) = (Cluster::start("", &["", ""]), Rng::with_seed(1));
    let redis = RedisServer::start(&cluster, "");
    let addresses = [cluster.resp, redis.address];
    let cases = Vec::from_iter(include_str!("lua_cases.txt").lines().map(String::from));
    let patterns = Vec::from_iter((0..1500).map(|_| random_pattern(&mut rng)));
    for (protocol, scripts) in [(2, &cases), (3, &cases), (2, &patterns)] {
        let found = differences(addresses, protocol, scripts);
        assert!(found.is_empty(), "{found}");
    }
}

#[test]
fn scripts_on_keys_of_several_instances_are_isolated() {
    let cluster = Cluster::start("", &["", "", ""]);
    Resp::connect(cluster.resp).run("MSET a 0 b 0 c 0");
    let transfer = "local n = redis.call('get', KEYS[1]) redis.call('set', KEYS[1], n - 1) \
                    return redis.call('incr', KEYS[2])";
    thread::scope(|scope| {
        for keys in ["2 a b", "2 b c", "2 c a", "2 b a"] {
            let mut resp = Resp::connect(cluster.resp);
            scope.spawn(move || {
                (0..100).for_each(|_| assert!(eval(&mut resp, transfer, keys).starts_with(':')))
            });
        }
        let mut resp = Resp::connect(cluster.resp);
        for _ in 0..200 {
            let values = resp.call(&["MGET", "a", "b", "c"]).unwrap().items;
            let numbers = values
                .iter()
                .map(|it| it.to_string()[1..].parse::<i64>().unwrap());
            assert_eq!(numbers.sum::<i64>(), 0);
        }
    });
    assert_eq!(
        Resp::connect(cluster.resp).run("MGET a b c"),
        "*[$100 $-100 $0]"
    );
}

#[test]
fn a_script_past_a_limit_writes_nothing_and_frees_its_keys() {
    let cluster = Cluster::start("--lua-time-limit 0.3 --lua-memory-limit 4MiB", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    let (time, memory) = ("--lua-time-limit", "--lua-memory-limit");
    for (script, limit) in [
        ("while true do end", time),
        (
            "while true do pcall(function() while true do end end) end",
            time,
        ),
        ("xpcall(error, function() while true do end end)", time),
        (
            "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
            time,
        ),
        ("return ('a'):rep(60):find(('a-'):rep(30) .. 'b')", time),
        ("local s = 'x' while true do s = s .. s end", memory),
        ("pcall(string.rep, 'x', 1e8) return 1", memory),
        (
            "local s, kept = ('x'):rep(1e5), {} for i = 1, 100 do \
             kept[i] = coroutine.create(function() ('a'):gsub('a', function() error(s) end) end) \
             coroutine.resume(kept[i]) end",
            memory,
        ),
        ("return ('x'):rep(1e5):gsub('.', ('y'):rep(1e5))", memory),
        (
            "local t, s = {}, ('x'):rep(1e5) for i = 1, 1000 do t[i] = s end return t",
            memory,
        ),
    ] {
        let reply = eval(
            &mut resp,
            &format!("redis.call('set', KEYS[1], 1) {script}"),
            "1 k",
        );
        assert!(
            reply.starts_with("-ERR busy") && reply.contains(limit),
            "{script}: {reply}"
        );
        assert_eq!(resp.run("GET k"), "nil", "{script}");
    }
}

#[test]
fn a_slow_script_holds_up_only_its_own_keys() {
    let cluster = Cluster::start("--lua-time-limit 2", &[""]);
    let [mut slow, mut waiting, mut other] = [(); 3].map(|()| Resp::connect(cluster.resp));
    slow.send(Resp::encode(&["EVAL", "while true do end", "1", "k"]))
        .unwrap();
    wait_until("it to begin", || {
        other.run("CLIENT LIST").contains("cmd=eval")
    });
    let began = Instant::now();
    waiting.send("SET k later\r\n").unwrap();
    assert_eq!(other.run("SET free 1; DBSIZE"), "+OK; :1");
    assert_eq!(
        eval(
            &mut other,
            "return #('x'):rep(1e6) + redis.call('incr', KEYS[1])",
            "1 free"
        ),
        ":1000002"
    );
    let unhindered = began.elapsed();
    assert_eq!(waiting.read().unwrap().to_string(), "+OK");
    assert!(began.elapsed() > 2 * unhindered);
    assert!(slow.read().unwrap().to_string().contains("busy"));
    let logged = other.run("SLOWLOG GET");
    assert!(
        logged.contains("*[$eval $while true do end $1 $k]"),
        "{logged}"
    );
}

#[test]
fn a_script_reaches_only_its_declared_keys_and_leaves_nothing_behind() {
    let cluster = Cluster::start("--blocked-keys held", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    for (script, error) in [
        ("return redis.call('get', 'other')", "not declared"),
        (
            "redis.call('select', 1) return redis.call('get', KEYS[1])",
            "not declared",
        ),
        ("return redis.call('keys', '*')", "on all keys"),
        ("return redis.call('hset', KEYS[1], 1, 1)", "keeps strings"),
        ("return redis.call('set', KEYS[2], 1)", "key_locked"),
        (
            "#!lua flags=no-writes\nreturn redis.call('del', KEYS[1])",
            "read-only",
        ),
        ("return io", "nonexistent global"),
        ("return os", "nonexistent global"),
        ("return debug", "nonexistent global"),
        ("return dofile", "nonexistent global"),
        ("return string.dump(tostring)", "nil value"),
        ("return assert(loadstring('\\27Lua'))", "binary"),
        ("\x1bLua", "binary"),
        ("table.insert({}, -2e9, 1)", "out of bounds"),
        ("setmetatable(_G, nil)", "protected metatable"),
        ("getmetatable('').__index.len = nil", "index a boolean"),
        ("return ('a'):rep(1e5):find(('a?'):rep(1e5))", "too complex"),
        (
            "local t = {} for i = 1, 7997 do t[i] = 'k' end return redis.call('exists', unpack(t))",
            "-ERR",
        ),
    ] {
        let reply = eval(&mut resp, script, "2 k held");
        assert!(
            reply.starts_with('-') && reply.contains(error),
            "{script}: {reply}"
        );
    }
    eval(
        &mut resp,
        "table.insert(redis, 'left') table.insert(_G, 1) setfenv(0, {})",
        "0",
    );
    assert_eq!(eval(&mut resp, "return {#redis, #_G}", "0"), "*[:0 :0]");
}

#[test]
fn scripts_are_kept_by_name_and_keep_deadlines_and_pins() {
    let cluster = Cluster::start("", &["", ""]);
    let mut resp = Resp::connect(cluster.resp);
    let script = "return(redis.call('incr',KEYS[1]))";
    let name = resp.run(&format!("SCRIPT LOAD {script}"))[1..].to_uppercase();
    cluster.ok("set n 1 --ttl 1h --pin");
    assert_eq!(
        resp.run(&format!("EVALSHA {name} 1 n; PERSIST n")),
        ":2; :1"
    );
    assert_eq!(cluster.json("admin status n")["pinned"], true);
    assert!(
        resp.run(&format!("EVALSHA_RO {name} 1 n"))
            .contains("read-only")
    );
    assert_eq!(
        resp.run(&format!("SCRIPT EXISTS {name} x; SCRIPT FLUSH")),
        "*[:1 :0]; +OK"
    );
    assert!(
        resp.run(&format!("EVALSHA {name} 1 n"))
            .starts_with("-NOSCRIPT")
    );

    let mut other = Resp::connect(cluster.resp);
    let transaction = format!("MULTI; EVAL {script} 1 n; GET n; EXEC");
    assert!(
        resp.run(&format!("WATCH w; {transaction}"))
            .ends_with("*[:3 $3]")
    );
    resp.run("WATCH w");
    other.run("SET w 1");
    assert!(resp.run(&transaction).ends_with("nil"));
}

#[test]
fn a_script_that_outgrows_its_first_try_runs_once_and_whole() {
    let cluster = Cluster::start("", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    let script = "return redis.call('incr', KEYS[1]) .. ':' .. #{ARGV[1]:byte(1, -1)}";
    for (count, length) in (1..).zip((500..7000).step_by(250)) {
        let reply = eval(&mut resp, script, &format!("1 n {}", "x".repeat(length)));
        assert_eq!(reply, format!("${count}:{length}"));
    }
}

#[test]
fn a_failed_write_in_a_gated_transaction_is_the_error_of_its_own_command() {
    let cluster = Cluster::start("--entries 4 --entry-size 1", &["--replace none"]);
    let mut resp = Resp::connect(cluster.resp);
    resp.run("MSET a 1 b 2; MULTI; DEL a; RENAME b c; SET large 12345; INFO; GET c");
    let reply = resp.run("EXEC");
    assert!(reply.starts_with("*[:1 +OK -OOM no_space"), "{reply}");
    assert!(
        reply.contains("redis_version") && reply.ends_with(" $2]"),
        "{reply}"
    );
    assert_eq!(resp.run("MGET a b c large"), "*[nil nil $2 nil]");
}

#[test]
fn a_transaction_that_cannot_run_whole_has_no_effect() {
    let cluster = Cluster::start("", &[""]);
    let [mut resp, mut other] = [(); 2].map(|()| Resp::connect(cluster.resp));
    let name = resp.run("SCRIPT LOAD return(1)")[1..].to_owned();
    resp.run("WATCH w");
    other.run("SET w 1");
    assert!(resp.run("MULTI; SCRIPT FLUSH; EXEC").ends_with("nil"));
    assert_eq!(resp.run(&format!("EVALSHA {name} 0")), ":1");
    assert!(
        resp.run("MULTI; FLUSHDB; MSETNX k 1; EXEC")
            .contains("EXECABORT")
    );
    assert_eq!(resp.run("MGET w k"), "*[$1 nil]");
}

#[test]
fn only_what_a_script_reads_counts_as_a_hit_or_a_miss() {
    let cluster = Cluster::start("", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    eval(&mut resp, "redis.call('set', KEYS[1], 1)", "1 k");
    resp.run("RENAME k n");
    eval(
        &mut resp,
        "redis.call('mget', 'n', 'n', 'k') loadstring('')",
        "2 k n",
    );
    let stats = resp.run("INFO stats");
    assert!(
        stats.contains("keyspace_hits:2\r\nkeyspace_misses:1\r"),
        "{stats}"
    );
}
