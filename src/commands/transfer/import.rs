//! `import`. It goes through the server's keys with SCAN, and writes nothing there.

use redis::{Value, cmd, pipe};
use redistinto_client::backup::Item;
use redistinto_proto::{Code, Error, unix_millis};

use super::{
    redis::Redis,
    writing::{self, Writing},
};
use crate::{
    cli::{Cluster, Import},
    failure::Failure,
    output::{self, Output},
    view::transfer::{EXAMPLES, LeftOut, Reason},
};

const DATABASES: u32 = 16;
const SCAN_COUNT: usize = 1000;
/// Values are fetched together until they pass this size.
const FETCH_BYTES: u64 = 4 << 20;

type Key = Vec<u8>;

struct Importer {
    redis: Redis,
    writing: Writing,
    /// The one that is being copied.
    database: u8,
    /// Before Redis 7 there is only the time that is left.
    tells_deadlines: bool,
    other_types: LeftOut,
}

pub async fn import(import: Import, cluster: Cluster, output: Output) -> Result<(), Failure> {
    let source = import.source()?;
    let client = cluster.connect().await?;
    let mut redis = Redis::connect(&source, cluster.timeout)?;
    let info = redis.ask::<String>(&cmd("INFO")).unwrap_or_else(|error| {
        output::warn(format!("other databases cannot be seen: {}", error.message));
        String::new()
    });
    if info.contains("cluster_enabled:1") {
        output::warn("this is one node of a Redis Cluster; import each other primary with --merge");
    }
    check_has_its_data(&info)?;
    let mut databases = listed_databases(&info);
    if source.database.is_some() || info.is_empty() {
        let number = source.database.unwrap_or(0);
        select(&mut redis, number)?;
        databases = vec![(number, redis.ask(&cmd("DBSIZE"))?)];
    }
    let beyond = Vec::from_iter(databases.extract_if(.., |(number, _)| *number >= DATABASES));
    let other_databases = other_databases(&mut redis, beyond)?;
    let keys = databases.iter().map(|(_, keys)| keys).sum();
    let deadline = redis.reply_to(cmd("PEXPIRETIME").arg(""))?;
    let mut importer = Importer {
        redis,
        writing: Writing::begin(&client, import.merge, keys).await?,
        database: 0,
        tells_deadlines: !is_error(&deadline, "ERR"),
        other_types: LeftOut::none(Reason::OtherType),
    };
    for (number, _) in databases {
        let copied = importer.copy_database(number).await;
        copied.map_err(|error| writing::unfinished(error.into()))?;
    }
    let mut written = importer
        .writing
        .finish()
        .await
        .map_err(writing::unfinished)?;
    let unsupported = [importer.other_types, other_databases];
    written
        .left_out
        .extend(unsupported.into_iter().filter(|it| it.count > 0));
    writing::show(&written, "Imported", output)
}

/// A server that is still getting its data would pass for one that has little.
fn check_has_its_data(info: &str) -> Result<(), Error> {
    let says = |line: &str| info.lines().any(|it| it.trim_end() == line);
    let refusal = if says("loading:1") {
        "that server is still loading its data, so nothing was written; try again when it is done"
    } else if says("master_sync_in_progress:1") || says("master_link_down_since_seconds:-1") {
        "that server is a replica that has not got its master's data yet, so nothing was written; \
         try again when it has, or send it REPLICAOF NO ONE to import what it has"
    } else {
        if says("master_link_status:down") {
            output::warn("that server is cut off from its master, so its values may be old");
        }
        return Ok(());
    };
    Err(Code::Busy.error(refusal))
}

/// Each database that INFO lists, as in `db1:keys=7,…`, with how many keys it has.
fn listed_databases(info: &str) -> Vec<(u32, u64)> {
    Vec::from_iter(info.lines().filter_map(|line| {
        let (number, figures) = line.strip_prefix("db")?.split_once(":keys=")?;
        Some((
            number.parse().ok()?,
            figures.split(',').next()?.parse().ok()?,
        ))
    }))
}

