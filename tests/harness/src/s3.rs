//! A real S3 server, s3s-fs, with static credentials. A front fills one of its gaps.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{Front, Message, Port, Process, tool};

/// Plain HTTP with path-style addresses. Dropping it kills it and removes its objects.
pub struct S3 {
    front: Front,
    process: Process,
    host: IpAddr,
    port: Port,
    bare_port: Port,
    root: TempDir,
}

impl S3 {
    pub const ACCESS_KEY_ID: &str = "perdure-test";
    pub const SECRET_ACCESS_KEY: &str = "perdure-test-secret";
    pub const REGION: &str = "us-east-1";

    /// Starts on loopback.
    pub fn start() -> S3 {
        S3::start_on(Ipv4Addr::LOCALHOST.into())
    }

    /// Starts on another address of this machine, such as that of a test cluster's bridge.
    pub fn start_on(host: IpAddr) -> S3 {
        let root = TempDir::with_prefix("perdure-s3-").expect("a temporary directory can be made");
        let (port, bare_port) = (Port::reserve(), Port::reserve());
        let (front, process) = serve(SocketAddr::new(host, port.number()), &bare_port, &root);
        S3 { front, process, host, port, bare_port, root }
    }

    /// The server without its front, on loopback. It takes no long keys.
    pub fn bare_address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.bare_port.number()).into()
    }

    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(self.host, self.port.number())
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address())
    }

    /// Makes a bucket, and returns the directory in which its objects are plain files.
    pub fn create_bucket(&self, name: &str) -> PathBuf {
        let bucket = self.root.path().join(name);
        fs::create_dir_all(&bucket).expect("the bucket's directory can be made");
        bucket
    }

    /// How many parts of unfinished uploads it holds.
    pub fn unfinished_parts(&self) -> usize {
        let names =
            fs::read_dir(&self.root).expect("its directory is readable").flatten().map(|entry| entry.file_name());
        names.filter(|name| name.to_string_lossy().starts_with(".upload_id-")).count()
    }

    /// Begins an outage.
    pub fn kill(&mut self) {
        self.front.close();
        self.process.kill();
    }

    /// Serves the same objects again, at the same address.
    pub fn restart(&mut self) {
        self.kill();
        (self.front, self.process) = serve(self.address(), &self.bare_port, &self.root);
    }
}

fn serve(address: SocketAddr, bare_port: &Port, root: &TempDir) -> (Front, Process) {
    let mut command = Command::new(tool("s3s-fs"));
    command.args(["--host", "127.0.0.1", "--port", &bare_port.to_string()]);
    command.args(["--access-key", S3::ACCESS_KEY_ID, "--secret-key", S3::SECRET_ACCESS_KEY]).arg(root.path());
    let (bare, root) = ((Ipv4Addr::LOCALHOST, bare_port.number()).into(), root.path().to_owned());
    let process = crate::peer::serve(&mut command, bare);
    (Front::start_at(address, move |request| bridge(&request, bare, &root)), process)
}

/// s3s-fs stores an object with a key as long as a segment's, and then fails, as it names a file of metadata after it.
fn bridge(request: &Message, bare: SocketAddr, root: &Path) -> Message {
    let reply = request.send(bare);
    let is_stored = || fs::read(root.join(&request.path()[1..])).is_ok_and(|stored| stored == request.body);
    if request.method() != "PUT" || !reply.line.contains(" 500 ") || !is_stored() {
        return reply;
    }
    let mut reply = Message::reply(200, "").with("etag", "\"unknown\"");
    reply.headers.extend(request.headers.iter().filter(|(name, _)| name == "x-amz-checksum-sha256").cloned());
    reply
}
