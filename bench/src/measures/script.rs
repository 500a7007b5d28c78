//! A script of 100,000 lines, against the same lines piped to redis-cli.

use std::{fs, process::Command, time::Instant};

use crate::{
    failure::Result,
    load::{VALUE, key},
    program::output,
    report::{Samples, table},
    row,
    servers::Lab,
};

const LINES: u64 = 100_000;

pub fn run(lab: &Lab) -> Result {
    let (cluster, redis) = (lab.cluster("", "")?, lab.redis("")?);
    let (path, value) = (
        cluster.folder.path().join("lines.esi"),
        str::from_utf8(&VALUE)?,
    );
    let lines = (0..LINES / 2).map(|number| format!("GET {0}\nSET {0} {value}\n", key(number)));
    fs::write(&path, lines.collect::<String>())?;
    let rate = |command: &mut Command| -> Result<f64> {
        let started = Instant::now();
        output(command).map(|_| LINES as f64 / started.elapsed().as_secs_f64() / 1000.0)
    };
    let [mut ours, mut theirs] = [(); 2].map(|()| Samples::default());
    for _ in 0..lab.rounds {
        ours.push(rate(
            Command::new(&lab.binary)
                .args(["run", "--coordinator", &cluster.grpc])
                .arg(&path),
        )?);
        theirs.push(rate(
            Command::new("redis-cli")
                .args(["-p", &redis.port.to_string()])
                .stdin(fs::File::open(&path)?),
        )?);
    }
    table(
        "Thousands of lines a second, GET and SET in turn",
        "redistinto run|redis-cli|Ratio",
    );
    row!(ours, theirs, ours.over(&theirs));
    Ok(())
}
