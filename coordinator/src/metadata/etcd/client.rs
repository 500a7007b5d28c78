//! etcd's v3 gRPC API: the choice of a member, logging in, and what its errors ask of an operator.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use prost::Message;
use redistinto_proto::{Code, Error, root_cause};
use tonic::{
    Request, Status,
    client::Grpc,
    codegen::http::uri::PathAndQuery,
    metadata::{AsciiMetadataValue, MetadataValue},
    transport::Channel,
};
use tonic_prost::ProstCodec;

use super::{
    kv::{Condition, Entry, Granted, Kv, Range, TimeLeft, Write},
    members::Member,
    messages::{
        AuthenticateRequest, AuthenticateResponse, LeaseRequest, RangeRequest, RangeResponse,
        StatusResponse, Txn, TxnResponse,
    },
};
use crate::settings::Settings;

/// A call's path, and how long it may take.
type Method = (&'static str, Duration);

const QUICK: Duration = Duration::from_secs(1);
const SLOW: Duration = Duration::from_secs(5);
const GET: Method = ("/etcdserverpb.KV/Range", QUICK);
const PAGE: Method = ("/etcdserverpb.KV/Range", SLOW);
const TXN: Method = ("/etcdserverpb.KV/Txn", QUICK);
const GRANT: Method = ("/etcdserverpb.Lease/LeaseGrant", QUICK);
/// This is a stream. One with a single message each way looks like any other call.
const RENEW: Method = ("/etcdserverpb.Lease/LeaseKeepAlive", QUICK);
const TIME_LEFT: Method = ("/etcdserverpb.Lease/LeaseTimeToLive", QUICK);
const REVOKE: Method = ("/etcdserverpb.Lease/LeaseRevoke", QUICK);
const LOG_IN: Method = ("/etcdserverpb.Auth/Authenticate", SLOW);
const STATUS: Method = ("/etcdserverpb.Maintenance/Status", SLOW);

pub const FREE_SPACE: &str = "run `etcdctl compact REVISION`, `etcdctl defrag --cluster` and \
    `etcdctl alarm disarm`, and start etcd with --auto-compaction-retention";

/// The errors of a call that was not applied, and needs a new token.
const STALE_TOKEN: [&str; 3] = [
    "invalid auth token",
    "user name is empty",
    "revision of auth store is old",
];

/// Part of an error's text, and what to do about it.
#[rustfmt::skip]
const REMEDIES: [(&str, &str); 10] = [
    ("database space exceeded", FREE_SPACE),
    ("request is too large", "raise etcd's --max-request-bytes to 256KiB or more"),
    ("larger than max", "raise etcd's --max-request-bytes to 256KiB or more"),
    ("too many operations", "raise etcd's --max-txn-ops to 3 or more"),
    ("user name is empty", "give --etcd-user and --etcd-password-file"),
    ("authentication failed", "check --etcd-user and --etcd-password-file"),
    ("permission denied", "give the user a role with readwrite on the keys under --etcd-prefix"),
    ("invalid peer certificate", "check --etcd-ca, and that the certificate names this host"),
    ("received fatal alert", "if etcd wants a client certificate, check --etcd-cert and --etcd-key"),
    ("no leader", "most of etcd's members must be up"),
];

/// An etcd cluster. When a member fails, all clones go on to the next.
#[derive(Clone)]
pub struct Client(Arc<Mutex<State>>);

struct State {
    /// The first is the one in use.
    members: Vec<Member>,
    channel: Arc<Channel>,
    login: Option<AuthenticateRequest>,
    token: Option<AsciiMetadataValue>,
}

impl Kv for Client {
    async fn read(&mut self, Range { key, end }: Range, limit: usize) -> Result<Vec<Entry>, Error> {
        let (method, limit) = (if limit == 1 { GET } else { PAGE }, limit as i64);
        let response: RangeResponse = self.call(method, RangeRequest { key, end, limit }).await?;
        Ok(response.entries)
    }

    async fn write_if(
        &mut self,
        conditions: Vec<Condition>,
        writes: Vec<Write>,
    ) -> Result<bool, Error> {
        let response: TxnResponse = self.call(TXN, Txn::new(conditions, writes)).await?;
        Ok(response.succeeded)
    }

    async fn grant(&mut self, number: i64) -> Result<Granted, Error> {
        self.call(GRANT, LeaseRequest { number }).await
    }

    async fn renew(&mut self, number: i64) -> Result<Granted, Error> {
        self.call(RENEW, LeaseRequest { number }).await
    }

    async fn time_left(&mut self, number: i64) -> Result<TimeLeft, Error> {
        self.call(TIME_LEFT, LeaseRequest { number }).await
    }

    async fn revoke(&mut self, number: i64) -> Result<(), Error> {
        self.call(REVOKE, LeaseRequest { number }).await
    }
}

impl Client {
    /// `settings` name at least one member.
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        let (members, credentials) = (Member::all(settings)?, settings.etcd_credentials.clone());
        let login = credentials.user.zip(credentials.password);
        Ok(Self(Arc::new(Mutex::new(State {
            channel: Arc::new(members[0].connect()),
            members,
            login: login.map(|(name, password)| AuthenticateRequest {
                name,
                password: password.expose().into(),
            }),
            token: None,
        }))))
    }

    /// Takes another's certificates and password, for this and all its clones.
    pub fn replace(&self, fresh: Self) {
        std::mem::swap(&mut *self.0.lock(), &mut *fresh.0.lock());
    }

    pub(super) fn member(&self) -> Member {
        self.0.lock().members[0].clone()
    }

    pub(super) async fn status(&self) -> Result<StatusResponse, Error> {
        self.call(STATUS, ()).await
    }

    async fn call<Q, A>(&self, method: Method, request: Q) -> Result<A, Error>
    where
        Q: Message + Clone + 'static,
        A: Message + Default + 'static,
    {
        let (url, channel, login, token) = {
            let state = self.0.lock();
            let url = state.members[0].url.clone();
            let channel = state.channel.clone();
            (url, channel, state.login.clone(), state.token.clone())
        };
        let outcome = async {
            match (send(&channel, method, request.clone(), token).await, login) {
                (Err(status), Some(login))
                    if needs_token(&status, self.0.lock().token.is_some()) =>
                {
                    let token = self.log_in(&channel, login).await?;
                    send(&channel, method, request, token).await
                }
                (outcome, _) => outcome,
            }
        };
        outcome.await.map_err(|status| {
            let cause = root_cause(&status).unwrap_or_else(|| status.message().into());
            if status.code() == tonic::Code::Unavailable || !cause.starts_with("etcdserver:") {
                self.leave(&channel);
            }
            let remedy = REMEDIES.iter().find(|(sign, _)| cause.contains(sign));
            let remedy = remedy.map_or(String::new(), |(_, remedy)| format!("; {remedy}"));
            let alarm = match cause.contains("space exceeded") {
                true => " (NOSPACE)",
                false => "",
            };
            Code::Unreachable.error(format!("etcd at {url} failed: {cause}{alarm}{remedy}"))
        })
    }

    /// Gives no token if etcd has authentication off.
    async fn log_in(
        &self,
        channel: &Channel,
        login: AuthenticateRequest,
    ) -> Result<Option<AsciiMetadataValue>, Status> {
        let token: Option<AsciiMetadataValue> = match send(channel, LOG_IN, login, None).await {
            Ok(AuthenticateResponse { token }) => token.parse().ok(),
            Err(status) if status.message().contains("authentication is not enabled") => None,
            Err(status) => return Err(status),
        };
        self.0.lock().token.clone_from(&token);
        Ok(token)
    }

    /// Gives up a connection for a new one to the next member, unless another call has.
    fn leave(&self, channel: &Arc<Channel>) {
        let state = &mut *self.0.lock();
        if Arc::ptr_eq(&state.channel, channel) {
            state.members.rotate_left(1);
            state.channel = Arc::new(state.members[0].connect());
        }
    }
}

