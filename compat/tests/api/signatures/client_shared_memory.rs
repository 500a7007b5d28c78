//! `redistinto_client::shared_memory`.

use std::{fmt::Debug, time::Duration};

use bytes::Bytes;
use redistinto_client::{
    shared_memory::Item, shared_memory::Properties, shared_memory::SharedMemory,
};
use redistinto_proto::Error;

use crate::signatures::some;

fn shared_memory() {
    implements!(SharedMemory: Send + Sync);
    let _: fn(&str) -> Result<SharedMemory, Error> = SharedMemory::attach;
}

fn shared_memory_get(this: &SharedMemory, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
    SharedMemory::get(this, key)
}

fn shared_memory_get_into(
    this: &SharedMemory,
    key: impl AsRef<[u8]>,
    value: &mut Vec<u8>,
) -> Result<Option<Properties>, Error> {
    SharedMemory::get_into(this, key, value)
}

fn shared_memory_get_each<K: AsRef<[u8]>>(
    this: &SharedMemory,
    keys: &[K],
    visit: impl FnMut(&K, Option<(&[u8], Properties)>),
) -> Result<(), Error> {
    SharedMemory::get_each(this, keys, visit)
}

fn shared_memory_walk(this: &SharedMemory) -> impl Iterator<Item = Result<Item, Error>> + '_ {
    SharedMemory::walk(this)
}

fn shared_memory_walk_matching<'a>(
    this: &'a SharedMemory,
    pattern: &'a [u8],
) -> impl Iterator<Item = Result<Item, Error>> + 'a {
    SharedMemory::walk_matching(this, pattern)
}

fn properties() {
    implements!(Properties: Send + Sync + Copy + Debug + Eq);
    let _ = Properties {
        ttl: some::<Option<Duration>>(),
        deadline_ms: some::<Option<u64>>(),
        pinned: some::<bool>(),
    };
}

fn item() {
    implements!(Item: Send + Sync + Clone + Debug + Eq);
    let _ = Item {
        key: some::<Bytes>(),
        value: some::<Bytes>(),
        ttl: some::<Option<Duration>>(),
        pinned: some::<bool>(),
    };
}
