//! MinIO, a second S3 server, which has regions, versions, Object Lock, encryption and policies.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::Command;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::{Digest, Sha256};
use tempfile::TempDir;

use crate::peer::serve;
use crate::{Message, Port, Process, S3, tool, wait_for, wait_until};

/// Plain HTTP on loopback, with the credentials of [`S3`]. Dropping it kills it and removes its objects.
pub struct Minio {
    process: Process,
    port: Port,
    dir: TempDir,
}

impl Minio {
    /// Not the one that clients assume.
    pub const REGION: &str = "eu-north-1";
    pub const KMS_KEY: &str = "backups-key";

    pub fn start() -> Minio {
        let (dir, port) = (TempDir::with_prefix("perdure-minio-").expect("a temporary directory"), Port::reserve());
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port.number()));
        let mut command = Command::new(tool("minio"));
        command.env_clear().env("HOME", dir.path()).envs([
            ("MINIO_ROOT_USER", S3::ACCESS_KEY_ID),
            ("MINIO_ROOT_PASSWORD", S3::SECRET_ACCESS_KEY),
            ("MINIO_SITE_REGION", Minio::REGION),
            ("MINIO_KMS_SECRET_KEY", &format!("{}:{}", Minio::KMS_KEY, BASE64_STANDARD.encode([7; 32]))),
            ("MINIO_UPDATE", "off"),
            ("MINIO_CALLHOME_ENABLE", "off"),
            ("MINIO_BROWSER", "off"),
        ]);
        command.args(["server", "--quiet", "--address", &address.to_string()]).arg(dir.path().join("drive"));
        let minio = Minio { process: serve(&mut command, address), port, dir };
        wait_until("MinIO is ready", || minio.signed("s3", Message::request("GET", "/")).line.contains(" 200 "));
        minio
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port.number()).into()
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address())
    }

    pub fn create_bucket(&self, name: &str) {
        self.call(Message::request("PUT", &format!("/{name}")));
    }

    /// One with Object Lock, under which nobody can remove a version for a day.
    pub fn create_locked_bucket(&self, name: &str) {
        self.call(Message::request("PUT", &format!("/{name}")).with("x-amz-bucket-object-lock-enabled", true));
        let rule = "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule><DefaultRetention>\
                    <Mode>COMPLIANCE</Mode><Days>1</Days></DefaultRetention></Rule></ObjectLockConfiguration>";
        self.call(Message::request("PUT", &format!("/{name}?object-lock=")).with_body(rule));
    }

    /// An access key id, its secret and its session token, with no more rights than a policy gives.
    pub fn keys_with(&self, policy: &serde_json::Value) -> [String; 3] {
        let policy = utf8_percent_encode(&policy.to_string(), NON_ALPHANUMERIC).to_string();
        let form = format!("Action=AssumeRole&Version=2011-06-15&Policy={policy}");
        // It serves buckets before it has read its users.
        let grant = wait_for("MinIO gives out keys", || {
            let request = Message::request("POST", "/").with("content-type", "application/x-www-form-urlencoded");
            let reply = self.signed("sts", request.with_body(form.as_str())).text();
            (!reply.contains("Server not initialized")).then_some(reply)
        });
        ["AccessKeyId", "SecretAccessKey", "SessionToken"].map(|name| {
            let value = grant.split_once(&format!("<{name}>")).and_then(|(_, rest)| rest.split('<').next());
            value.unwrap_or_else(|| panic!("{grant}")).to_owned()
        })
    }

    /// Sends a request as the administrator. It must succeed, and its query must be in the canonical form.
    pub fn call(&self, request: Message) -> Message {
        let reply = self.signed("s3", request);
        assert!(reply.status() < 300, "{}: {}", reply.line, reply.text());
        reply
    }

    /// How many parts of unfinished uploads it holds.
    pub fn unfinished_parts(&self) -> usize {
        fn count(path: &Path) -> usize {
            let is_part = path.file_name().is_some_and(|name| name.to_string_lossy().starts_with("part."));
            let below = fs::read_dir(path).into_iter().flatten().flatten().map(|entry| count(&entry.path()));
            usize::from(is_part) + below.sum::<usize>()
        }
        count(&self.dir.path().join("drive/.minio.sys/multipart"))
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    fn signed(&self, service: &str, request: Message) -> Message {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let time = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ").to_string();
        let payload = hex(&Sha256::digest(&request.body));
        let mut request =
            request.with("host", self.address()).with("x-amz-date", &time).with("x-amz-content-sha256", &payload);
        request.headers.sort();
        let names = request.headers.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(";");
        let headers: String = request.headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
        let target = request.line.split(' ').nth(1).unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let canonical = format!("{}\n{path}\n{query}\n{headers}\n{names}\n{payload}", request.method());
        let scope = format!("{}/{}/{service}/aws4_request", &time[..8], Minio::REGION);
        let text = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{}", hex(&Sha256::digest(canonical)));
        let sign = |key: Vec<u8>, text: &str| {
            Hmac::<Sha256>::new_from_slice(&key)
                .expect("any key fits")
                .chain_update(text)
                .finalize()
                .into_bytes()
                .to_vec()
        };
        let signature =
            hex(&scope.split('/').chain([&*text]).fold(format!("AWS4{}", S3::SECRET_ACCESS_KEY).into(), sign));
        let credential = format!("{}/{scope}", S3::ACCESS_KEY_ID);
        let authorization =
            format!("AWS4-HMAC-SHA256 Credential={credential}, SignedHeaders={names}, Signature={signature}");
        request.with("authorization", authorization).send(self.address())
    }
}
