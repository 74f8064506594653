//! Access tokens from the pod's metadata server. object_store's client for that would go on to the node's metadata
//! address if the named host failed.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use http::Request;
use object_store::CredentialProvider;
use object_store::client::HttpRequestBody;
use object_store::gcp::GcpCredential;
use serde::Deserialize;
use tokio::sync::Mutex;

use crate::target::connection::{parse_endpoint, variable};
use crate::target::wire::Wire;
use crate::target::{Cause, Environment};

const METADATA_HOST: &str = "metadata.google.internal";
const TOKEN_PATH: &str = "computeMetadata/v1/instance/service-accounts/default/token";
const RENEW_EARLY: Duration = Duration::from_secs(180);
const LONGEST_LIFE: Duration = Duration::from_secs(3600);

pub(super) struct Metadata {
    wire: Wire,
    url: String,
    held: Mutex<Option<(Arc<GcpCredential>, Instant)>>,
}

#[derive(Deserialize)]
struct Grant {
    access_token: String,
    expires_in: u64,
}

impl Metadata {
    pub(super) fn new(environment: &Environment, wire: Wire) -> Result<Self, Cause> {
        let host = variable(environment, "GCE_METADATA_HOST").unwrap_or(METADATA_HOST);
        let url = parse_endpoint(&format!("http://{host}/{TOKEN_PATH}"));
        Ok(Self { wire, url: url.map_err(|_| "GCE_METADATA_HOST is not a host name")?.into(), held: Mutex::default() })
    }

    async fn ask(&self) -> Result<Grant, Cause> {
        let request = Request::get(&self.url).header("Metadata-Flavor", "Google").body(HttpRequestBody::empty())?;
        // The parser's message may quote the token. One that fits no header would make the client panic.
        let grant = serde_json::from_slice::<Grant>(self.wire.ask(request).await?.body()).ok();
        let grant = grant.filter(|grant| grant.access_token.bytes().all(|byte| byte.is_ascii_graphic()));
        Ok(grant.ok_or("the metadata server's reply is not the JSON that Google sends")?)
    }
}

impl fmt::Debug for Metadata {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url)
    }
}

#[async_trait]
impl CredentialProvider for Metadata {
    type Credential = GcpCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<GcpCredential>> {
        let mut held = self.held.lock().await;
        if let Some((token, _)) = held.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Ok(token.clone());
        }
        let grant = self.ask().await.map_err(|source| object_store::Error::Generic { store: "GCS", source })?;
        let life = Duration::from_secs(grant.expires_in).min(LONGEST_LIFE).saturating_sub(RENEW_EARLY);
        Ok(held.insert((Arc::new(GcpCredential { bearer: grant.access_token }), Instant::now() + life)).0.clone())
    }
}
