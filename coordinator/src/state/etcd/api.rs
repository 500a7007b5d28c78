//! The few calls of etcd's v3 gRPC API that are needed, with only the fields that are used.

use std::time::Duration;

use prost::{Message, Oneof};
use redistinto_proto::{Code, Error};
use tonic::{
    Request, Status,
    client::Grpc,
    codegen::http::uri::PathAndQuery,
    transport::{Channel, Endpoint},
};
use tonic_prost::ProstCodec;

const CALL_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq, Message)]
pub struct KeyValue {
    #[prost(bytes, tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub value: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub lease: i64,
}

/// One key, or with `end` all from `key` up to it. Reads and deletes take the same two fields.
#[derive(Clone, PartialEq, Message)]
pub struct Range {
    #[prost(bytes, tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub end: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Found {
    #[prost(bytes, tag = "5")]
    pub value: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    found: Vec<Found>,
}

/// Holds if `key` has this lease. A missing key has lease 0.
#[derive(Clone, PartialEq, Message)]
struct Compare {
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes, tag = "3")]
    key: Vec<u8>,
    #[prost(int64, optional, tag = "8")]
    lease: Option<i64>,
}

const COMPARE_LEASE: i32 = 4;

#[derive(Clone, PartialEq, Oneof)]
pub enum Write {
    #[prost(message, tag = "2")]
    Put(KeyValue),
    #[prost(message, tag = "3")]
    Delete(Range),
}

#[derive(Clone, PartialEq, Message)]
struct RequestOp {
    #[prost(oneof = "Write", tags = "2, 3")]
    write: Option<Write>,
}

#[derive(Clone, PartialEq, Message)]
struct Txn {
    #[prost(message, repeated, tag = "1")]
    compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    success: Vec<RequestOp>,
}

#[derive(Clone, PartialEq, Message)]
struct TxnResponse {
    #[prost(bool, tag = "2")]
    succeeded: bool,
}

/// The seconds of a lease to grant, or the id of one to renew or revoke.
#[derive(Clone, PartialEq, Message)]
struct LeaseRequest {
    #[prost(int64, tag = "1")]
    number: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Lease {
    #[prost(int64, tag = "2")]
    pub id: i64,
    /// 0 if it has expired.
    #[prost(int64, tag = "3")]
    pub seconds: i64,
}

/// An etcd cluster. After a failure, the next call goes to the next of its members.
#[derive(Clone)]
pub struct Api {
    members: Vec<(String, Channel)>,
}

impl Api {
    pub fn new(members: Vec<(String, Endpoint)>) -> Self {
        let connect = |(url, endpoint): (String, Endpoint)| {
            let endpoint = endpoint
                .http2_keep_alive_interval(CALL_TIMEOUT)
                .keep_alive_timeout(CALL_TIMEOUT * 2);
            (url, endpoint.connect_timeout(CALL_TIMEOUT).connect_lazy())
        };
        Self {
            members: members.into_iter().map(connect).collect(),
        }
    }

    pub async fn read(&mut self, range: Range) -> Result<Vec<Found>, Error> {
        Ok(self
            .call::<_, RangeResponse>("/etcdserverpb.KV/Range", range)
            .await?
            .found)
    }

    /// Writes only if `key` has `lease`, and tells whether it did.
    pub async fn write_if(&mut self, key: &str, lease: i64, write: Write) -> Result<bool, Error> {
        let txn = Txn {
            compare: vec![Compare {
                target: COMPARE_LEASE,
                key: key.into(),
                lease: Some(lease),
            }],
            success: vec![RequestOp { write: Some(write) }],
        };
        Ok(self
            .call::<_, TxnResponse>("/etcdserverpb.KV/Txn", txn)
            .await?
            .succeeded)
    }

    pub async fn grant(&mut self, seconds: i64) -> Result<Lease, Error> {
        self.call(
            "/etcdserverpb.Lease/LeaseGrant",
            LeaseRequest { number: seconds },
        )
        .await
    }

    /// Renewal is a stream in etcd. One with a single message each way looks like any other call.
    pub async fn renew(&mut self, id: i64) -> Result<Lease, Error> {
        self.call(
            "/etcdserverpb.Lease/LeaseKeepAlive",
            LeaseRequest { number: id },
        )
        .await
    }

    pub async fn revoke(&mut self, id: i64) -> Result<(), Error> {
        self.call(
            "/etcdserverpb.Lease/LeaseRevoke",
            LeaseRequest { number: id },
        )
        .await
    }

    async fn call<Q, A>(&mut self, method: &'static str, request: Q) -> Result<A, Error>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        let (url, channel) = self.members[0].clone();
        let mut grpc = Grpc::new(channel).max_decoding_message_size(usize::MAX);
        let call = async {
            grpc.ready()
                .await
                .map_err(|error| Status::unavailable(error.to_string()))?;
            grpc.unary(
                Request::new(request),
                PathAndQuery::from_static(method),
                ProstCodec::default(),
            )
            .await
        };
        let cause = match tokio::time::timeout(CALL_TIMEOUT, call).await {
            Ok(Ok(response)) => return Ok(response.into_inner()),
            Ok(Err(status)) => status.message().to_string(),
            Err(_) => "it does not answer".to_string(),
        };
        self.members.rotate_left(1);
        Err(Code::Unreachable.error(format!("etcd at {url} failed: {cause}")))
    }
}
