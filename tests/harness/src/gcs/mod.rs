//! An emulator of Google Cloud Storage, fake-gcs-server, behind a bridge for the XML API. It checks no credentials.

mod xml;

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;
use std::sync::{Arc, LazyLock};

use crate::peer::{output_of, request, serve};
use crate::{Front, Port, Process, tool};

/// Plain HTTP on loopback, with its objects in memory. Dropping it kills it.
pub struct Gcs {
    front: Front,
    bridge: Arc<xml::Bridge>,
    process: Process,
    port: Port,
}

impl Gcs {
    pub fn start() -> Gcs {
        let port = Port::reserve();
        let mut command = Command::new(tool("fake-gcs-server"));
        command.env_clear().args(["-backend", "memory", "-scheme", "http", "-host", "127.0.0.1"]);
        command.args(["-port", &port.to_string()]);
        let emulator = (Ipv4Addr::LOCALHOST, port.number()).into();
        let bridge = Arc::new(xml::Bridge::new(emulator));
        let shared = bridge.clone();
        Gcs {
            front: Front::start(move |request| shared.answer(request)),
            bridge,
            process: serve(&mut command, emulator),
            port,
        }
    }

    /// A service account's JSON key, which belongs to no account.
    pub fn credentials() -> &'static str {
        static JSON: LazyLock<String> = LazyLock::new(|| {
            let pem = output_of(Command::new(tool("openssl")).args(["genpkey", "-algorithm", "RSA"]), b"");
            let key = String::from_utf8_lossy(&pem).replace('\n', "\\n");
            let account = r#""type": "service_account", "client_email": "tests@perdure.invalid""#;
            format!(r#"{{{account}, "private_key_id": "1", "private_key": "{key}"}}"#)
        });
        &JSON
    }

    pub fn address(&self) -> SocketAddr {
        self.front.address()
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address())
    }

    pub fn create_bucket(&self, name: &str) {
        self.create(&format!(r#"{{"name": "{name}"}}"#));
    }

    pub fn create_versioned_bucket(&self, name: &str) {
        self.create(&format!(r#"{{"name": "{name}", "versioning": {{"enabled": true}}}}"#));
    }

    fn create(&self, bucket: &str) {
        request((Ipv4Addr::LOCALHOST, self.port.number()).into(), "POST", "/storage/v1/b", bucket);
    }

    /// How many parts of unfinished uploads it holds.
    pub fn unfinished_parts(&self) -> usize {
        self.bridge.unfinished_parts()
    }

    pub fn kill(&mut self) {
        self.front.close();
        self.process.kill();
    }
}
