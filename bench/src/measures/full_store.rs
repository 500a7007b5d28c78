//! Writes of new keys with mixed sizes, into an empty cluster and into a full one.

use fastrand::Rng;

use crate::{
    failure::Result,
    load::{Connection, key, pipelined},
    report::{Samples, table},
    row,
    servers::Lab,
};

/// Values of 1 to 1,024 bytes take 4.5 entries on average, so 699,000 fill the default cluster.
const LARGEST: usize = 1024;
const WRITES: u64 = 500_000;

pub fn run(lab: &Lab) -> Result {
    let [mut empty, mut full] = [(); 2].map(|()| Samples::default());
    for _ in 0..lab.rounds {
        let cluster = lab.cluster("", "--replacement lru --replace any")?;
        let mut random = Rng::with_seed(1);
        let mut write = |first: u64, count| {
            pipelined(cluster.port, count, |client, number| {
                let value = &[b'x'; LARGEST][..random.usize(1..=LARGEST)];
                client.queue(&[b"SET", key(first + number).as_bytes(), value]);
            })
        };
        empty.push(write(0, WRITES)?);
        write(WRITES, 2 * WRITES)?;
        if Connection::open(cluster.port)?.figure("evicted_keys")? < WRITES as f64 {
            return Err("the cluster is not full".into());
        }
        full.push(write(3 * WRITES, WRITES)?);
    }
    table(
        "Thousands of writes a second, of 1 to 1,024 bytes, with lru and --replace any",
        "Empty|Full|Ratio",
    );
    row!(empty, full, full.over(&empty));
    Ok(())
}
