//! The cache judges deadlines by the coordinator's clock, here that of a mock which sends no
//! invalidations.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::{StreamExt, stream::BoxStream};
use redistinto_client::{CacheOptions, Client, Options, Target};
use redistinto_proto::{
    TIME_METADATA, unix_millis,
    v1::{
        self,
        discovery_server::{Discovery, DiscoveryServer},
        values_server::{Values, ValuesServer},
    },
};
use tokio::{
    net::TcpListener,
    time::{sleep, timeout},
};
use tokio_stream::wrappers::TcpListenerStream;
use tonic::{Request, Response, Status, Streaming, transport::Server};

const HOUR: i64 = 3_600_000;

/// Every key has a value until `deadline`.
#[derive(Default)]
struct Coordinator {
    /// What it sends for its time, if it sends any.
    header: Option<fn(u64) -> String>,
    failure_timeout_ms: u64,
    skew: AtomicI64,
    deadline: AtomicU64,
}

impl Coordinator {
    fn now(&self) -> u64 {
        unix_millis().saturating_add_signed(self.skew.load(SeqCst))
    }

    fn answer(&self) -> v1::Delivery {
        let deadline = self.deadline.load(SeqCst);
        let kind = match self.now() < deadline {
            true => v1::outcome::Kind::Value(v1::Value {
                deadline_ms: Some(deadline),
                ..Default::default()
            }),
            false => v1::outcome::Kind::Missing(Default::default()),
        };
        let outcomes = vec![v1::Outcome { kind: Some(kind) }];
        let kind = Some(v1::delivery::Kind::Response(v1::Response { outcomes }));
        v1::Delivery { kind }
    }

    async fn serve(self) -> (Arc<Self>, Client) {
        let (mock, port) = (Arc::new(self), TcpListener::bind("127.0.0.1:0").await);
        let port = port.unwrap();
        let target = Target::new(&port.local_addr().unwrap().to_string());
        let server = Server::builder()
            .add_service(DiscoveryServer::new(Front(mock.clone())))
            .add_service(ValuesServer::new(Front(mock.clone())));
        tokio::spawn(server.serve_with_incoming(TcpListenerStream::new(port)));
        let mut options = Options::default();
        options.cache = Some(CacheOptions::default());
        (mock, Client::connect_with(target, options).await.unwrap())
    }
}

struct Front(Arc<Coordinator>);

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Discovery for Front {
    async fn identify(&self, _: Request<v1::IdentifyRequest>) -> Reply<v1::Identity> {
        Ok(Response::new(v1::Identity {
            failure_timeout_ms: self.0.failure_timeout_ms,
            max_request_size: 1 << 20,
            ..Default::default()
        }))
    }
}

#[tonic::async_trait]
impl Values for Front {
    type PipelineStream = BoxStream<'static, Result<v1::ResponseBatch, Status>>;

    async fn execute(&self, _: Request<v1::Request>) -> Reply<v1::Response> {
        Err(Status::unimplemented("the client uses the pipeline"))
    }

    async fn pipeline(
        &self,
        batches: Request<Streaming<v1::RequestBatch>>,
    ) -> Reply<Self::PipelineStream> {
        let mock = self.0.clone();
        let answers = batches.into_inner().map(move |batch| {
            let deliveries = batch?.requests.iter().map(|_| mock.answer()).collect();
            Ok(v1::ResponseBatch { deliveries })
        });
        let mut response = Response::new(answers.boxed());
        if let Some(header) = self.0.header {
            let time = header(self.0.now()).parse().unwrap();
            response.metadata_mut().insert(TIME_METADATA, time);
        }
        Ok(response)
    }
}

async fn within_patience(test: impl Future<Output = ()>) {
    let outcome = timeout(Duration::from_secs(90), test).await;
    outcome.expect("the cache never served a value");
}

/// Checks that a value is served from the cache before its deadline, and never after it.
async fn assert_cached_until_its_deadline(header: Option<fn(u64) -> String>, skew: i64) {
    let mock = Coordinator {
        header,
        failure_timeout_ms: HOUR as u64,
        skew: skew.into(),
        ..Default::default()
    };
    let (mock, client) = mock.serve().await;
    // On a busy machine a value can expire before its second read.
    while client.cache_counters().hits == 0 {
        let deadline = mock.now() + 200;
        mock.deadline.store(deadline, SeqCst);
        while let (asked, Some(_)) = (mock.now(), client.get("k").await.unwrap()) {
            assert!(asked < deadline, "it was read {} ms late", asked - deadline);
        }
    }
}

#[tokio::test]
async fn deadlines_go_by_the_coordinators_clock() {
    for skew in [0, HOUR, -HOUR] {
        let header = |time: u64| time.to_string();
        within_patience(assert_cached_until_its_deadline(Some(header), skew)).await;
    }
}

#[tokio::test]
async fn without_the_coordinators_time_they_go_by_the_clients() {
    within_patience(assert_cached_until_its_deadline(None, 0)).await;
    within_patience(assert_cached_until_its_deadline(Some(|_| "noon".into()), 0)).await;
}

#[tokio::test]
async fn a_step_of_the_coordinators_clock_is_followed() {
    let mock = Coordinator {
        header: Some(|time| time.to_string()),
        failure_timeout_ms: 100,
        ..Default::default()
    };
    let (mock, client) = mock.serve().await;
    assert_eq!(client.get("k").await, Ok(None));
    // By the time that the client has, this deadline is an hour past.
    mock.skew.store(-2 * HOUR, SeqCst);
    mock.deadline.store(mock.now() + HOUR as u64, SeqCst);
    within_patience(async {
        while client.cache_counters().hits == 0 {
            assert!(client.get("k").await.unwrap().is_some());
            sleep(Duration::from_millis(1)).await;
        }
    })
    .await;
}
