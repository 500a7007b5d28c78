//! Seeded random commands give the same replies here as on a real Redis.

use std::net::SocketAddr;

use fastrand::Rng;

use crate::harness::{Cluster, RedisServer, Reply, Resp, require};

type Words = Vec<Vec<u8>>;

/// What commands are drawn from. A small letter is a placeholder, and with `*` it comes up to three
/// times.
const FORMS: &str = "GET k|SET k v|SET k v|SET k v o*|SET k v o*|SETNX k v|SETEX k t v|PSETEX k t v\
    |GETSET k v|GETDEL k|GETEX k o*|MGET k k*|MSET k v k v|MSET k v k|APPEND k v|STRLEN k\
    |GETRANGE k i i|SETRANGE k p v|INCR k|DECR k|INCRBY k n|DECRBY k n|INCRBYFLOAT k f|DEL k k*\
    |UNLINK k|EXISTS k k*|TOUCH k k*|TYPE k|KEYS g|DBSIZE|EXPIRE k t c*|PEXPIRE k t c*\
    |EXPIREAT k a c*|PEXPIREAT k a c*|TTL k|PTTL k|EXPIRETIME k|PEXPIRETIME k|PERSIST k|PING v*\
    |ECHO v|SELECT s|CLIENT SETNAME v|CLIENT GETNAME|MULTI|EXEC|EXEC|DISCARD|WATCH k k*|UNWATCH\
    |NOSUCH n*|GET k k|SET k|SCAN x|SCAN 0 COUNT 0|SCAN 0 MATCH\
    |RENAME k k|RENAMENX k k|COPY k k y*|MSETNX k v k v|MSETNX k v k|FLUSHDB|SELECT s";

const KEYS: &str = "a|b|c|key:1|key:2|ñ||a b";
const INTEGERS: &str =
    "0|1|-1|7|-40|9223372036854775807|-9223372036854775808|9223372036854775808|+1|01|-0| 1|1.0|x|";
const FLOATS: &str = "0.1|0.2|-1.5|3|1e3|5.0e-3|1e17|-0|.5|1e400|inf|nan|0x10|1 |x|";
/// Nothing expires while a sequence runs: a time is far off, past or wrong.
const TIMES: &str = "100000000|200000000|0|-5|9223372036854775807|9223372036854775|x";
const DATES: &str =
    "4102444800000|4102444800499|4102444800500|9000000000000|1|0|-1|9223372036854775807|x";

fn pick(rng: &mut Rng, choices: &str) -> Vec<u8> {
    rng.choice(choices.split('|').collect::<Vec<_>>())
        .unwrap()
        .into()
}

fn fill(rng: &mut Rng, placeholder: &str, words: &mut Words) {
    let word = match placeholder {
        "k" => pick(rng, KEYS),
        "v" if rng.u8(..4) == 0 => (0..rng.usize(..40)).map(|_| rng.u8(14..)).collect(),
        "v" => pick(rng, &format!("{INTEGERS}|{FLOATS}|hello|\r\n")),
        "n" => pick(rng, INTEGERS),
        "f" => pick(rng, FLOATS),
        "i" => pick(
            rng,
            "0|1|3|-1|-2|-100|100|9223372036854775807|-9223372036854775808|x",
        ),
        "p" => pick(rng, "0|1|5|70|-1|x"),
        "t" => pick(rng, TIMES),
        "a" => pick(rng, DATES),
        "c" => pick(rng, "NX|xx|GT|lt|NO"),
        "g" => pick(rng, "*|?|key:*|key:[12]|key:[^1]|[a-b]|*b|\\a|[|a*|??"),
        "s" => pick(rng, "0|0|7|99|x"),
        "y" if rng.bool() => pick(rng, "REPLACE|replace|NO"),
        "y" => return words.extend(["DB".into(), pick(rng, "0|7|99")]),
        "o" => {
            let option = pick(rng, "NX|XX|get|KEEPTTL|PERSIST|EX|px|EXAT|PXAT|NO");
            let time = match &option[..] {
                b"EX" | b"px" => Some(TIMES),
                b"EXAT" | b"PXAT" => Some(DATES),
                _ => None,
            };
            words.push(option);
            return words.extend(
                time.filter(|_| rng.u8(..20) > 0)
                    .map(|times| pick(rng, times)),
            );
        }
        literal => literal.into(),
    };
    words.push(word);
}

/// The same command from within a script, if a script may run it.
fn scripted(rng: &mut Rng, words: Words) -> Words {
    let forms = "MULTI|EXEC|DISCARD|WATCH|UNWATCH|KEYS|SCAN|CLIENT|FLUSHDB|SELECT|COPY|TTL|PTTL|EXPIRETIME|PEXPIRETIME";
    if forms.split('|').any(|name| words[0] == name.as_bytes()) {
        return words;
    }
    let script = pick(
        rng,
        "return redis.call(unpack(ARGV))|return {redis.pcall(unpack(ARGV))}",
    );
    let keys = Vec::from_iter(KEYS.split('|').map(Vec::from));
    [
        vec!["EVAL".into(), script, keys.len().to_string().into()],
        keys,
        words,
    ]
    .concat()
}

