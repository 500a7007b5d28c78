//! Connections as TCP has them: in order and whole, but late, held up or broken.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::executor::{Timer, now, rng, some_time};

const LATENCY: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Coordinator(usize),
    Instance(usize),
    Clients,
}

/// From one host to another.
pub type Route = (Host, Host);

#[derive(Clone, Copy, Default)]
struct Condition {
    blocked_until: Duration,
    slow_until: Duration,
    delay: Duration,
}

/// What a pipe's ends and the network share.
struct Status {
    route: Route,
    is_cut: bool,
    reader: Option<Waker>,
}

#[derive(Default)]
struct State {
    conditions: BTreeMap<Route, Condition>,
    pipes: Vec<Weak<Mutex<Status>>>,
}

#[derive(Clone, Default)]
pub struct Network(Arc<Mutex<State>>);

impl Network {
    /// One direction of a connection.
    pub fn pipe<T>(&self, route: Route) -> (Sender<T>, Receiver<T>) {
        let (is_cut, reader) = (false, None);
        let status = Arc::new(Mutex::new(Status {
            route,
            is_cut,
            reader,
        }));
        self.0.lock().pipes.push(Arc::downgrade(&status));
        let pipe = Arc::new(Pipe {
            network: self.clone(),
            status,
            queue: Mutex::default(),
        });
        (Sender(pipe.clone()), Receiver(pipe, Timer::default()))
    }

    /// Both ends of a connection that carries bytes.
    pub fn sockets(&self, (from, to): Route) -> [Socket; 2] {
        let (there, back) = (self.pipe((from, to)), self.pipe((to, from)));
        [(there.0, back.1), (back.0, there.1)].map(|(sender, receiver)| Socket { sender, receiver })
    }

    /// Nothing arrives until then.
    pub fn block(&self, route: Route, until: Duration) {
        let conditions = &mut self.0.lock().conditions;
        let condition = conditions.entry(route).or_default();
        condition.blocked_until = condition.blocked_until.max(until);
    }

    /// Each message takes up to `delay`, until then.
    pub fn slow(&self, route: Route, delay: Duration, until: Duration) {
        let conditions = &mut self.0.lock().conditions;
        let condition = conditions.entry(route).or_default();
        (condition.delay, condition.slow_until) = (delay, until);
    }

    /// Breaks the connections between two hosts, and loses what is on its way.
    pub fn cut(&self, (a, b): Route) {
        self.0.lock().pipes.retain(|status| {
            let Some(status) = status.upgrade() else {
                return false;
            };
            let mut status = status.lock();
            status.is_cut |= [(a, b), (b, a)].contains(&status.route);
            status.reader.iter().for_each(Waker::wake_by_ref);
            true
        });
    }
}

/// The connection broke, or its other end died.
#[derive(Debug)]
pub struct Reset;

type Item<T> = Option<Result<T, Reset>>;

struct Pipe<T> {
    network: Network,
    status: Arc<Mutex<Status>>,
    /// Each with when it arrives.
    queue: Mutex<VecDeque<(Duration, Item<T>)>>,
}

impl<T> Pipe<T> {
    fn condition(&self) -> Condition {
        let route = self.status.lock().route;
        (self.network.0.lock().conditions.get(&route).copied()).unwrap_or_default()
    }

    fn push(&self, item: Item<T>) {
        let delay = match self.condition() {
            slow if slow.slow_until > now() => slow.delay.mul_f64(rng().f64()),
            _ => some_time(LATENCY),
        };
        self.queue.lock().push_back((now() + delay, item));
        self.status
            .lock()
            .reader
            .iter()
            .for_each(Waker::wake_by_ref);
    }
}

/// Dropping it without closing it resets the connection.
pub struct Sender<T>(Arc<Pipe<T>>);

impl<T> Sender<T> {
    pub fn send(&self, message: T) {
        self.0.push(Some(Ok(message)));
    }

    pub fn close(&self) {
        self.0.push(None);
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.0.push(Some(Err(Reset)));
    }
}

pub struct Receiver<T>(Arc<Pipe<T>>, Timer);

impl<T> Stream for Receiver<T> {
    type Item = Result<T, Reset>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context) -> Poll<Item<T>> {
        let Self(pipe, timer) = self.get_mut();
        let blocked_until = pipe.condition().blocked_until;
        let (mut status, mut queue) = (pipe.status.lock(), pipe.queue.lock());
        if status.is_cut {
            return Poll::Ready(Some(Err(Reset)));
        }
        status.reader = Some(cx.waker().clone());
        let Some((arrival, _)) = queue.front() else {
            return Poll::Pending;
        };
        ready!(timer.poll(blocked_until.max(*arrival), cx));
        Poll::Ready(queue.pop_front().and_then(|(_, item)| item))
    }
}

/// A write may take only some of its bytes, so that requests and replies arrive in pieces.
pub struct Socket {
    sender: Sender<Vec<u8>>,
    receiver: Receiver<Vec<u8>>,
}

/// No more than any read has room for.
const SEGMENT: usize = 64;

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let segment = ready!(self.receiver.poll_next_unpin(cx)).unwrap_or(Ok(Vec::new()));
        let segment = segment.map_err(|Reset| io::ErrorKind::ConnectionReset.into());
        Poll::Ready(segment.map(|bytes| buffer.put_slice(&bytes)))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let length = bytes.len().min(SEGMENT);
        self.sender.send(bytes[..length].into());
        Poll::Ready(Ok(length))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        self.sender.close();
        Poll::Ready(Ok(()))
    }
}
