//! etcd's v3 gRPC API.

use std::time::Duration;

use prost::Message;
use redistinto_proto::{Code, Error};
use tonic::{
    Request, Status,
    client::Grpc,
    codegen::http::uri::PathAndQuery,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint},
};
use tonic_prost::ProstCodec;

use super::kv::{Condition, Granted, Kv, Range, Write};
use crate::settings::Settings;

const CALL_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq, Message)]
struct Found {
    #[prost(bytes, tag = "5")]
    value: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    found: Vec<Found>,
}

#[derive(Clone, PartialEq, Message)]
struct Compare {
    #[prost(int32, tag = "1")]
    result: i32,
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes, tag = "3")]
    key: Vec<u8>,
    #[prost(bytes, optional, tag = "7")]
    value: Option<Vec<u8>>,
    #[prost(int64, optional, tag = "8")]
    lease: Option<i64>,
}

const EQUAL: i32 = 0;
const LESS: i32 = 2;
const VALUE: i32 = 3;
const LEASE: i32 = 4;

impl From<Condition> for Compare {
    fn from(condition: Condition) -> Self {
        let (result, target, key, value, lease) = match condition {
            Condition::HasLease(key, lease) => (EQUAL, LEASE, key, None, Some(lease)),
            Condition::IsBelow(key, value) => (LESS, VALUE, key, Some(value), None),
        };
        Self {
            result,
            target,
            key,
            value,
            lease,
        }
    }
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

/// An etcd cluster. After a failure, the next call goes to the next of its members.
#[derive(Clone)]
pub struct Client {
    members: Vec<(String, Channel)>,
}

impl Kv for Client {
    async fn read(&mut self, range: Range) -> Result<Vec<Vec<u8>>, Error> {
        let response: RangeResponse = self.call("/etcdserverpb.KV/Range", range).await?;
        Ok(response
            .found
            .into_iter()
            .map(|found| found.value)
            .collect())
    }

    async fn write_if(
        &mut self,
        conditions: Vec<Condition>,
        writes: Vec<Write>,
    ) -> Result<bool, Error> {
        let success = writes
            .into_iter()
            .map(|write| RequestOp { write: Some(write) });
        let txn = Txn {
            compare: conditions.into_iter().map(Compare::from).collect(),
            success: success.collect(),
        };
        let response: TxnResponse = self.call("/etcdserverpb.KV/Txn", txn).await?;
        Ok(response.succeeded)
    }

    async fn grant(&mut self, number: i64) -> Result<Granted, Error> {
        (self.call("/etcdserverpb.Lease/LeaseGrant", LeaseRequest { number })).await
    }

    /// Renewal is a stream in etcd. One with a single message each way looks like any other call.
    async fn renew(&mut self, number: i64) -> Result<Granted, Error> {
        (self.call(
            "/etcdserverpb.Lease/LeaseKeepAlive",
            LeaseRequest { number },
        ))
        .await
    }

    async fn revoke(&mut self, number: i64) -> Result<(), Error> {
        (self.call("/etcdserverpb.Lease/LeaseRevoke", LeaseRequest { number })).await
    }
}

impl Client {
    pub fn new(config: &Settings) -> Result<Self, Error> {
        let tls = config.etcd_ca.as_ref().map(|path| {
            let pem = std::fs::read(path).map_err(|error| {
                Code::Syntax.error(format!("cannot read --etcd-ca {}: {error}", path.display()))
            });
            pem.map(|pem| ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)))
        });
        let tls = tls.transpose()?;
        let connect = |url: &String| {
            let endpoint = endpoint(url, tls.as_ref())?
                .http2_keep_alive_interval(CALL_TIMEOUT)
                .keep_alive_timeout(CALL_TIMEOUT * 2)
                .connect_timeout(CALL_TIMEOUT);
            Ok((url.clone(), endpoint.connect_lazy()))
        };
        let members = config
            .etcd
            .iter()
            .map(connect)
            .collect::<Result<_, Error>>()?;
        Ok(Self { members })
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

fn endpoint(url: &str, tls: Option<&ClientTlsConfig>) -> Result<Endpoint, Error> {
    let wrong = |cause: &str| Code::Syntax.error(format!("--etcd {url:?} cannot be used: {cause}"));
    let whole = if url.contains("://") {
        url.into()
    } else {
        format!("http://{url}")
    };
    let endpoint = Endpoint::from_shared(whole).map_err(|_| wrong("write http://host:port"))?;
    match (endpoint.uri().scheme_str(), tls) {
        (Some("http"), _) => Ok(endpoint),
        (Some("https"), Some(tls)) => endpoint
            .tls_config(tls.clone())
            .map_err(|e| wrong(&e.to_string())),
        _ => Err(wrong(
            "write http://host:port, or https://host:port with --etcd-ca",
        )),
    }
}
