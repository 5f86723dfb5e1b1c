//! A TCP proxy on loopback that loses, holds back and cuts what passes through it.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    runtime::{Builder, Runtime},
    sync::Notify,
};

use crate::{Port, eventually};

/// What happens to the request that springs a trap.
#[derive(Clone, Copy)]
pub enum Trap {
    /// The server gets it, and the connection is closed in place of the reply.
    LoseReply,
    /// It waits in the proxy until [`Proxy::release`].
    Hold,
}

#[derive(Default)]
struct State {
    /// Connections made before this last went up are dead.
    generation: AtomicU64,
    trap: Mutex<Option<(String, Trap)>>,
    released: Notify,
    is_far: AtomicBool,
}

pub struct Proxy {
    /// The server's URL, with the proxy's address in it.
    pub url: String,
    state: Arc<State>,
    /// Its own, so that a test that blocks does not stall the traffic.
    runtime: Option<Runtime>,
    _port: Port,
}

impl Proxy {
    /// `url` is that of a server on 127.0.0.1.
    pub fn to(url: &str) -> Self {
        let start = url.find("127.0.0.1:").expect("a server on loopback");
        let server = url[start..].split('/').next().expect("an address").to_owned();
        let (port, state) = (Port::reserve(), Arc::<State>::default());
        let url = url.replace(&server, &port.address());
        let listener = std::net::TcpListener::bind(port.address()).expect("the port is free");
        listener.set_nonblocking(true).expect("a socket option");
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().expect("a runtime");
        let shared = state.clone();
        runtime.spawn(async move {
            let listener = TcpListener::from_std(listener).expect("a listener");
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, server.clone(), shared.clone()));
            }
        });
        Self { url, state, runtime: Some(runtime), _port: port }
    }

    /// Every open connection carries nothing more and is never closed, as when a firewall forgets it. New ones work.
    pub fn black_hole(&self) {
        self.state.generation.fetch_add(1, SeqCst);
    }

    /// Each request takes a few milliseconds longer.
    pub fn move_away(&self) {
        self.state.is_far.store(true, SeqCst);
    }

    /// Sets a trap for the next request that has `text` in it.
    pub fn trap(&self, text: &str, trap: Trap) {
        *self.state.trap.lock().expect("a lock") = Some((text.to_owned(), trap));
    }

    pub async fn sprung(&self) {
        eventually("a request springs the trap", async || self.state.trap.lock().expect("a lock").is_none()).await;
    }

    pub fn release(&self) {
        self.state.released.notify_one();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

async fn relay(mut client: TcpStream, server: String, state: Arc<State>) -> std::io::Result<()> {
    let (generation, loses_reply) = (state.generation.load(SeqCst), AtomicBool::new(false));
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) = (client.split(), server.split());
    let vanish_if_dead = async || {
        if state.generation.load(SeqCst) != generation {
            std::future::pending::<()>().await;
        }
    };
    let requests = async {
        let mut buffer = vec![0; 1 << 16];
        while let count @ 1.. = from_client.read(&mut buffer).await? {
            vanish_if_dead().await;
            let matches = |(text, _): &mut (String, Trap)| String::from_utf8_lossy(&buffer[..count]).contains(&**text);
            let trap = state.trap.lock().expect("a lock").take_if(matches);
            match trap {
                Some((_, Trap::LoseReply)) => loses_reply.store(true, SeqCst),
                Some((_, Trap::Hold)) => state.released.notified().await,
                None if state.is_far.load(SeqCst) => tokio::time::sleep(std::time::Duration::from_millis(2)).await,
                None => {}
            }
            to_server.write_all(&buffer[..count]).await?;
        }
        Ok(())
    };
    let replies = async {
        let mut buffer = vec![0; 1 << 16];
        while let count @ 1.. = from_server.read(&mut buffer).await?
            && !loses_reply.load(SeqCst)
        {
            vanish_if_dead().await;
            to_client.write_all(&buffer[..count]).await?;
        }
        Ok(())
    };
    let outcome = tokio::select! {
        outcome = requests => outcome,
        outcome = replies => outcome,
    };
    vanish_if_dead().await;
    outcome
}
