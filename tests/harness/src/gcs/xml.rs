//! The XML API of GCS, as far as Google documents what a target uses, over the JSON API that the emulator has.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use crate::Message;

const MIN_PART_BYTES: usize = 5 << 20;

/// Each part's tag and bytes, by its number.
type Parts = BTreeMap<u32, (String, Vec<u8>)>;

pub(super) struct Bridge {
    emulator: SocketAddr,
    /// By id. Those that have ended are `None`.
    uploads: Mutex<Vec<Option<Parts>>>,
}

impl Bridge {
    pub(super) fn new(emulator: SocketAddr) -> Self {
        Self { emulator, uploads: Mutex::default() }
    }

    pub(super) fn unfinished_parts(&self) -> usize {
        self.uploads().iter().flatten().map(BTreeMap::len).sum()
    }

    pub(super) fn answer(&self, request: Message) -> Message {
        let path = request.path();
        let (bucket, name) = path[1..].split_once('/').unwrap_or((&path[1..], ""));
        let about = Message::request("GET", &format!("/storage/v1/b/{bucket}")).send(self.emulator);
        if about.status() == 404 {
            return Message::error(404, "NoSuchBucket", "The specified bucket does not exist.");
        }
        if request.header("x-goog-hash").is_some_and(|sent| sent != hash(&request.body)) {
            return Message::error(400, "BadDigest", "The CRC32C you specified did not match what we computed.");
        }
        let object = format!("/storage/v1/b/{bucket}/o/{}", encode(name));
        let reply = match (request.method(), request.query("uploadId")) {
            ("GET", _) if request.is_listing() => self.list(bucket, &request),
            ("GET", _) if request.query("versioning").is_some() => {
                let status =
                    if json(&about)["versioning"]["enabled"] == true { "<Status>Enabled</Status>" } else { "" };
                Message::reply(200, format!("<VersioningConfiguration>{status}</VersioningConfiguration>"))
            }
            ("GET" | "HEAD", _) => {
                let mut download = Message::request("GET", &format!("{object}?alt=media"));
                download.headers.extend(request.headers.iter().filter(|(name, _)| name == "range").cloned());
                let reply = download.send(self.emulator);
                let length = reply.body.len();
                reply.with("content-length", length)
            }
            ("POST", None) => {
                let mut uploads = self.uploads();
                uploads.push(Some(Parts::new()));
                let id = format!("<UploadId>{}</UploadId>", uploads.len() - 1);
                Message::reply(200, format!("<InitiateMultipartUploadResult>{id}</InitiateMultipartUploadResult>"))
            }
            (_, Some(id)) => return self.go_on(bucket, name, id.parse().unwrap_or(usize::MAX), request),
            ("PUT", None) => self.store(bucket, name, request.body),
            ("DELETE", None) => Message::request("DELETE", &object).send(self.emulator),
            _ => Message::error(405, "MethodNotAllowed", "The bridge has no such request."),
        };
        if reply.status() == 404 {
            Message::error(404, "NoSuchKey", "The specified key does not exist.")
        } else {
            reply
        }
    }

    /// The checksums in the reply are the emulator's.
    fn store(&self, bucket: &str, name: &str, bytes: Vec<u8>) -> Message {
        let target = format!("/upload/storage/v1/b/{bucket}/o?uploadType=media&name={}", encode(name));
        let stored = json(&Message::request("POST", &target).with_body(bytes).send(self.emulator));
        let mut reply = Message::reply(200, "").with("etag", format!("\"{}\"", text(&stored["md5Hash"])));
        for (kind, field) in [("crc32c", "crc32c"), ("md5", "md5Hash")] {
            reply.headers.push(("x-goog-hash".to_owned(), format!("{kind}={}", text(&stored[field]))));
        }
        reply
    }

    fn go_on(&self, bucket: &str, name: &str, id: usize, request: Message) -> Message {
        let mut uploads = self.uploads();
        let Some(parts) = uploads.get_mut(id).and_then(Option::as_mut) else {
            return Message::error(404, "NoSuchUpload", "The requested upload was not found.");
        };
        if let Some(number) = request.query("partNumber").and_then(|number| number.parse().ok()) {
            let hash = hash(&request.body);
            let tag = format!("\"{number}-{hash}\"");
            parts.insert(number, (tag.clone(), request.body));
            return Message::reply(200, "").with("etag", tag).with("x-goog-hash", hash);
        }
        if request.method() == "DELETE" {
            uploads[id] = None;
            return Message::reply(204, "");
        }
        let list = request.text();
        let tags = list.split("<ETag>").skip(1).filter_map(|rest| rest.split('<').next());
        if !tags.eq(parts.values().map(|(tag, _)| tag.as_str())) {
            return Message::error(400, "InvalidPart", "The parts are not those that were uploaded.");
        }
        if parts.values().rev().skip(1).any(|(_, bytes)| bytes.len() < MIN_PART_BYTES) {
            return Message::error(400, "InvalidArgument", "A part is smaller than 5 MiB.");
        }
        let parts: Vec<_> = uploads[id].take().into_iter().flatten().map(|(_, (_, bytes))| bytes).collect();
        let done = "<CompleteMultipartUploadResult><ETag>\"whole\"</ETag></CompleteMultipartUploadResult>";
        self.store(bucket, name, parts.concat()).with_body(done)
    }

    fn list(&self, bucket: &str, request: &Message) -> Message {
        let names = [("prefix", "prefix"), ("max-keys", "maxResults"), ("continuation-token", "pageToken")];
        let names = names.into_iter().chain([("start-after", "startOffset")]);
        let query = names.filter_map(|(xml, json)| Some(format!("{json}={}&", encode(&request.query(xml)?))));
        let target = format!("/storage/v1/b/{bucket}/o?{}", query.collect::<String>());
        let page = json(&Message::request("GET", &target).send(self.emulator));
        let mut xml = String::new();
        for item in page["items"].as_array().into_iter().flatten() {
            if request.query("start-after").as_deref() != Some(text(&item["name"])) {
                let (key, size) = (escape(&item["name"]), item["size"].as_str().unwrap_or("0"));
                let time = text(&item["updated"]);
                xml += &format!(
                    "<Contents><Key>{key}</Key><Size>{size}</Size><LastModified>{time}</LastModified></Contents>"
                );
            }
        }
        let token = escape(&page["nextPageToken"]);
        xml += &format!("<IsTruncated>{}</IsTruncated>", !token.is_empty());
        if !token.is_empty() {
            xml += &format!("<NextContinuationToken>{token}</NextContinuationToken>");
        }
        Message::reply(200, format!("<ListBucketResult>{xml}</ListBucketResult>"))
    }

    fn uploads(&self) -> MutexGuard<'_, Vec<Option<Parts>>> {
        self.uploads.lock().expect("no thread of the bridge panics")
    }
}

fn hash(bytes: &[u8]) -> String {
    let crc32c = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, bytes) as u32;
    format!("crc32c={}", BASE64_STANDARD.encode(crc32c.to_be_bytes()))
}

fn json(reply: &Message) -> Value {
    assert_eq!(reply.status(), 200, "{}", reply.text());
    serde_json::from_slice(&reply.body).expect("the emulator answers in JSON")
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn escape(value: &Value) -> String {
    text(value).replace('&', "&amp;").replace('<', "&lt;")
}

fn encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}
