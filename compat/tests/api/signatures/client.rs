//! `redistinto_client`.

use std::{fmt::Debug, time::Duration};

use bytes::Bytes;
use futures_util::Stream;
use redistinto_client::{
    Admin, CacheOptions, Client, GetOptions, LockGuard, Options, SetOptions, script,
};
use redistinto_proto::{Error, dial, v1};

use crate::signatures::{sendable, some};

fn admin() {
    implements!(Admin: Send + Sync + Clone + Debug);
}

async fn admin_compact(this: &Admin) -> Result<v1::CompactReport, Error> {
    sendable(Admin::compact(this)).await
}

async fn admin_dump(this: &Admin) -> Result<v1::DumpReport, Error> {
    sendable(Admin::dump(this)).await
}

async fn admin_drain(this: &Admin, name: &str) -> Result<v1::Retired, Error> {
    sendable(Admin::drain(this, name)).await
}

async fn admin_forget(this: &Admin, name: &str) -> Result<v1::Retired, Error> {
    sendable(Admin::forget(this, name)).await
}

async fn admin_map(this: &Admin, request: v1::MapRequest) -> Result<v1::ClusterMap, Error> {
    sendable(Admin::map(this, request)).await
}

async fn admin_instances(this: &Admin) -> Result<v1::InstanceList, Error> {
    sendable(Admin::instances(this)).await
}

async fn admin_status(
    this: &Admin,
    key: impl AsRef<[u8]> + Send + Sync,
) -> Result<v1::KeyStatus, Error> {
    sendable(Admin::status(this, key)).await
}

async fn admin_scripts(this: &Admin) -> Result<v1::ScriptList, Error> {
    sendable(Admin::scripts(this)).await
}

async fn admin_waiters(
    this: &Admin,
    key: impl AsRef<[u8]> + Send + Sync,
) -> Result<v1::LockStatus, Error> {
    sendable(Admin::waiters(this, key)).await
}

async fn admin_deadlocks(this: &Admin) -> Result<v1::DeadlockList, Error> {
    sendable(Admin::deadlocks(this)).await
}

async fn admin_pause(this: &Admin) -> Result<v1::Paused, Error> {
    sendable(Admin::pause(this)).await
}

async fn admin_resume(this: &Admin) -> Result<v1::Paused, Error> {
    sendable(Admin::resume(this)).await
}

async fn admin_block(
    this: &Admin,
    key: impl AsRef<[u8]> + Send + Sync,
) -> Result<v1::LockStatus, Error> {
    sendable(Admin::block(this, key)).await
}

async fn admin_unblock(
    this: &Admin,
    key: impl AsRef<[u8]> + Send + Sync,
) -> Result<v1::LockStatus, Error> {
    sendable(Admin::unblock(this, key)).await
}

async fn admin_kill(this: &Admin, id: u64) -> Result<v1::ScriptInfo, Error> {
    sendable(Admin::kill(this, id)).await
}

fn cache_options() {
    implements!(CacheOptions: Send + Sync + Copy + Debug + Eq + Default);
    let _ = CacheOptions {
        max_items: some::<usize>(),
        max_bytes: some::<usize>(),
        generation_age: some::<Duration>(),
    };
}

fn client() {
    implements!(Client: Send + Sync + Clone + Debug);
    let _: fn(&Client) -> Admin = Client::admin;
    let _: fn(&Client) -> redistinto_store::CacheCounters = Client::cache_counters;
    let _: fn(&Client) -> u64 = Client::shared_memory_hits;
}

async fn client_connect(addresses: &str) -> Result<Client, Error> {
    sendable(Client::connect(addresses)).await
}

async fn client_connect_with(target: dial::Target, options: Options) -> Result<Client, Error> {
    sendable(Client::connect_with(target, options)).await
}

async fn client_execute(
    this: &Client,
    operations: Vec<v1::Operation>,
) -> Result<Vec<v1::Outcome>, Error> {
    sendable(Client::execute(this, operations)).await
}

async fn client_lock(
    this: &Client,
    key: impl AsRef<[u8]> + Send + Sync,
    timeout: Duration,
) -> Result<LockGuard, Error> {
    sendable(Client::lock(this, key, timeout)).await
}

async fn client_prompt(this: &Client, name: &str) -> Result<script::Prompt, Error> {
    sendable(Client::prompt(this, name)).await
}

async fn client_start(this: &Client, script: &script::Script) -> Result<script::Run, Error> {
    sendable(Client::start(this, script)).await
}

async fn client_run(this: &Client, script: &script::Script) -> Result<(), Error> {
    sendable(Client::run(this, script)).await
}

async fn client_get(
    this: &Client,
    key: impl AsRef<[u8]> + Send + Sync,
) -> Result<Option<Bytes>, Error> {
    sendable(Client::get(this, key)).await
}

async fn client_get_with(
    this: &Client,
    key: impl AsRef<[u8]> + Send + Sync,
    options: GetOptions,
) -> Result<Option<v1::Value>, Error> {
    sendable(Client::get_with(this, key, options)).await
}

async fn client_get_many(
    this: &Client,
    keys: impl IntoIterator<Item: AsRef<[u8]> + Send> + Send + Sync,
) -> Result<Vec<Option<Bytes>>, Error> {
    sendable(Client::get_many(this, keys)).await
}

async fn client_set(
    this: &Client,
    key: impl AsRef<[u8]> + Send + Sync,
    value: impl AsRef<[u8]> + Send + Sync,
) -> Result<(), Error> {
    sendable(Client::set(this, key, value)).await
}

