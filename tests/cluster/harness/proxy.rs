//! A TCP proxy on loopback that can fall silent, as a network does in a partition.

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt, copy_bidirectional},
    net::{TcpListener, TcpStream},
    runtime::{self, Runtime},
    sync::watch,
};

pub struct Proxy {
    pub address: SocketAddr,
    is_cut: watch::Sender<bool>,
    connections: Arc<Mutex<Vec<watch::Sender<bool>>>>,
    _runtime: Runtime,
}

impl Proxy {
    pub fn to(target: SocketAddr) -> Self {
        Self::new(target, false)
    }

    /// It passes 8 KiB a millisecond at most from `target`.
    pub fn slow_to(target: SocketAddr) -> Self {
        Self::new(target, true)
    }

    fn new(target: SocketAddr, is_slow: bool) -> Self {
        let mut builder = runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
        let (listener, (is_cut, state)) = (listener.unwrap(), watch::channel(false));
        let address = listener.local_addr().unwrap();
        let connections = Arc::<Mutex<Vec<_>>>::default();
        let opened = connections.clone();
        runtime.spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                if is_slow {
                    tokio::spawn(relay_slowly(near, target));
                    continue;
                }
                let (connection, is_stalled) = watch::channel(false);
                opened.lock().unwrap().push(connection);
                tokio::spawn(relay(near, target, state.clone(), is_stalled));
            }
        });
        Self {
            address,
            is_cut,
            connections,
            _runtime: runtime,
        }
    }

    /// Passes nothing more, and tells neither end.
    pub fn cut(&self) {
        self.is_cut.send_replace(true);
    }

    /// Cuts only the oldest connection that is open, for good.
    pub fn cut_oldest(&self) {
        let mut open = self.connections.lock().unwrap();
        open.retain(|connection| !connection.is_closed());
        open[0].send_replace(true);
    }

    /// Delivers what was held up, however late, and goes on.
    pub fn heal(&self) {
        self.is_cut.send_replace(false);
    }
}

async fn relay(
    mut near: TcpStream,
    target: SocketAddr,
    mut is_cut: watch::Receiver<bool>,
    mut is_stalled: watch::Receiver<bool>,
) {
    let Ok(mut far) = TcpStream::connect(target).await else {
        return;
    };
    let _ = (near.set_nodelay(true), far.set_nodelay(true));
    let mut copying = std::pin::pin!(copy_bidirectional(&mut near, &mut far));
    while is_cut.wait_for(|cut| !cut).await.is_ok() {
        tokio::select! {
            biased;
            _ = is_cut.changed() => {}
            _ = is_stalled.changed() => std::future::pending().await,
            _ = &mut copying => return,
        }
    }
}

async fn relay_slowly(near: TcpStream, target: SocketAddr) -> io::Result<()> {
    let (mut from_far, mut to_far) = TcpStream::connect(target).await?.into_split();
    let (mut from_near, mut to_near) = near.into_split();
    tokio::spawn(async move { io::copy(&mut from_near, &mut to_far).await });
    let mut piece = vec![0; 8 << 10];
    while let length @ 1.. = from_far.read(&mut piece).await? {
        to_near.write_all(&piece[..length]).await?;
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    Ok(())
}
