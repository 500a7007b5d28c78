//! A coordinator that the test plays by hand, and an instance that dials it.

use std::{
    collections::VecDeque,
    path::{Path, PathBuf},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use redistinto_instance::Config;
use redistinto_proto::{
    Error,
    dial::Target,
    link::v2::{
        self as link, Beat, FromInstance, Hello, Loaded, ToInstance, Welcome, from_instance,
        link_server::LinkServer, to_instance,
    },
    v1::{self, discovery_server::DiscoveryServer},
    wire::{Action, Answer, Effect, Instruction, Op, Record, Records, SetOptions, Time},
};
use tokio::{net::TcpListener, sync::mpsc, task::JoinHandle, time::timeout};
use tokio_stream::{
    Stream, StreamExt,
    wrappers::{ReceiverStream, TcpListenerStream},
};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming, transport::Server};

/// Only a test that has failed waits this long.
const PATIENCE: Duration = Duration::from_secs(60);
/// The cluster's time at each welcome. It is years behind this machine's, which must not matter.
pub const NOW: u64 = 1_000_000_000_000;

fn identity() -> v1::Identity {
    v1::Identity {
        version: "0.1.0".into(),
        epoch: 5,
        failure_timeout_ms: 60_000,
        max_key_length: 40,
        max_value_size: 1000,
        ..Default::default()
    }
}

#[derive(Clone)]
struct Service {
    attachments: mpsc::Sender<Attachment>,
    echoing: Arc<AtomicBool>,
}

#[tonic::async_trait]
impl v1::discovery_server::Discovery for Service {
    async fn identify(
        &self,
        _: Request<v1::IdentifyRequest>,
    ) -> Result<Response<v1::Identity>, Status> {
        Ok(Response::new(identity()))
    }
}

#[tonic::async_trait]
impl link::link_server::Link for Service {
    type AttachStream = ReceiverStream<Result<ToInstance, Status>>;
    type HeartbeatStream = Pin<Box<dyn Stream<Item = Result<Beat, Status>> + Send>>;

    async fn attach(
        &self,
        request: Request<Streaming<FromInstance>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let (outbound, messages) = mpsc::channel(64);
        let attachment = Attachment {
            inbound: request.into_inner(),
            outbound,
            events: VecDeque::new(),
            usage: Default::default(),
        };
        self.attachments
            .send(attachment)
            .await
            .map_err(|_| Status::unavailable("the test is over"))?;
        Ok(Response::new(ReceiverStream::new(messages)))
    }

    async fn heartbeat(
        &self,
        request: Request<Streaming<Beat>>,
    ) -> Result<Response<Self::HeartbeatStream>, Status> {
        let echoing = Arc::clone(&self.echoing);
        Ok(Response::new(Box::pin(
            request.into_inner().filter(move |_| echoing.load(Relaxed)),
        )))
    }
}

/// A record or a message from the instance.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Loaded(Loaded),
    Answer(Answer, Effect),
    Deferred,
    Late(u64, Answer),
    Replaced(String),
    Expired(String),
    NeedsCompaction,
    Compacted { moved_values: u64 },
    Stopping,
}

pub struct Attachment {
    inbound: Streaming<FromInstance>,
    outbound: mpsc::Sender<Result<ToInstance, Status>>,
    events: VecDeque<Event>,
    pub usage: v1::Usage,
}

impl Attachment {
    async fn receive(&mut self) -> from_instance::Kind {
        timeout(PATIENCE, self.inbound.message())
            .await
            .unwrap()
            .unwrap()
            .unwrap()
            .kind
            .unwrap()
    }

    /// Waits for the instance to end its stream, with nothing more said.
    pub async fn closed(mut self) {
        let last = timeout(PATIENCE, self.inbound.message()).await.unwrap();
        assert_eq!(last.unwrap(), None);
    }

    pub async fn send(&self, kind: to_instance::Kind) {
        self.outbound
            .send(Ok(ToInstance { kind: Some(kind) }))
            .await
            .unwrap();
    }

    pub async fn refuse(&self, error: Error) {
        self.outbound.send(Err(error.into())).await.unwrap();
    }

    pub async fn welcome(
        &self,
        entries: u64,
        identity_of: impl FnOnce(v1::Identity) -> v1::Identity,
    ) {
        let identity = Some(identity_of(identity()));
        let welcome = Welcome {
            max_memory: None,
            is_replicated: false,
            notice: String::new(),
            identity,
            entries,
            entry_size: 4,
            attachment: 1,
            cluster: 1,
            beat_interval_ms: 20,
            time_ms: NOW,
        };
        self.send(to_instance::Kind::Welcome(welcome)).await;
    }

