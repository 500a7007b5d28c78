//! What scripts cost: threads, time and the VMs that they run in.

use super::lua::eval;
use crate::harness::{Cluster, Resp};

#[test]
fn a_script_that_is_stopped_in_a_library_gives_its_thread_back() {
    let cluster = Cluster::start("--lua-time-limit 1", &[""]);
    let sort = "local s = ('a'):rep(1e3):rep(100) local a, b, t = s .. 'a', s .. 'b', {} \
                for i = 1, 20000 do t[i] = i % 2 == 0 and a or b end table.sort(t) while true do end";
    let mut clients = [(); 16].map(|()| Resp::connect(cluster.resp));
    for client in &mut clients {
        client.send(Resp::encode(&["EVAL", sort, "0"])).unwrap();
    }
    for client in &mut clients {
        assert!(
            client
                .read()
                .unwrap()
                .to_string()
                .contains("--lua-time-limit")
        );
    }
    assert_eq!(eval(&mut clients[0], "return #(''):rep(2e9)", "0"), ":0");
}

#[test]
fn the_scripts_of_a_transaction_share_a_vm_until_one_changes_it() {
    let cluster = Cluster::start("", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    let mut exec = |scripts: &[&str]| {
        resp.run("MULTI; EVAL loadstring('') 0");
        scripts.iter().for_each(|it| _ = eval(&mut resp, it, "0"));
        resp.call(&["EXEC"]).unwrap().items.split_off(1)
    };
    let look = "return {#redis, #_G, type(loadstring('return redis')())}";
    for change in [
        "table.insert(redis, 1)",
        "table.insert(_G, 1)",
        "setfenv(0, {})",
    ] {
        assert_eq!(exec(&[change, look])[1].to_string(), "*[:0 :0 $table]");
    }
    // A table's name is its address.
    let names = exec(&["return tostring(redis) .. tostring(KEYS)"; 50]);
    let libraries = names.iter().map(|it| &it.bytes[..it.bytes.len() / 2]);
    assert!(
        libraries
            .clone()
            .all(|it| Some(it) == libraries.clone().next())
    );
}

#[test]
fn a_script_whose_stack_outgrows_its_memory_starts_again() {
    let cluster = Cluster::start("--max-queued-bytes 16MiB", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    for count in (1500..3000).step_by(125) {
        let keys = String::from_iter((0..count).map(|key| format!(" key:{key}")));
        let script = "return redis.call('del', unpack(KEYS))";
        assert_eq!(eval(&mut resp, script, &format!("{count}{keys}")), ":0");
    }
    let refused = eval(&mut resp, "return unpack({}, 1, 1e5)", "0");
    assert!(refused.contains("too many results to unpack"), "{refused}");
}

#[test]
fn a_transaction_that_starts_again_logs_once() {
    let cluster = Cluster::start("", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    resp.run("MULTI");
    eval(&mut resp, "redis.log(redis.LOG_WARNING, 'once')", "0");
    eval(&mut resp, "return #('x'):rep(1e5)", "0");
    assert_eq!(resp.run("EXEC"), "*[nil :100000]");
    eval(&mut resp, "redis.log(redis.LOG_WARNING, 'later')", "0");
    cluster.coordinator.wait_for_log("Lua script: later");
    let log = cluster.coordinator.stderr();
    assert_eq!(log.matches("Lua script: once").count(), 1);
}
