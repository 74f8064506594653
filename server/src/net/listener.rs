//! Listening sockets, and the connections that they accept.

use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::PathBuf;
use std::time::Duration;

use mio::event::Source;
use mio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use super::tls::TlsStream;
use crate::clients::Peer;
use crate::config::{Config, Network};

/// The kernel would keep megabytes for each client that does not read, and charge them to the container.
const MAX_UNSENT_BYTES: u32 = 128 << 10;
/// About what a TLS session takes.
const TLS_BYTES: usize = 16 << 10;

pub trait Stream: Read + Write + Send {
    fn source(&mut self) -> &mut dyn Source;

    /// Whether bytes may be inside it, so that a short read or write says nothing of the socket.
    fn has_buffers(&self) -> bool {
        false
    }
}

impl Stream for TcpStream {
    fn source(&mut self) -> &mut dyn Source {
        self
    }
}

impl Stream for UnixStream {
    fn source(&mut self) -> &mut dyn Source {
        self
    }
}

pub enum Listener {
    Tcp { listener: TcpListener, is_tls: bool, port: u16 },
    Unix(UnixListener, PathBuf),
}

/// Opens every socket that the settings name.
pub fn open_all(config: &Config, needs_unix: bool) -> Result<Vec<Listener>, String> {
    let network = &config.network;
    let mut listeners = open_port(network, network.port, false)?;
    listeners.append(&mut open_port(network, config.tls.port, true)?);
    if needs_unix && !network.unix_socket.is_empty() {
        let path = &network.unix_socket;
        listeners.push(open_unix(network).map_err(|error| format!("cannot listen on the socket {path}: {error}"))?);
    }
    if listeners.is_empty() && network.unix_socket.is_empty() {
        return Err("there is nothing to listen on: set `port` and `bind`, or `unixsocket`".into());
    }
    Ok(listeners)
}

/// Opens a port, unless it is 0, on each address that `bind` names.
pub fn open_port(network: &Network, port: u16, is_tls: bool) -> Result<Vec<Listener>, String> {
    let mut listeners = Vec::new();
    for name in network.bind.iter().filter(|_| port != 0) {
        let (host, is_optional) = name.strip_prefix('-').map_or((name.as_str(), false), |host| (host, true));
        match open_tcp(host, port, network) {
            Ok(listener) => listeners.push(Listener::Tcp { listener, is_tls, port }),
            Err(error) if is_optional && error.kind() != io::ErrorKind::AddrInUse => {
                log::info!("Not listening on the optional address {host}: {error}");
            }
            Err(error) => return Err(format!("cannot listen on {host} port {port}: {error}")),
        }
    }
    Ok(listeners)
}

fn open_tcp(host: &str, port: u16, network: &Network) -> io::Result<TcpListener> {
    let host = match host {
        "*" => "0.0.0.0",
        "::*" => "::",
        host => host,
    };
    let address = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    let address = address.ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(network.backlog)?;
    Ok(TcpListener::from_std(socket.into()))
}

fn open_unix(network: &Network) -> io::Result<Listener> {
    let path = &network.unix_socket;
    if fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket()) {
        fs::remove_file(path)?;
    }
    let listener = Listener::Unix(UnixListener::bind(path)?, std::path::absolute(path)?);
    if network.unix_socket_mode != 0 {
        fs::set_permissions(path, Permissions::from_mode(network.unix_socket_mode))?;
    }
    Ok(listener)
}

impl Listener {
    pub fn source(&mut self) -> &mut dyn Source {
        match self {
            Self::Tcp { listener, .. } => listener,
            Self::Unix(listener, _) => listener,
        }
    }

    pub fn accept(&self, config: &Config) -> io::Result<(Box<dyn Stream>, Peer)> {
        let network = &config.network;
        match self {
            Self::Tcp { listener, is_tls, .. } => {
                let (stream, address) = listener.accept()?;
                // A connection that is already reset refuses options, and is closed at its first read.
                let _ = stream.set_nodelay(true);
                let _ = SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
                if network.keepalive_seconds > 0 {
                    let time = Duration::from_secs(network.keepalive_seconds);
                    let interval = (time / 3).max(Duration::from_secs(1));
                    let keepalive = TcpKeepalive::new().with_time(time).with_interval(interval).with_retries(3);
                    let _ = SockRef::from(&stream).set_tcp_keepalive(&keepalive);
                }
                let peer = Peer {
                    address: address.to_string(),
                    local_address: stream.local_addr().map(|address| address.to_string()).unwrap_or_default(),
                    is_local: address.ip().to_canonical().is_loopback(),
                    is_unix: false,
                    descriptor: stream.as_raw_fd(),
                    stream_bytes: if *is_tls { TLS_BYTES } else { 0 },
                };
                match config.tls.loaded().filter(|_| *is_tls) {
                    Some(tls) => Ok((Box::new(TlsStream::new(stream, tls)?), peer)),
                    None if *is_tls => Err(io::ErrorKind::ConnectionAborted.into()),
                    None => Ok((Box::new(stream), peer)),
                }
            }
            Self::Unix(listener, _) => {
                let (stream, _) = listener.accept()?;
                let (address, descriptor) = (format!("{}:0", network.unix_socket), stream.as_raw_fd());
                let peer = Peer {
                    local_address: address.clone(),
                    address,
                    is_local: true,
                    is_unix: true,
                    descriptor,
                    stream_bytes: 0,
                };
                Ok((Box::new(stream), peer))
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _ = fs::remove_file(path);
        }
    }
}
