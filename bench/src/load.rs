//! The load: redis-benchmark, and a pipelining client for what that cannot generate.

use std::{
    fmt,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    ops::Range,
    process::Command,
    time::{Duration, Instant},
};

use fastrand::Rng;

use crate::{failure::Result, program::output};

pub const CLIENTS: usize = 50;
pub const KEYS: u64 = 100_000;
pub const VALUE: [u8; 100] = [b'x'; 100];

/// Rates come from many short runs, which keeps the contenders close together in time.
pub const RUNS_A_ROUND: usize = 5;

/// Key `number` as redis-benchmark writes it.
pub fn key(number: u64) -> String {
    format!("key:{number:012}")
}

pub struct Run {
    pub thousands_a_second: f64,
    pub p99_millis: f64,
}

/// One run of redis-benchmark.
#[derive(Clone, Copy)]
pub struct Case<'a> {
    /// One of its own tests, or a command with arguments.
    pub test: &'a str,
    pub pipeline: usize,
    pub requests: u64,
    pub keys: u64,
    pub value_size: usize,
}

impl<'a> Case<'a> {
    pub const fn new(test: &'a str, pipeline: usize, requests: u64) -> Self {
        Self {
            test,
            pipeline,
            requests,
            keys: KEYS,
            value_size: VALUE.len(),
        }
    }

    /// Gives each of its keys a value.
    pub fn fill(&self, port: u16) -> Result {
        let value = vec![VALUE[0]; self.value_size];
        let set = |client: &mut Connection, number| {
            client.queue(&[b"SET", key(number).as_bytes(), &value])
        };
        pipelined(port, self.keys, set).map(drop)
    }
}

impl fmt::Display for Case<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = self.test.split(' ').next().unwrap_or_default();
        f.write_str(&name.to_uppercase())?;
        if self.value_size != VALUE.len() {
            write!(f, " of {} KiB", self.value_size >> 10)?;
        }
        match self.pipeline {
            1 => f.write_str(", no pipeline"),
            pipeline => write!(f, ", pipeline {pipeline}"),
        }
    }
}

pub fn redis_benchmark(port: u16, case: Case) -> Result<Run> {
    let Case {
        test,
        pipeline,
        requests,
        keys,
        value_size,
    } = case;
    let choice = if test.contains(' ') { "" } else { "-t " };
    // It tries a closed port for ever.
    let arguments = format!(
        "300 redis-benchmark -p {port} -P {pipeline} -n {requests} -c {CLIENTS} -r {keys} -d {value_size} --csv {choice}{test}"
    );
    let report = output(Command::new("timeout").args(arguments.split(' ')))?;
    let fields: Vec<_> = report.lines().last().unwrap_or("").split(',').collect();
    let field = |index: usize| -> Result<f64> {
        Ok(fields
            .get(index)
            .ok_or("redis-benchmark gave no report")?
            .trim_matches('"')
            .parse()?)
    };
    Ok(Run {
        thousands_a_second: field(1)? / 1000.0,
        p99_millis: field(6)?,
    })
}

pub struct Connection {
    stream: BufReader<TcpStream>,
    requests: Vec<u8>,
    reply: Vec<u8>,
}