async fn client_set_with(
    this: &Client,
    key: impl AsRef<[u8]> + Send + Sync,
    value: impl AsRef<[u8]> + Send + Sync,
    options: SetOptions,
) -> Result<bool, Error> {
    sendable(Client::set_with(this, key, value, options)).await
}

async fn client_set_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(
    this: &Client,
    pairs: impl IntoIterator<Item = (K, V)> + Send + Sync,
) -> Result<(), Error> {
    sendable(Client::set_many(this, pairs)).await
}

async fn client_delete(this: &Client, key: impl AsRef<[u8]> + Send + Sync) -> Result<bool, Error> {
    sendable(Client::delete(this, key)).await
}

async fn client_delete_many(
    this: &Client,
    keys: impl IntoIterator<Item: AsRef<[u8]> + Send> + Send + Sync,
) -> Result<usize, Error> {
    sendable(Client::delete_many(this, keys)).await
}

async fn client_increment(
    this: &Client,
    key: impl AsRef<[u8]> + Send + Sync,
    by: i64,
) -> Result<i64, Error> {
    sendable(Client::increment(this, key, by)).await
}

async fn client_expire(
    this: &Client,
    key: impl AsRef<[u8]> + Send + Sync,
    ttl: Option<Duration>,
) -> Result<bool, Error> {
    sendable(Client::expire(this, key, ttl)).await
}

async fn client_store(this: &Client, key: impl AsRef<[u8]> + Send + Sync) -> Result<bool, Error> {
    sendable(Client::store(this, key)).await
}

fn client_scan<P: AsRef<[u8]>>(
    this: &Client,
    pattern: P,
) -> impl Stream<Item = Result<Bytes, Error>> + Send + Unpin {
    Client::scan(this, pattern)
}

fn options() {
    implements!(Options: Send + Sync + Clone + Debug + Default);
    let _: &Duration = &some::<Options>().timeout;
    let _: &Duration = &some::<Options>().patience;
    let _: &u32 = &some::<Options>().max_queued_bytes;
    let _: &String = &some::<Options>().name;
    let _: &Option<CacheOptions> = &some::<Options>().cache;
    let _: &Vec<String> = &some::<Options>().shared_memory;
}

fn lock_guard() {
    implements!(LockGuard: Send + Sync + Debug);
    let _: fn(&LockGuard) -> &[u8] = LockGuard::key;
    let _: fn(&LockGuard) -> u64 = LockGuard::fencing_token;
    let _: fn(&LockGuard) -> u64 = LockGuard::holder_id;
}

async fn lock_guard_get(this: &LockGuard) -> Result<Option<Bytes>, Error> {
    sendable(LockGuard::get(this)).await
}

async fn lock_guard_set(
    this: &LockGuard,
    value: impl AsRef<[u8]> + Send + Sync,
) -> Result<(), Error> {
    sendable(LockGuard::set(this, value)).await
}

async fn lock_guard_set_with(
    this: &LockGuard,
    value: impl AsRef<[u8]> + Send + Sync,
    options: SetOptions,
) -> Result<bool, Error> {
    sendable(LockGuard::set_with(this, value, options)).await
}

async fn lock_guard_delete(this: &LockGuard) -> Result<bool, Error> {
    sendable(LockGuard::delete(this)).await
}

async fn lock_guard_increment(this: &LockGuard, by: i64) -> Result<i64, Error> {
    sendable(LockGuard::increment(this, by)).await
}

async fn lock_guard_expire(this: &LockGuard, ttl: Option<Duration>) -> Result<bool, Error> {
    sendable(LockGuard::expire(this, ttl)).await
}

async fn lock_guard_store(this: &LockGuard) -> Result<bool, Error> {
    sendable(LockGuard::store(this)).await
}

async fn lock_guard_lost(this: &mut LockGuard) -> Error {
    sendable(LockGuard::lost(this)).await
}

async fn lock_guard_release(this: LockGuard) -> Result<(), Error> {
    sendable(LockGuard::release(this)).await
}

fn get_options() {
    implements!(GetOptions: Send + Sync + Copy + Debug + Default);
    let _: fn() -> GetOptions = GetOptions::new;
    let _: fn(GetOptions) -> GetOptions = GetOptions::bypass_cache;
}

fn set_options() {
    implements!(SetOptions: Send + Sync + Clone + Debug + Default);
    let _: fn() -> SetOptions = SetOptions::new;
    let _: fn(SetOptions, Duration) -> SetOptions = SetOptions::ttl;
    let _: fn(SetOptions) -> SetOptions = SetOptions::keep_ttl;
    let _: fn(SetOptions) -> SetOptions = SetOptions::pin;
    let _: fn(SetOptions) -> SetOptions = SetOptions::if_missing;
    let _: fn(SetOptions) -> SetOptions = SetOptions::if_present;
}

const _: fn(redistinto_client::Bytes) -> bytes::Bytes = |same| same;

const _: fn(redistinto_client::Code) -> redistinto_proto::Code = |same| same;

const _: fn(redistinto_client::Error) -> redistinto_proto::Error = |same| same;

const _: fn(redistinto_client::Target) -> redistinto_proto::dial::Target = |same| same;

const _: fn(redistinto_client::Tls) -> redistinto_proto::dial::Tls = |same| same;

const _: fn(redistinto_client::Token) -> redistinto_proto::dial::Token = |same| same;

const _: fn(redistinto_client::v1::Value) -> redistinto_proto::v1::Value = |same| same;

const _: fn(redistinto_client::CacheCounters) -> redistinto_store::CacheCounters = |same| same;
