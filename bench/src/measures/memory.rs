//! Resident memory with a million keys of 20 bytes and values of 100.

use std::{
    io::{BufRead, BufReader, BufWriter, Write},
    net::TcpStream,
};

use crate::{
    failure::Result,
    load::{Connection, VALUE, pipelined},
    report::{Samples, table},
    row,
    servers::{Lab, Server},
};

const KEYS: u64 = 1_000_000;

fn key(number: u64) -> String {
    format!("key:{number:016}")
}

fn over_resp(server: Server) -> Result<[f64; 2]> {
    pipelined(server.port, KEYS, |client, number| {
        client.queue(&[b"SET", key(number).as_bytes(), &VALUE])
    })?;
    if Connection::open(server.port)?.ask("DBSIZE")?.trim() != format!(":{KEYS}") {
        return Err("a server did not keep all keys".into());
    }
    Ok([server.resident()?, server.proportional()?])
}

fn over_text(server: Server) -> Result<[f64; 2]> {
    let stream = TcpStream::connect(("127.0.0.1", server.port))?;
    let (mut requests, value) = (BufWriter::new(&stream), str::from_utf8(&VALUE)?);
    for number in 0..KEYS {
        write!(
            requests,
            "set {} 0 0 {} noreply\r\n{value}\r\n",
            key(number),
            value.len()
        )?;
    }
    requests.write_all(b"stats\r\nquit\r\n")?;
    requests.flush()?;
    let mut lines = BufReader::new(&stream)
        .lines()
        .map_while(std::io::Result::ok);
    if !lines.any(|line| line == format!("STAT curr_items {KEYS}")) {
        return Err("memcached did not keep all keys".into());
    }
    Ok([server.resident()?, server.proportional()?])
}

pub fn run(lab: &Lab) -> Result {
    let names = [
        "Redis",
        "memcached",
        "Re Distinto, circular",
        "Re Distinto, lru",
    ];
    let mut bytes = names.map(|_| <[Samples; 2]>::default());
    for _ in 0..lab.rounds {
        let ours = |policy| {
            over_resp(lab.cluster("--entry-size 100", &format!("--replacement {policy}"))?)
        };
        let resident = [
            over_resp(lab.redis("")?)?,
            over_text(lab.memcached()?)?,
            ours("circular")?,
            ours("lru")?,
        ];
        for (samples, all) in bytes.as_flattened_mut().iter_mut().zip(resident.concat()) {
            samples.push(all / KEYS as f64);
        }
    }
    table(
        "Resident bytes a key, of all processes",
        "|Sum of RSS|Against Redis|Sum of PSS|Against Redis",
    );
    let [redis_rss, redis_pss] = &bytes[0];
    for (name, [rss, pss]) in names.iter().zip(&bytes) {
        row!(name, rss, rss.over(redis_rss), pss, pss.over(redis_pss));
    }
    Ok(())
}