    pub async fn submit(&self, ops: &[(&str, Action<'_>)]) {
        let ops = ops
            .iter()
            .map(|&(key, action)| Op::new(key.as_bytes(), action));
        self.instruct(ops.map(Instruction::Op)).await;
    }

    pub async fn instruct(&self, instructions: impl IntoIterator<Item = Instruction<'_>>) {
        let mut batch = vec![];
        instructions.into_iter().for_each(|it| it.pack(&mut batch));
        self.send(to_instance::Kind::Instructions(batch.into()))
            .await;
    }

    pub async fn tick(&self, millis: u64, version: u64) {
        self.instruct([Instruction::Time(Time { millis, version })])
            .await;
    }

    /// Returns once local readers are admitted.
    pub async fn publish(&mut self) {
        self.instruct([Instruction::Publish]).await;
        self.ask("", Action::Count).await;
    }

    pub async fn event(&mut self) -> Event {
        loop {
            if let Some(event) = self.events.pop_front() {
                return event;
            }
            let answers = match self.receive().await {
                from_instance::Kind::Storage(_) => continue,
                from_instance::Kind::Answers(answers) => answers,
                from_instance::Kind::NeedsCompaction(_) => return Event::NeedsCompaction,
                from_instance::Kind::Compacted(report) => {
                    return Event::Compacted {
                        moved_values: report.moved_values,
                    };
                }
                from_instance::Kind::Loaded(loaded) => return Event::Loaded(loaded),
                from_instance::Kind::Stopping(_) => return Event::Stopping,
                unasked => panic!("it sent {unasked:?}"),
            };
            self.usage = answers.usage.unwrap();
            let text = |key: &[u8]| String::from_utf8_lossy(key).into_owned();
            self.events.extend(Records::new(&answers.records).map(
                |record| match record.unwrap() {
                    Record::Answer(answer, effect) => Event::Answer(answer, effect),
                    Record::Deferred => Event::Deferred,
                    Record::Late(number, answer) => Event::Late(number, answer),
                    Record::Replaced(key) => Event::Replaced(text(key)),
                    Record::Expired(key) => Event::Expired(text(key)),
                },
            ));
        }
    }

    /// The answer to one operation, whether at once or late.
    pub async fn ask(&mut self, key: &str, action: Action<'_>) -> Answer {
        self.submit(&[(key, action)]).await;
        loop {
            if let Event::Answer(answer, _) | Event::Late(_, answer) = self.event().await {
                return answer;
            }
        }
    }

    pub async fn set(&mut self, key: &str, value: &str) {
        assert_eq!(self.ask(key, set(value)).await, Answer::Number(1));
    }

    pub async fn get(&mut self, key: &str) -> Option<String> {
        match self.ask(key, Action::Get).await {
            Answer::Value(value) => Some(String::from_utf8_lossy(&value.data).into()),
            Answer::Missing => None,
            other => panic!("{other:?}"),
        }
    }
}

pub fn set(value: &str) -> Action<'_> {
    Action::Set(value.as_bytes(), SetOptions::default())
}

pub struct Rig {
    attachments: mpsc::Receiver<Attachment>,
    pub echoing: Arc<AtomicBool>,
    pub config: Config,
    pub shutdown: CancellationToken,
    instance: Option<JoinHandle<Result<(), Error>>>,
    _folder: tempfile::TempDir,
}

impl Rig {
    pub async fn start(configure: impl FnOnce(&mut Config)) -> Self {
        Self::serve(configure, true).await
    }

    /// As release 0.1.0, which lacks the service of link version 2.
    pub async fn start_outdated(configure: impl FnOnce(&mut Config)) -> Self {
        Self::serve(configure, false).await
    }

    async fn serve(configure: impl FnOnce(&mut Config), has_link: bool) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let folder = tempfile::tempdir().unwrap();
        let mut config = Config {
            name: "one".into(),
            mount: folder.path().join("mount"),
            coordinator: Target::new(&listener.local_addr().unwrap().to_string()),
            replacement: Default::default(),
            replace: Default::default(),
            headroom: None,
            dump_interval: None,
            dump_mode: None,
            shared_memory: None,
            shared_memory_group: None,
        };
        configure(&mut config);
        let (sender, attachments) = mpsc::channel(4);
        let service = Service {
            attachments: sender,
            echoing: Arc::new(AtomicBool::new(true)),
        };
        let echoing = Arc::clone(&service.echoing);
        let incoming = TcpListenerStream::new(listener)
            .map(|socket| socket.and_then(|socket| socket.set_nodelay(true).map(|()| socket)));
        let server = Server::builder()
            .add_service(DiscoveryServer::new(service.clone()))
            .add_optional_service(has_link.then(|| LinkServer::new(service)));
        tokio::spawn(server.serve_with_incoming(incoming));
        let mut rig = Self {
            attachments,
            echoing,
            config,
            shutdown: CancellationToken::new(),
            instance: None,
            _folder: folder,
        };
        rig.launch();
        rig
    }

    pub fn launch(&mut self) {
        self.shutdown = CancellationToken::new();
        self.instance = Some(tokio::spawn(redistinto_instance::run(
            self.config.clone(),
            self.shutdown.clone(),
        )));
    }

    pub async fn hello(&mut self) -> (Attachment, Hello) {
        let mut attachment = timeout(PATIENCE, self.attachments.recv())
            .await
            .unwrap()
            .unwrap();
        match attachment.receive().await {
            from_instance::Kind::Hello(hello) => (attachment, hello),
            other => panic!("{other:?}"),
        }
    }

    /// Takes the instance into service with `entries` of 4 bytes.
    pub async fn attach(&mut self, entries: u64) -> Attachment {
        let (mut attachment, _) = self.hello().await;
        attachment.welcome(entries, |identity| identity).await;
        assert!(matches!(attachment.event().await, Event::Loaded(_)));
        attachment.publish().await;
        attachment
    }

    pub async fn exit(&mut self) -> Result<(), Error> {
        timeout(PATIENCE, self.instance.take().unwrap())
            .await
            .unwrap()
            .unwrap()
    }

    pub async fn stop(&mut self, mut link: Attachment) {
        self.shutdown.cancel();
        assert_eq!(link.event().await, Event::Stopping);
        link.send(to_instance::Kind::Stop(true)).await;
        link.closed().await;
        self.exit().await.unwrap();
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.config.mount.join(name)
    }

    pub fn file(&self, name: &str) -> Option<String> {
        std::fs::read_to_string(self.path(name)).ok()
    }
}

pub async fn eventually(mut condition: impl FnMut() -> bool) {
    let mut ticks = tokio::time::interval(Duration::from_millis(10));
    let waiting = async {
        while !condition() {
            ticks.tick().await;
        }
    };
    timeout(PATIENCE, waiting)
        .await
        .expect("the condition never held");
}