fn commands(rng: &mut Rng) -> Vec<Words> {
    let form = String::from_utf8(pick(rng, FORMS)).unwrap();
    let mut words = Vec::new();
    for placeholder in form.split(' ') {
        let times = if placeholder.ends_with('*') {
            rng.usize(..4)
        } else {
            1
        };
        (0..times).for_each(|_| fill(rng, placeholder.trim_end_matches('*'), &mut words));
    }
    // Two relative deadlines differ by the time between the commands, which is not the same twice.
    let relative = matches!(&words[0][..], b"EXPIRE" | b"PEXPIRE");
    if relative
        && words[3..].iter().any(|word| word == b"GT" || word == b"lt")
        && matches!(words[2].len(), 9 | 16)
    {
        words[2] = format!("{}", rng.u32(1000..20_000) * 100_000 + 50_000).into();
    }
    if !words[0].starts_with(b"DB") {
        return vec![if rng.u8(..6) == 0 {
            scripted(rng, words)
        } else {
            words
        }];
    }
    // Redis counts a key whose deadline has passed until something looks at it.
    let look = ["EXISTS"].into_iter().chain(KEYS.split('|'));
    vec![look.map(Vec::from).collect(), words]
}

/// Whether two replies to one command agree, but for the order of keys and the time between them.
fn agree(name: &[u8], ours: &Reply, theirs: &Reply) -> bool {
    let number = |reply: &Reply| String::from_utf8_lossy(&reply.bytes).parse::<i64>().ok();
    let sorted = |reply: &Reply| std::collections::BTreeSet::from_iter(reply.items.clone());
    match (name, number(ours).zip(number(theirs))) {
        _ if ours == theirs => true,
        (b"KEYS", _) => {
            ours.marker == '*' && ours.bytes == theirs.bytes && sorted(ours) == sorted(theirs)
        }
        (b"EXPIRETIME" | b"PEXPIRETIME", Some((_, theirs)))
            if theirs.to_string().starts_with("4102444800") =>
        {
            false
        }
        (b"TTL" | b"EXPIRETIME", Some((a @ 0.., b @ 0..))) => a.abs_diff(b) <= 30,
        (b"PTTL" | b"PEXPIRETIME", Some((a @ 0.., b @ 0..))) => a.abs_diff(b) <= 30_000,
        _ => false,
    }
}

fn compare(seed: u64, addresses: [SocketAddr; 2]) {
    let mut rng = Rng::with_seed(seed);
    let mut servers = addresses.map(Resp::connect);
    for server in &mut servers {
        server.run(&format!("FLUSHALL; HELLO {}", 2 + seed % 2));
    }
    let (mut queued, mut history) = (Vec::new(), Vec::new());
    for _ in 0..40 {
        let mut pipeline: Vec<_> = (0..rng.usize(1..20))
            .flat_map(|_| commands(&mut rng))
            .collect();
        // A transaction may have commands on all keys or gated ones, but not both.
        let banned: &[&[u8]] = match seed % 4 {
            0 => &[b"EVAL", b"RENAME", b"RENAMENX", b"COPY", b"MSETNX"],
            1 => &[b"MULTI"],
            _ => &[b"KEYS", b"DBSIZE", b"FLUSHDB"],
        };
        pipeline.retain(|words| !banned.contains(&&words[0][..]));
        let bytes: Vec<_> = pipeline
            .iter()
            .flat_map(|words| Resp::encode(words))
            .collect();
        servers
            .iter_mut()
            .for_each(|server| server.send(&bytes).unwrap());
        for words in pipeline {
            let [ours, theirs] = servers.each_mut().map(|server| server.read().unwrap());
            let text: Vec<_> = words
                .iter()
                .map(|word| format!("\"{}\"", word.escape_ascii()))
                .collect();
            history.push(format!("{} -> {theirs}", text.join(" ")));
            let agrees = if words[0] == b"EXEC" && theirs.marker == '*' {
                let replies = ours.items.iter().zip(&theirs.items).zip(&queued);
                ours.bytes == theirs.bytes && { replies }
                    .all(|((a, b), name): (_, &Vec<u8>)| agree(name, a, b))
            } else {
                agree(&words[0], &ours, &theirs)
            };
            let recent = &history[history.len().saturating_sub(40)..];
            assert!(
                agrees,
                "seed {seed}:\n{}\nbut here: {ours}",
                recent.join("\n")
            );
            match &theirs.bytes[..] {
                b"QUEUED" => queued.push(words[0].clone()),
                b"OK" if words[0] == b"MULTI" => queued.clear(),
                _ => {}
            }
        }
    }
}

#[test]
fn random_commands_get_the_replies_of_redis() {
    if !require("redis-server") {
        return;
    }
    for (options, seeds) in [("", 0..20), ("--read-cache 1MiB --entry-size 4", 40..60)] {
        let cluster = Cluster::start(options, &["--replacement lru"; 3]);
        let redis = RedisServer::start(&cluster, "");
        seeds.for_each(|seed| compare(seed, [cluster.resp, redis.address]));
    }
}
