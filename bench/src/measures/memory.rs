//! Resident memory with a million keys, small or of mixed sizes.

use std::{
    io::{BufRead, BufReader, BufWriter, Write},
    net::TcpStream,
    ops::RangeInclusive,
    thread::sleep,
    time::Duration,
};

use fastrand::Rng;

use crate::{
    failure::Result,
    load::{Connection, pipelined},
    report::{Samples, table},
    row,
    servers::{Lab, SERVER_CORE, Server},
};

const KEYS: u64 = 1_000_000;
const CACHE: &str = "--preset cache --persistence none";
/// Long enough for a server to finish growing its tables, and to free what it no longer needs.
const REST: Duration = Duration::from_millis(1500);

struct Load {
    title: &'static str,
    key_length: usize,
    sizes: RangeInclusive<usize>,
    ttl: Option<&'static str>,
}

const LOADS: [Load; 2] = [
    Load {
        title: "keys of 20 bytes and values of 100",
        key_length: 20,
        sizes: 100..=100,
        ttl: None,
    },
    Load {
        title: "keys of 60 bytes and values of 20 to 400, with a TTL",
        key_length: 60,
        sizes: 20..=400,
        ttl: Some("3600"),
    },
];

impl Load {
    fn item(&self, number: u64) -> (String, &'static [u8]) {
        let (digits, size) = (
            self.key_length - 4,
            Rng::with_seed(number).usize(self.sizes.clone()),
        );
        (format!("key:{number:0digits$}"), &[b'x'; 400][..size])
    }

    fn over_resp(&self, port: u16) -> Result<bool> {
        pipelined(port, KEYS, |client, number| {
            let (key, value) = self.item(number);
            let words = [
                b"SET",
                key.as_bytes(),
                value,
                b"EX",
                self.ttl.unwrap_or("").as_bytes(),
            ];
            client.queue(&words[..self.ttl.map_or(3, |_| 5)])
        })?;
        Ok(Connection::open(port)?.ask("DBSIZE")?.trim() == format!(":{KEYS}"))
    }

    fn over_text(&self, port: u16) -> Result<bool> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        let (mut requests, ttl) = (BufWriter::new(&stream), self.ttl.unwrap_or("0"));
        for (key, value) in (0..KEYS).map(|number| self.item(number)) {
            let (size, value) = (value.len(), str::from_utf8(value)?);
            write!(requests, "set {key} 0 {ttl} {size} noreply\r\n{value}\r\n")?;
        }
        requests.write_all(b"stats\r\nquit\r\n")?;
        requests.flush()?;
        let mut lines = BufReader::new(&stream)
            .lines()
            .map_while(std::io::Result::ok);
        Ok(lines.any(|line| line == format!("STAT curr_items {KEYS}")))
    }

    /// The sum of RSS, that of PSS, and by how much the first grew.
    fn weigh(&self, server: Server, fill: fn(&Self, u16) -> Result<bool>) -> Result<[f64; 3]> {
        let empty = server.resident()?;
        if !fill(self, server.port)? {
            return Err("a server did not keep all keys".into());
        }
        sleep(REST);
        let full = server.resident()?;
        Ok([full, server.proportional()?, full - empty])
    }
}

pub fn run(lab: &Lab) -> Result {
    let peer = lab.valkey_name();
    let names = [
        peer,
        "Redis",
        "memcached",
        "In one process, --preset cache",
        "As processes, --preset cache",
        "As processes, no preset",
    ];
    for load in LOADS {
        let mut bytes = names.map(|_| <[Samples; 3]>::default());
        for _ in 0..lab.rounds {
            let resident = [
                load.weigh(lab.valkey("")?, Load::over_resp)?,
                load.weigh(lab.redis("")?, Load::over_resp)?,
                load.weigh(lab.memcached()?, Load::over_text)?,
                load.weigh(lab.in_process(SERVER_CORE, CACHE)?, Load::over_resp)?,
                load.weigh(lab.cluster("--preset cache", CACHE)?, Load::over_resp)?,
                load.weigh(lab.cluster("--max-key-length 60", "")?, Load::over_resp)?,
            ];
            for (samples, all) in bytes.as_flattened_mut().iter_mut().zip(resident.concat()) {
                samples.push(all / KEYS as f64);
            }
        }
        table(
            &format!(
                "Resident bytes a key, of all processes, with {}",
                load.title
            ),
            &format!("|Sum of RSS|Against {peer}|Sum of PSS|Against {peer}|Growth|Against {peer}"),
        );
        for (name, figures) in names.iter().zip(&bytes) {
            let cells = figures.iter().zip(&bytes[0]);
            let cells = cells.map(|(own, peers)| format!("{own} | {}", own.over(peers)));
            row!(name, Vec::from_iter(cells).join(" | "));
        }
    }
    Ok(())
}