/// A server that refuses SELECT has only database 0.
fn select(redis: &mut Redis, number: u32) -> Result<(), Error> {
    match redis.reply_to(cmd("SELECT").arg(number))? {
        _ if number == 0 => Ok(()),
        reply => redis.understand(reply),
    }
}

/// Counts the keys of databases that a cluster does not have.
fn other_databases(redis: &mut Redis, databases: Vec<(u32, u64)>) -> Result<LeftOut, Error> {
    let mut others = LeftOut::none(Reason::OtherDatabase);
    for (number, keys) in databases {
        others.count += keys;
        others.databases.push(number);
        if others.examples.len() < EXAMPLES && select(redis, number).is_ok() {
            let page = scan(redis, 0)?.1;
            page.iter().for_each(|key| others.note_example(key));
        }
    }
    Ok(others)
}

fn scan(redis: &mut Redis, cursor: u64) -> Result<(u64, Vec<Key>), Error> {
    redis.ask(cmd("SCAN").arg(cursor).arg("COUNT").arg(SCAN_COUNT))
}

fn is_error(reply: &Value, code: &str) -> bool {
    matches!(reply, Value::ServerError(error) if error.code() == code)
}

impl Importer {
    async fn copy_database(&mut self, number: u32) -> Result<(), Error> {
        select(&mut self.redis, number)?;
        self.database = number as u8;
        let mut next = Some(0);
        while let Some(cursor) = next {
            let (cursor, keys) = scan(&mut self.redis, cursor)?;
            self.copy_page(&keys).await?;
            self.writing.bar.inc(keys.len() as u64);
            next = (cursor != 0).then_some(cursor);
        }
        Ok(())
    }

    /// Sizes come first, so that no more is fetched than can be held and written.
    async fn copy_page(&mut self, keys: &[Key]) -> Result<(), Error> {
        let mut sizes = pipe();
        keys.iter()
            .for_each(|key| _ = sizes.cmd("STRLEN").arg(&key[..]));
        let (mut wanted, mut bytes) = (Vec::new(), 0);
        for (key, size) in keys.iter().zip(self.redis.replies_to(&sizes)?) {
            if self.is_other_type(key, &size) {
                continue;
            }
            let size = self.redis.understand(size)?;
            if self.writing.restore.admit(key, size) {
                wanted.push(&key[..]);
                bytes += size;
            }
            if bytes >= FETCH_BYTES {
                self.copy(&wanted).await?;
                (wanted, bytes) = (Vec::new(), 0);
            }
        }
        self.copy(&wanted).await
    }

    async fn copy(&mut self, keys: &[&[u8]]) -> Result<(), Error> {
        let (timing, since) = match self.tells_deadlines {
            true => ("PEXPIRETIME", 0),
            false => ("PTTL", unix_millis()),
        };
        let mut reads = pipe();
        keys.iter()
            .for_each(|key| _ = reads.cmd("GET").arg(*key).cmd(timing).arg(*key));
        let mut replies = self.redis.replies_to(&reads)?.into_iter();
        for key in keys {
            let [value, time] = [(); 2].map(|()| replies.next().unwrap_or_default());
            if self.is_other_type(key, &value) {
                continue;
            }
            let value: Option<Vec<u8>> = self.redis.understand(value)?;
            let time: i64 = self.redis.understand(time)?;
            // Otherwise it has expired or been deleted since the scan.
            if let (Some(value), -1..) = (value, time) {
                let mut item = Item::new(key, &value);
                item.database = self.database;
                item.deadline_ms = u64::try_from(time).ok().map(|time| since + time);
                self.writing.restore.write(item).await?;
            }
        }
        Ok(())
    }

    /// If so, it counts as left out.
    fn is_other_type(&mut self, key: &[u8], reply: &Value) -> bool {
        let is_other = is_error(reply, "WRONGTYPE");
        if is_other {
            self.other_types.count += 1;
            self.other_types.note_example(key);
        }
        is_other
    }
}
