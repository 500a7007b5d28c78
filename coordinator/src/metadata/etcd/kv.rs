//! The few things that are asked of etcd, behind a trait that a simulation can fake. The messages
//! have only the fields that are used.

use prost::{Message, Oneof};
use redistinto_proto::Error;

/// A call that fails may have been applied, or may still be.
pub trait Kv: Clone + Send + Sync {
    /// How many small frames of missed writes are merged into one.
    const MERGE_AT: usize = 256;

    /// The first keys of a range, in order.
    fn read(
        &mut self,
        range: Range,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Entry>, Error>> + Send;

    fn get(&mut self, key: Vec<u8>) -> impl Future<Output = Result<Option<Entry>, Error>> + Send {
        async { Ok(self.read(Range { key, end: vec![] }, 1).await?.pop()) }
    }

    /// Makes all the writes if all the conditions hold, and tells whether they did.
    fn write_if(
        &mut self,
        conditions: Vec<Condition>,
        writes: Vec<Write>,
    ) -> impl Future<Output = Result<bool, Error>> + Send;

    fn grant(&mut self, seconds: i64) -> impl Future<Output = Result<Granted, Error>> + Send;
    fn renew(&mut self, lease: i64) -> impl Future<Output = Result<Granted, Error>> + Send;
    fn time_left(&mut self, lease: i64) -> impl Future<Output = Result<TimeLeft, Error>> + Send;
    fn revoke(&mut self, lease: i64) -> impl Future<Output = Result<(), Error>> + Send;
}

pub enum Condition {
    /// The key has this lease. A missing key has lease 0.
    HasLease(Vec<u8>, i64),
    /// The key was last written at this revision. That of a missing key is 0.
    HasRevision(Vec<u8>, i64),
    /// The key has a value that sorts before this one.
    IsBelow(Vec<u8>, Vec<u8>),
    /// Or after it.
    IsAbove(Vec<u8>, Vec<u8>),
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Write {
    #[prost(message, tag = "2")]
    Put(KeyValue),
    #[prost(message, tag = "3")]
    Delete(Range),
}

impl Write {
    pub fn put(key: Vec<u8>, value: Vec<u8>, lease: i64) -> Self {
        Self::Put(KeyValue { key, value, lease })
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct KeyValue {
    #[prost(bytes, tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub value: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub lease: i64,
}

/// One key, or with `end` all from `key` up to it.
#[derive(Clone, PartialEq, Message)]
pub struct Range {
    #[prost(bytes, tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub end: Vec<u8>,
}

/// A key as it was read.
#[derive(Clone, PartialEq, Message)]
pub struct Entry {
    #[prost(bytes, tag = "1")]
    pub key: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub revision: i64,
    #[prost(bytes, tag = "5")]
    pub value: Vec<u8>,
    #[prost(int64, tag = "6")]
    pub lease: i64,
}

/// A lease.
#[derive(Clone, PartialEq, Message)]
pub struct Granted {
    #[prost(int64, tag = "2")]
    pub id: i64,
    /// 0 if it has expired.
    #[prost(int64, tag = "3")]
    pub seconds: i64,
}

/// A lease, as others see it.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct TimeLeft {
    #[prost(int64, tag = "2")]
    pub id: i64,
    /// Rounded down.
    #[prost(int64, tag = "3")]
    pub seconds: i64,
    /// The seconds that each renewal gives, or 0 if it has ended.
    #[prost(int64, tag = "4")]
    pub granted: i64,
}