impl Connection {
    pub fn open(port: u16) -> Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(300)))?;
        Ok(Self {
            stream: BufReader::new(stream),
            requests: Vec::new(),
            reply: Vec::new(),
        })
    }

    pub fn queue(&mut self, words: &[&[u8]]) {
        self.header(b'*', words.len());
        for word in words {
            self.header(b'$', word.len());
            self.requests.extend_from_slice(word);
            self.requests.extend_from_slice(b"\r\n");
        }
    }

    fn header(&mut self, marker: u8, number: usize) {
        self.requests.push(marker);
        self.requests
            .extend(itoa::Buffer::new().format(number).bytes());
        self.requests.extend_from_slice(b"\r\n");
    }

    pub fn send(&mut self) -> Result {
        self.stream.get_mut().write_all(&self.requests)?;
        self.requests.clear();
        Ok(())
    }

    /// The next reply, which is no array. `None` is nil, and an error reply is an error.
    pub fn receive(&mut self) -> Result<Option<&[u8]>> {
        self.reply.clear();
        self.stream.read_until(b'\n', &mut self.reply)?;
        match self.reply.trim_ascii_end() {
            b"$-1" => return Ok(None),
            [b'$', length @ ..] => {
                let length: usize = str::from_utf8(length)?.parse()?;
                self.reply.resize(length + 2, 0);
                self.stream.read_exact(&mut self.reply)?;
            }
            [b'+' | b':', ..] => {}
            other => {
                return Err(
                    format!("the server replied {:?}", String::from_utf8_lossy(other)).into(),
                );
            }
        }
        Ok(Some(&self.reply))
    }

    pub fn ask(&mut self, command: &str) -> Result<String> {
        self.queue(&command.split(' ').map(str::as_bytes).collect::<Vec<_>>());
        self.send()?;
        Ok(String::from_utf8_lossy(self.receive()?.unwrap_or_default()).into())
    }

    /// One of INFO's figures.
    pub fn figure(&mut self, name: &str) -> Result<f64> {
        let info = self.ask("INFO")?;
        let value = info
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        Ok(value
            .ok_or_else(|| format!("INFO has no {name}"))?
            .parse()?)
    }
}

/// Has `queue` make `count` requests, sends them from 50 clients in pipelines of 16, and gives the
/// thousands a second.
pub fn pipelined(
    port: u16,
    count: u64,
    mut queue: impl FnMut(&mut Connection, u64),
) -> Result<f64> {
    let mut clients = (0..CLIENTS)
        .map(|_| Ok((Connection::open(port)?, 0)))
        .collect::<Result<Vec<_>>>()?;
    let (started, mut numbers) = (Instant::now(), 0..count);
    while !numbers.is_empty() || clients.iter().any(|(_, awaited)| *awaited > 0) {
        for (client, awaited) in &mut clients {
            (0..*awaited).try_for_each(|_| client.receive().map(drop))?;
            *awaited = numbers
                .by_ref()
                .take(16)
                .map(|number| queue(client, number))
                .count();
            client.send()?;
        }
    }
    Ok(count as f64 / started.elapsed().as_secs_f64() / 1000.0)
}

/// Gives each of redis-benchmark's keys a value.
pub fn fill(port: u16) -> Result {
    Case::new("get", 1, 0).fill(port)
}

/// Gives keys values of the usual size that cannot be compressed. It goes round the first `keys`.
pub fn write_random(port: u16, keys: u64, numbers: Range<u64>) -> Result {
    let (mut random, mut value) = (Rng::with_seed(numbers.start), VALUE);
    let set = |client: &mut Connection, nth| {
        random.fill(&mut value);
        client.queue(&[b"SET", key((numbers.start + nth) % keys).as_bytes(), &value])
    };
    pipelined(port, numbers.end - numbers.start, set).map(drop)
}

/// redis-benchmark's keys, drawn as by [`zipf`], side by side in memory.
pub fn drawn_keys(exponent: f64, count: usize) -> Vec<[u8; 16]> {
    let all = Vec::from_iter((0..KEYS).map(key));
    let name = |number| std::array::from_fn(|at| all[number as usize].as_bytes()[at]);
    zipf(KEYS, exponent, count).into_iter().map(name).collect()
}

/// `count` draws from `keys` numbers, of which the nth comes in proportion to 1 / n^`exponent`.
pub fn zipf(keys: u64, exponent: f64, count: usize) -> Vec<u64> {
    let mut sum = 0.0;
    let weights = (1..=keys).map(|n| (n as f64).powf(-exponent));
    let sums: Vec<f64> = weights
        .map(|weight| {
            sum += weight;
            sum
        })
        .collect();
    let mut random = Rng::with_seed(1);
    let mut draw = || {
        let point = random.f64() * sum;
        sums.partition_point(|below| *below < point) as u64
    };
    (0..count).map(|_| draw()).collect()
}
