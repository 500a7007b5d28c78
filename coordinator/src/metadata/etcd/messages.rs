//! The messages of etcd's v3 API that only the real client needs, with the fields that it uses.

use prost::Message;

use super::kv::{Condition, Entry, Write};

#[derive(Clone, PartialEq, Message)]
pub struct RangeRequest {
    #[prost(bytes, tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub end: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub limit: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    pub entries: Vec<Entry>,
}

#[derive(Clone, PartialEq, Message)]
struct Compare {
    #[prost(int32, tag = "1")]
    result: i32,
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes, tag = "3")]
    key: Vec<u8>,
    #[prost(int64, optional, tag = "6")]
    revision: Option<i64>,
    #[prost(bytes, optional, tag = "7")]
    value: Option<Vec<u8>>,
    #[prost(int64, optional, tag = "8")]
    lease: Option<i64>,
}

const EQUAL: i32 = 0;
const GREATER: i32 = 1;
const LESS: i32 = 2;
const REVISION: i32 = 2;
const VALUE: i32 = 3;
const LEASE: i32 = 4;

impl From<Condition> for Compare {
    fn from(condition: Condition) -> Self {
        let mut compare = Self::default();
        (compare.key, compare.target, compare.result) = match condition {
            Condition::HasLease(key, lease) => {
                compare.lease = Some(lease);
                (key, LEASE, EQUAL)
            }
            Condition::HasRevision(key, revision) => {
                compare.revision = Some(revision);
                (key, REVISION, EQUAL)
            }
            Condition::IsBelow(key, value) => {
                compare.value = Some(value);
                (key, VALUE, LESS)
            }
            Condition::IsAbove(key, value) => {
                compare.value = Some(value);
                (key, VALUE, GREATER)
            }
        };
        compare
    }
}

#[derive(Clone, PartialEq, Message)]
struct RequestOp {
    #[prost(oneof = "Write", tags = "2, 3")]
    write: Option<Write>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Txn {
    #[prost(message, repeated, tag = "1")]
    compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    success: Vec<RequestOp>,
}

impl Txn {
    pub fn new(conditions: Vec<Condition>, writes: Vec<Write>) -> Self {
        let writes = writes.into_iter().map(Some);
        Self {
            compare: conditions.into_iter().map(Compare::from).collect(),
            success: writes.map(|write| RequestOp { write }).collect(),
        }
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct TxnResponse {
    #[prost(bool, tag = "2")]
    pub succeeded: bool,
}

/// The seconds of a lease to grant, or else the id of one.
#[derive(Clone, PartialEq, Message)]
pub struct LeaseRequest {
    #[prost(int64, tag = "1")]
    pub number: i64,
}

#[derive(Clone, PartialEq, Message)]
#[prost(skip_debug)]
pub struct AuthenticateRequest {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub password: String,
}

#[derive(Clone, PartialEq, Message)]
#[prost(skip_debug)]
pub struct AuthenticateResponse {
    #[prost(string, tag = "2")]
    pub token: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct StatusResponse {
    #[prost(int64, tag = "3")]
    pub size: i64,
    /// Its alarms are among them.
    #[prost(string, repeated, tag = "8")]
    pub errors: Vec<String>,
    /// 0 before etcd 3.6.
    #[prost(int64, tag = "12")]
    pub quota: i64,
}
