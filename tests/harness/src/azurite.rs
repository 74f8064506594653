//! Microsoft's emulator of Azure Blob Storage, which checks signatures as Azure does. A front fills two of its gaps.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use tempfile::TempDir;

use crate::peer::{output_of, request, serve};
use crate::{Front, Message, Port, Process, tool};

/// What [`Azurite::ACCOUNT_KEY`] is the base64 of.
const KEY: &str = "perdure-test-account-key";

/// Plain HTTP on loopback, with its blobs in memory. Dropping it kills it.
pub struct Azurite {
    front: Front,
    process: Process,
    _port: Port,
    _dir: TempDir,
}

impl Azurite {
    pub const ACCOUNT: &str = "perduretest";
    pub const ACCOUNT_KEY: &str = "cGVyZHVyZS10ZXN0LWFjY291bnQta2V5";

    pub fn start() -> Azurite {
        let dir = TempDir::with_prefix("perdure-azurite-").expect("a temporary directory can be made");
        let port = Port::reserve();
        let mut command = Command::new(tool("azurite-blob"));
        command.current_dir(&dir).env("AZURITE_ACCOUNTS", format!("{}:{}", Azurite::ACCOUNT, Azurite::ACCOUNT_KEY));
        command.args(["--blobHost", "127.0.0.1", "--blobPort", &port.to_string()]);
        command.args(["--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck"]);
        let emulator = (Ipv4Addr::LOCALHOST, port.number()).into();
        let front = Front::start(move |request| bridge(&request, emulator));
        Azurite { front, process: serve(&mut command, emulator), _port: port, _dir: dir }
    }

    pub fn address(&self) -> SocketAddr {
        self.front.address()
    }

    /// The account's URL.
    pub fn endpoint(&self) -> String {
        format!("http://{}/{}", self.address(), Azurite::ACCOUNT)
    }

    pub fn create_container(&self, name: &str) {
        let path = format!("/{}/{name}?restype=container&{}", Azurite::ACCOUNT, Azurite::sas_token());
        request(self.address(), "PUT", &path, "");
    }

    /// A shared access signature that allows everything on the account's blobs.
    pub fn sas_token() -> String {
        let (permissions, expiry, version) = ("rwdlac", "2099-01-01T00:00:00Z", "2019-12-12");
        let signed = format!("{}\n{permissions}\nb\nsco\n\n{expiry}\n\n\n{version}\n", Azurite::ACCOUNT);
        let openssl =
            |arguments: &[&str], input: &[u8]| output_of(Command::new(tool("openssl")).args(arguments), input);
        let signature = openssl(&["base64", "-A"], &openssl(&["sha256", "-binary", "-hmac", KEY], signed.as_bytes()));
        let signature: String = signature.trim_ascii().iter().map(|byte| format!("%{byte:02X}")).collect();
        format!("sv={version}&ss=b&srt=sco&sp={permissions}&se={expiry}&sig={signature}")
    }

    pub fn kill(&mut self) {
        self.front.close();
        self.process.kill();
    }
}

fn bridge(request: &Message, emulator: SocketAddr) -> Message {
    if request.query("comp").as_deref() == Some("batch") && request.query("sig").is_some() {
        return unbatch(request, emulator);
    }
    let reply = request.send(emulator);
    // Azurite verifies the MD5 of a block, but does not name it in its reply as Azure does.
    match request.header("content-md5").filter(|_| request.query("blockid").is_some() && reply.line.contains(" 201 ")) {
        Some(md5) => reply.with("content-md5", md5),
        None => reply,
    }
}

/// Azure takes a batch with a SAS token, and Azurite does not. It is given each deletion by itself, with its own token.
fn unbatch(request: &Message, emulator: SocketAddr) -> Message {
    let text = request.text();
    let targets = text.lines().filter_map(|line| line.strip_prefix("DELETE ")?.split(' ').next());
    let part = |(id, target)| {
        let status = Message::request("DELETE", target).send(emulator).line;
        format!("--reply\r\nContent-Type: application/http\r\nContent-ID: {id}\r\n\r\n{status}\r\n\r\n")
    };
    let parts: String = targets.enumerate().map(part).collect();
    Message::reply(202, parts + "--reply--\r\n").with("content-type", "multipart/mixed; boundary=reply")
}
