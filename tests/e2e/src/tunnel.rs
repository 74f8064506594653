//! A TCP connection made from inside a pod, so that it goes through the cluster's DNS and the Service, as a real
//! client's does. `kubectl port-forward` would bypass both.

use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use perdure_harness::TIMEOUT;

use crate::Namespace;

pub(crate) struct Tunnel {
    stream: UnixStream,
    relay: Child,
}

impl Tunnel {
    /// A connection that cannot be made shows as the end of the stream.
    pub(crate) fn open(namespace: &Namespace, host: &str, port: &str) -> io::Result<Tunnel> {
        let mut kubectl = namespace.cluster.command("kubectl");
        kubectl.args(["-n", &namespace.name, "exec", "-i", namespace.client_pod(), "--", "nc", "-w", "5", host, port]);
        Self::through(&mut kubectl)
    }

    /// Speaks through the standard input and output of a program.
    pub(crate) fn through(command: &mut Command) -> io::Result<Tunnel> {
        let (stream, far_end) = UnixStream::pair()?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let relay = command
            .stdin(OwnedFd::from(far_end.try_clone()?))
            .stdout(OwnedFd::from(far_end))
            .stderr(Stdio::null())
            .spawn();
        // While the command holds the far end, the stream cannot end.
        command.stdin(Stdio::null()).stdout(Stdio::null());
        Ok(Tunnel { stream, relay: relay? })
    }
}

impl Read for Tunnel {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer)
    }
}

impl Write for Tunnel {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.relay.kill().and_then(|()| self.relay.wait()).ok();
    }
}
