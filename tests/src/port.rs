//! Ports that stay a test's own while its server is down.

use std::{
    fmt,
    net::{Ipv4Addr, UdpSocket},
};

/// A TCP port on loopback. It is below the range from which the kernel picks, and the UDP port of the same number is
/// held as a lock against other tests, in this process or another.
#[derive(Debug)]
pub struct Port {
    pub number: u16,
    _lock: UdpSocket,
}

impl Port {
    pub fn reserve() -> Self {
        let reserve = |number| {
            let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
            // Bound but not listening, so that a copy in a child being forked just now cannot keep the port busy.
            let socket = tokio::net::TcpSocket::new_v4().ok()?;
            socket.set_reuseaddr(true).ok()?;
            socket.bind((Ipv4Addr::LOCALHOST, number).into()).ok().map(|()| Self { number, _lock: lock })
        };
        (0..1000).find_map(|_| reserve(fastrand::u16(10_000..30_000))).expect("a free port")
    }

    /// `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{self}")
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number.fmt(f)
    }
}
