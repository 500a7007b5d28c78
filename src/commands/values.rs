//! `get`, `set`, `del` and `scan`.

use std::{
    io::{self, IsTerminal, Read},
    os::unix::ffi::{OsStrExt, OsStringExt},
};

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use redistinto_client::{Bytes, Client, GetOptions, SetOptions, shared_memory::SharedMemory};
use redistinto_proto::{Code, Error, key, v1::Value};
use serde_json::json;

use crate::{
    cli::{Cluster, Del, Get, Scan, Set, is_on},
    failure::Failure,
    output::{self, Output},
    view::words::count,
};

/// The most that `--max-value-size` can be.
const MAX_INPUT_BYTES: u64 = 512 << 20;
const KEYS_PER_WRITE: usize = 1000;

pub async fn get(get: Get, cluster: Cluster, output: Output) -> Result<(), Failure> {
    let key = get.key.as_bytes();
    let value = match get.shared_memory.as_ref().filter(is_on) {
        Some(name) => local_value(name, key)?,
        None => cluster_value(&cluster.connect().await?, key, get.bypass_cache).await?,
    };
    if output.json {
        let report = json!({
            "key": key::text(key),
            "value": key::text(&value.data),
            "deadline_ms": value.deadline_ms,
            "pinned": value.pinned,
        });
        output.show(&report, |_| String::new())
    } else if io::stdout().is_terminal() {
        let text = output::printable_lines(value.data.strip_suffix(b"\n").unwrap_or(&value.data));
        output::write(format!("{text}\n").as_bytes())
    } else {
        output::write(&value.data)
    }
}

async fn cluster_value(client: &Client, key: &[u8], bypass_cache: bool) -> Result<Value, Error> {
    let options = match bypass_cache {
        true => GetOptions::new().bypass_cache(),
        false => GetOptions::new(),
    };
    client.get_with(key, options).await?.ok_or_else(|| {
        Code::KeyNotFound.error(format!(
            "key {} has no value; it was never set, or was deleted, replaced or expired",
            key::quoted(key)
        ))
    })
}

fn local_value(name: &str, key: &[u8]) -> Result<Value, Error> {
    let mut data = Vec::new();
    let Some(found) = SharedMemory::attach(name)?.get_into(key, &mut data)? else {
        return Err(Code::KeyNotFound.error(format!(
            "key {} has no value on this instance; leave out --shared-memory to ask the others",
            key::quoted(key)
        )));
    };
    Ok(Value {
        data: data.into(),
        deadline_ms: found.deadline_ms,
        pinned: found.pinned,
    })
}

pub async fn set(set: Set, cluster: Cluster, output: Output) -> Result<(), Failure> {
    let value = match set.value {
        Some(value) => value.into_vec(),
        None => piped_value()?,
    };
    let mut options = SetOptions::new();
    if let Some(ttl) = set.ttl {
        options = options.ttl(ttl);
    }
    if set.pin {
        options = options.pin();
    }
    let key = set.key.as_bytes();
    cluster
        .connect()
        .await?
        .set_with(key, &value, options)
        .await?;
    let report = json!({"key": key::text(key), "size": value.len()});
    output.show(&report, |_| "OK".into())
}

/// An empty input is far more often a forgotten argument than a wish for an empty value.
fn piped_value() -> Result<Vec<u8>, Failure> {
    let mut value = Vec::new();
    if !io::stdin().is_terminal() {
        (io::stdin()
            .take(MAX_INPUT_BYTES + 1)
            .read_to_end(&mut value))
        .map_err(|error| Failure::usage(format!("cannot read standard input: {error}")))?;
    }
    match value.len() as u64 {
        0 => Err(Failure::usage(
            "the VALUE is missing; give it after the key ('' for an empty one), or pipe it in",
        )),
        1..=MAX_INPUT_BYTES => Ok(value),
        _ => Err(Code::ValueTooLarge
            .error("standard input has over 512 MiB; split the value")
            .into()),
    }
}

pub async fn del(client: &Client, del: Del, output: Output) -> Result<(), Failure> {
    let deleted = client
        .delete_many(del.keys.iter().map(|key| key.as_bytes()))
        .await?;
    output.show(&json!({"deleted": deleted}), |_| {
        format!(
            "Deleted {deleted} of {}.",
            count(del.keys.len() as u64, "key")
        )
    })
}

/// `client` is awaited only if the cluster is to be asked.
pub async fn scan(
    client: impl Future<Output = Result<Client, Failure>>,
    scan: Scan,
    output: Output,
) -> Result<(), Failure> {
    let pattern = scan.pattern.as_bytes();
    let Some(name) = scan.shared_memory.as_ref().filter(is_on) else {
        return list(client.await?.scan(pattern), output).await;
    };
    let local = SharedMemory::attach(name)?;
    let keys = local.walk_matching(pattern).map(|item| Ok(item?.key));
    list(stream::iter(keys), output).await
}

async fn list(
    keys: impl Stream<Item = Result<Bytes, Error>> + Unpin,
    output: Output,
) -> Result<(), Failure> {
    if output.json {
        let keys: Vec<_> = keys
            .map_ok(|key| key::text(&key).into_owned())
            .try_collect()
            .await?;
        return output.show(&json!({"keys": keys}), |_| String::new());
    }
    let mut pages = keys.ready_chunks(KEYS_PER_WRITE);
    while !output::reader_gone()
        && let Some(page) = pages.next().await
    {
        let lines = page
            .into_iter()
            .map(|key| Ok(format!("{}\n", key::printable(&key?))));
        output::write(lines.collect::<Result<String, Failure>>()?.as_bytes())?;
    }
    Ok(())
}
