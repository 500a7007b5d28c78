//! Latency while 100,000 changed keys are dumped in the background.

use std::time::Instant;

use crate::{
    failure::Result,
    load::{Case, Connection, fill, redis_benchmark},
    report::{Samples, table},
    row,
    servers::Lab,
};

const REQUESTS: u64 = 100_000;

pub fn run(lab: &Lab) -> Result {
    let [mut quiet, mut dumping, mut seconds] = [(); 3].map(|()| Samples::default());
    let cluster = lab.cluster("", "")?;
    let [mut saver, mut observer] = [
        Connection::open(cluster.port)?,
        Connection::open(cluster.port)?,
    ];
    for _ in 0..lab.rounds {
        fill(cluster.port)?;
        quiet.push(redis_benchmark(cluster.port, Case::new("get", 1, REQUESTS))?.p99_millis);
        let started = Instant::now();
        saver.queue(&[b"SAVE"]);
        saver.send()?;
        dumping.push(redis_benchmark(cluster.port, Case::new("get", 1, REQUESTS))?.p99_millis);
        if observer.figure("rdb_changes_since_last_save")? == 0.0 {
            return Err(
                "the dump ended before the requests did, so their p99 says too little".into(),
            );
        }
        saver.receive()?;
        seconds.push(started.elapsed().as_secs_f64());
    }
    table(
        "p99 of GET without a pipeline, in milliseconds",
        "No dump|During a dump|Ratio|The dump's seconds",
    );
    row!(quiet, dumping, dumping.over(&quiet), seconds);
    Ok(())
}
