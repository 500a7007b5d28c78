//! A clean stop and a start, and room on the disk: our log against Redis's append-only file.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::Path,
    thread::sleep,
    time::{Duration, Instant},
};

use crate::{
    failure::Result,
    load::{Connection, write_random},
    report::{Samples, table},
    row,
    servers::{Lab, Server},
};

/// How many keys there are, and how often each is written.
const CASES: [(u64, u64); 3] = [(500_000, 1), (500_000, 2), (5_000_000, 1)];

#[derive(Default)]
struct Figures {
    stop: Samples,
    start: Samples,
    both: Samples,
    mebibytes: Samples,
}

fn bytes_on_disk(path: &Path) -> Result<u64> {
    let mut bytes = fs::symlink_metadata(path)?.blocks() * 512;
    for inner in fs::read_dir(path).into_iter().flatten() {
        bytes += bytes_on_disk(&inner?.path())?;
    }
    Ok(bytes)
}

/// A file that was just rewritten is Redis's smallest, and its quickest to load.
fn rewrite(redis: &Server) -> Result {
    let mut client = Connection::open(redis.port)?;
    let settle = |client: &mut Connection| -> Result {
        while client.figure("aof_rewrite_in_progress")? > 0.0 {
            sleep(Duration::from_millis(50));
        }
        Ok(())
    };
    client.ask("CONFIG SET auto-aof-rewrite-percentage 0")?;
    settle(&mut client)?;
    client.ask("BGREWRITEAOF")?;
    settle(&mut client)
}

fn restart(server: &mut Server, keys: u64, figures: &mut Figures) -> Result {
    let began = Instant::now();
    server.stop()?;
    let stop = began.elapsed().as_secs_f64();
    server.start_again(keys)?;
    let both = began.elapsed().as_secs_f64();
    figures.stop.push(stop);
    figures.start.push(both - stop);
    figures.both.push(both);
    let bytes = bytes_on_disk(server.folder.path())?;
    figures.mebibytes.push(bytes as f64 / f64::from(1 << 20));
    Ok(())
}

pub fn run(lab: &Lab) -> Result {
    table(
        "Seconds to stop and to start, and MiB on disk",
        "Keys|Writes of each|Stop|Start|Redis: stop|Start|Both, against Redis|Disk|Redis|Against Redis",
    );
    for (keys, writes) in CASES {
        let mut servers = [
            lab.cluster(
                &format!("--entries {} --entry-size 100", keys / 2),
                "--persistence log",
            )?,
            lab.redis("--appendonly yes")?,
        ];
        for server in &servers {
            write_random(server.port, keys, 0..keys * writes)?;
        }
        if writes == 1 {
            rewrite(&servers[1])?;
        }
        let mut figures = <[Figures; 2]>::default();
        for _ in 0..lab.rounds {
            for (server, figures) in servers.iter_mut().zip(&mut figures) {
                restart(server, keys, figures)?;
            }
        }
        let [ours, redis] = figures;
        row!(
            keys,
            writes,
            ours.stop,
            ours.start,
            redis.stop,
            redis.start,
            ours.both.over(&redis.both),
            ours.mebibytes,
            redis.mebibytes,
            ours.mebibytes.over(&redis.mebibytes)
        );
    }
    Ok(())
}
