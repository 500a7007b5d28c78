//! A proxy on loopback that holds one gRPC call back while all others pass, and delivers it after
//! its caller has given up. A paused member of etcd does that.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Mutex, MutexGuard},
    thread,
};

use super::wait_until;

// Of HTTP/2.
const PREFACE_BYTES: usize = 24;
const HEADER_BYTES: usize = 9;
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const END_STREAM: u8 = 1;

pub struct LateCall {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    phrase: Option<&'static str>,
    /// The calls that had the phrase. The first is the one that is held.
    calls: Vec<Call>,
    held: Vec<u8>,
    is_closed: bool,
}

struct Call {
    server: Arc<TcpStream>,
    stream: u32,
    is_answered: bool,
}

struct Frame {
    kind: u8,
    flags: u8,
    stream: u32,
    whole: Vec<u8>,
}

impl Frame {
    fn read(mut socket: &TcpStream) -> io::Result<Self> {
        let mut header = [0; HEADER_BYTES];
        socket.read_exact(&mut header)?;
        let [high, middle, low, kind, flags, stream @ ..] = header;
        let mut whole = header.to_vec();
        whole.resize(
            HEADER_BYTES + u32::from_be_bytes([0, high, middle, low]) as usize,
            0,
        );
        socket.read_exact(&mut whole[HEADER_BYTES..])?;
        let stream = u32::from_be_bytes(stream);
        Ok(Self {
            kind,
            flags,
            stream,
            whole,
        })
    }

    fn has(&self, phrase: &str) -> bool {
        let mut parts = self.whole.windows(phrase.len());
        self.kind == DATA && parts.any(|part| part == phrase.as_bytes())
    }
}

impl State {
    fn call_of(&self, server: &Arc<TcpStream>, frame: &Frame) -> Option<usize> {
        let is_it = |call: &Call| Arc::ptr_eq(&call.server, server) && call.stream == frame.stream;
        self.calls.iter().position(is_it)
    }
}

impl LateCall {
    pub fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let (address, state) = (
            listener.local_addr().unwrap(),
            Arc::<Mutex<State>>::default(),
        );
        let shared = state.clone();
        thread::spawn(move || {
            let clients = listener.incoming().flatten();
            for client in clients.take_while(|_| !shared.lock().unwrap().is_closed) {
                let shared = shared.clone();
                thread::spawn(move || relay(&client, target, &shared));
            }
        });
        Self { address, state }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Holds the next call whose request has this phrase.
    pub fn hold(&self, phrase: &'static str) {
        self.state().phrase = Some(phrase);
    }

    /// Waits until a later call with the phrase has been answered.
    pub fn wait_for_retry(&self) {
        wait_until("the held call to be made again", || {
            self.state().calls.iter().any(|call| call.is_answered)
        });
    }

    /// Delivers the held call, and waits until the server has dealt with it.
    pub fn deliver(&self) {
        let state = self.state();
        (&*state.calls[0].server).write_all(&state.held).unwrap();
        drop(state);
        wait_until("the late answer", || self.state().calls[0].is_answered);
    }
}

impl Drop for LateCall {
    fn drop(&mut self) {
        if let Ok(mut state) = self.state.lock() {
            state.is_closed = true;
        }
        let _ = TcpStream::connect(self.address);
    }
}

/// The server's side outlives the client's, so that a held call can still be delivered.
fn relay(client: &TcpStream, target: SocketAddr, state: &Mutex<State>) -> io::Result<()> {
    let server = Arc::new(TcpStream::connect(target)?);
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    thread::scope(|scope| {
        scope.spawn(|| pass_requests(client, &server, state));
        while let Ok(frame) = Frame::read(&server) {
            let mut state = state.lock().unwrap();
            if let Some(call) = state.call_of(&server, &frame) {
                let has_trailers = frame.kind == HEADERS && frame.flags & END_STREAM != 0;
                state.calls[call].is_answered |= has_trailers || frame.kind == RESET;
            }
            drop(state);
            let _ = { client }.write_all(&frame.whole);
        }
        client.shutdown(Shutdown::Both)
    })
}

fn pass_requests(
    mut client: &TcpStream,
    server: &Arc<TcpStream>,
    state: &Mutex<State>,
) -> io::Result<()> {
    let mut preface = [0; PREFACE_BYTES];
    client.read_exact(&mut preface)?;
    (&**server).write_all(&preface)?;
    loop {
        let frame = Frame::read(client)?;
        let mut state = state.lock().unwrap();
        if state.phrase.is_some_and(|phrase| frame.has(phrase)) {
            state.calls.push(Call {
                server: server.clone(),
                stream: frame.stream,
                is_answered: false,
            });
        }
        match state.call_of(server, &frame) {
            // The server does not learn that the caller gave up.
            Some(0) if frame.kind == RESET => {}
            Some(0) if frame.kind == DATA => state.held.extend(frame.whole),
            _ => (&**server).write_all(&frame.whole)?,
        }
    }
}
