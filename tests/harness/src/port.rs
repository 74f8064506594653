//! TCP ports that no other test, in any process, is given at the same time.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

/// Below the ports that the kernel gives to outgoing connections, and below Kubernetes's node ports.
const RANGE: Range<u32> = 20_000..30_000;

/// A TCP port, reserved until this is dropped, so that a server can be restarted on it.
///
/// The reservation is the UDP port of the same number: the kernel gives that to one holder only, and takes it back
/// however the process ends.
#[derive(Debug)]
pub struct Port {
    number: u16,
    _reservation: UdpSocket,
}

impl Port {
    pub fn reserve() -> Port {
        static TRIED: AtomicU32 = AtomicU32::new(0);
        let start = std::process::id().wrapping_mul(7919);
        for _ in RANGE {
            let step = start.wrapping_add(TRIED.fetch_add(1, Ordering::Relaxed)) % (RANGE.end - RANGE.start);
            let address = SocketAddrV4::new(Ipv4Addr::LOCALHOST, (RANGE.start + step) as u16);
            if let Ok(reservation) = UdpSocket::bind(address)
                && can_bind(address).is_ok()
            {
                return Port { number: address.port(), _reservation: reservation };
            }
        }
        panic!("no free port in {RANGE:?}");
    }

    pub fn number(&self) -> u16 {
        self.number
    }
}

impl fmt::Display for Port {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number.fmt(formatter)
    }
}

/// A port that stays reserved until this process ends.
pub fn free_port() -> u16 {
    let port = Port::reserve();
    let number = port.number;
    std::mem::forget(port);
    number
}

/// Binds without listening, so a copy of the socket in a process that another thread is spawning blocks nobody.
fn can_bind(address: SocketAddrV4) -> rustix::io::Result<()> {
    let socket = net::socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    net::sockopt::set_socket_reuseaddr(&socket, true)?;
    net::bind(&socket, &address)
}
