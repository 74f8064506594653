//! An Azure Blob container as a target.

use ::http::Request;
use ::http::header::CONTENT_LENGTH;
use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use object_store::ClientOptions;
use object_store::azure::{
    AzureAccessKey, AzureAuthorizer, AzureConfigKey as Key, MicrosoftAzure, MicrosoftAzureBuilder, split_sas,
};
use object_store::client::{HttpClient, HttpConnector, HttpRequestBody, ReqwestConnector};
use url::Url;

use super::bucket::{Bucket, Page, Parts, Service};
use super::http::{self, Environment, variable};
use super::listing::Listings;
use super::store::Store;
use super::{Cause, Limits, TargetError};

/// No `Debug`: it holds secrets.
#[derive(Clone)]
pub struct AzureSettings {
    pub account: String,
    pub container: String,
    pub prefix: String,
    /// The account's URL. `None` means Azure's public cloud.
    pub endpoint: Option<String>,
    pub credentials: AzureCredentials,
    pub limits: Limits,
}

#[derive(Clone)]
pub enum AzureCredentials {
    AccountKey(String),
    SasToken(String),
    /// The federated identity that these variables describe.
    WorkloadIdentity(Environment),
}

pub type Azure = Bucket<Blobs>;

impl Azure {
    pub fn new(settings: AzureSettings) -> Result<Self, TargetError> {
        Self::of(
            Blobs::new(&settings),
            format!("azure://{}/{}", settings.account, settings.container),
            &settings.prefix,
        )
    }
}

pub struct Blobs {
    store: Store<MicrosoftAzure>,
    /// For deletions.
    client: HttpClient,
    endpoint: Url,
    account: String,
    container: String,
    limits: Limits,
}

impl Blobs {
    fn new(settings: &AzureSettings) -> Result<Self, Cause> {
        let AzureSettings { account, container, limits, .. } = settings.clone();
        http::check_name("account", &account)?;
        http::check_name("container", &container)?;
        let public = format!("https://{account}.blob.core.windows.net");
        let endpoint = http::parse_endpoint(settings.endpoint.as_ref().unwrap_or(&public).trim_end_matches('/'))?;
        let options = http::options(Some(&endpoint), None, limits)?;
        // Azure drops the blocks of an unfinished upload after a week, and has no request that does it sooner.
        let client = store_client(settings, &endpoint, options.clone())?;
        let store = Store { client, page_keys: limits.page_keys, notes_uploads: false };
        Ok(Self { store, client: ReqwestConnector::default().connect(&options)?, endpoint, account, container, limits })
    }
}

#[async_trait]
impl Service for Blobs {
    async fn put_whole(&self, name: &str, bytes: Bytes) -> Result<(), Cause> {
        self.store.put_whole(name, bytes).await
    }

    async fn put_parts(&self, name: &str, parts: Parts<'_>) -> Result<(), Cause> {
        self.store.put_parts(name, parts).await
    }

    async fn get(&self, name: &str) -> Result<Option<BoxStream<'static, Result<Bytes, Cause>>>, Cause> {
        self.store.get(name).await
    }

    async fn page(&self, prefix: &str, after: Option<&str>, token: Option<String>) -> Result<Page, Cause> {
        self.store.page(prefix, after, token).await
    }

    /// object_store deletes only in batches, which Azurite refuses with a SAS token.
    async fn delete(&self, name: &str) -> Result<(), Cause> {
        let mut url = self.endpoint.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().push(&self.container).extend(name.split('/'));
        }
        let mut request = Request::delete(url.as_str()).header(CONTENT_LENGTH, 0).body(HttpRequestBody::empty())?;
        let credential = self.store.client.credentials().get_credential().await?;
        AzureAuthorizer::new(&credential, &self.account).try_authorize(&mut request)?;
        let reply = http::send(&self.client, request, self.limits).await?;
        match reply.headers().get("x-ms-error-code").and_then(|code| code.to_str().ok()) {
            _ if reply.status().is_success() => Ok(()),
            Some("BlobNotFound") => Ok(()),
            code => Err(format!("{} {}", reply.status(), code.unwrap_or_default()).into()),
        }
    }
}

fn store_client(settings: &AzureSettings, endpoint: &Url, options: ClientOptions) -> Result<MicrosoftAzure, Cause> {
    let builder = MicrosoftAzureBuilder::new()
        .with_client_options(options)
        .with_http_connector(Listings::AZURE)
        .with_retry(http::retry(settings.limits))
        .with_endpoint(endpoint.to_string())
        .with_account(&settings.account)
        .with_container_name(&settings.container);
    // The type is always named, so the client never falls back on the node's identity. Its own errors would quote a
    // part of a key.
    match &settings.credentials {
        AzureCredentials::AccountKey(key) => {
            AzureAccessKey::try_new(key).map_err(|_| "the account key is not base64")?;
            Ok(builder.with_credential_type("access_key").with_access_key(key).build()?)
        }
        AzureCredentials::SasToken(token) => {
            let pairs = split_sas(token).ok().filter(|pairs| pairs.iter().any(|(name, _)| name == "sig"));
            let pairs = pairs.ok_or("the SAS token is not a query string with a signature")?;
            Ok(builder.with_credential_type("sas_token").with_sas_authorization(pairs).build()?)
        }
        AzureCredentials::WorkloadIdentity(environment) => {
            Ok(with_identity(builder.with_credential_type("workload_identity"), environment)?.build()?)
        }
    }
}

fn with_identity(
    mut builder: MicrosoftAzureBuilder,
    environment: &Environment,
) -> Result<MicrosoftAzureBuilder, Cause> {
    for (name, key) in [
        ("AZURE_CLIENT_ID", Key::ClientId),
        ("AZURE_TENANT_ID", Key::AuthorityId),
        ("AZURE_FEDERATED_TOKEN_FILE", Key::FederatedTokenFile),
    ] {
        let value = variable(environment, name).ok_or(format!(
            "the pod has no workload identity: {name} is not set. Give its service account an identity, label it \
             azure.workload.identity/use=true, and restart it"
        ))?;
        builder = builder.with_config(key, value);
    }
    if let Some(host) = variable(environment, "AZURE_AUTHORITY_HOST") {
        builder = builder.with_authority_host(host.trim_end_matches('/'));
    }
    Ok(builder)
}