/// Without a token, etcd takes a client certificate's name for the user's.
fn needs_token(status: &Status, has_one: bool) -> bool {
    (STALE_TOKEN.iter()).any(|sign| status.message().contains(sign))
        || !has_one && status.code() == tonic::Code::PermissionDenied
}

async fn send<Q, A>(
    channel: &Channel,
    (path, patience): Method,
    message: Q,
    token: Option<AsciiMetadataValue>,
) -> Result<A, Status>
where
    Q: Message + 'static,
    A: Message + Default + 'static,
{
    let mut request = Request::new(message);
    // A member that is cut off from the others then refuses at once.
    (request.metadata_mut()).insert("hasleader", MetadataValue::from_static("true"));
    if let Some(mut token) = token {
        token.set_sensitive(true);
        request.metadata_mut().insert("token", token);
    }
    let mut grpc = Grpc::new(channel.clone()).max_decoding_message_size(usize::MAX);
    let call = async {
        (grpc.ready().await).map_err(|error| Status::from_error(error.into()))?;
        let path = PathAndQuery::from_static(path);
        grpc.unary(request, path, ProstCodec::default()).await
    };
    match tokio::time::timeout(patience, call).await {
        Ok(response) => Ok(response?.into_inner()),
        Err(_) => Err(Status::unavailable("it does not answer")),
    }
}
