//! An Azure Blob container as a target.

use std::sync::Arc;

use async_trait::async_trait;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use object_store::StaticCredentialProvider;
use object_store::azure::{
    AzureAccessKey, AzureAuthorizer, AzureConfigKey as Key, AzureCredential, MicrosoftAzureBuilder, split_sas,
};
use object_store::client::HttpRequest;

use super::connection::{check_name, parse_endpoint, variable};
use super::exchange::{self, CONTENT_MD5, Checksum, Client, Dialect, Exchange, Purpose, Traits};
use super::store::Store;
use super::wire::{self, Provider, Wire};
use super::{Bucket, Cause, Connection, Environment, TargetError};

/// No `Debug`: it holds secrets.
#[derive(Clone)]
pub struct AzureSettings {
    pub account: String,
    pub container: String,
    pub prefix: String,
    /// The account's URL. `None` means Azure's public cloud.
    pub endpoint: Option<String>,
    pub credentials: AzureCredentials,
    pub access_tier: Option<String>,
    pub encryption_scope: Option<String>,
    pub connection: Connection,
}

#[derive(Clone)]
pub enum AzureCredentials {
    AccountKey(String),
    SasToken(String),
    /// The federated identity that these variables describe.
    WorkloadIdentity(Environment),
}

impl Bucket {
    pub fn azure(settings: AzureSettings) -> Result<Self, TargetError> {
        Self::of(store(&settings), format!("azure://{}/{}", settings.account, settings.container), &settings.prefix)
    }
}

struct Azure {
    builder: MicrosoftAzureBuilder,
    credentials: Provider<AzureCredential>,
    account: String,
    /// For the request that makes a blob appear.
    tier: HeaderMap,
    /// For every request that writes.
    scope: HeaderMap,
}

fn store(settings: &AzureSettings) -> Result<Store, Cause> {
    let AzureSettings { account, container, connection, .. } = settings;
    check_name("account", account)?;
    check_name("container", container)?;
    let public = format!("https://{account}.blob.core.windows.net");
    let endpoint = parse_endpoint(settings.endpoint.as_ref().unwrap_or(&public).trim_end_matches('/'))?;
    let is_http = endpoint.scheme() == "http";
    let wire =
        Wire::new(connection, is_http && !matches!(settings.credentials, AzureCredentials::WorkloadIdentity(_)))?;
    let builder = MicrosoftAzureBuilder::new()
        .with_allow_http(is_http)
        .with_retry(wire::no_retries())
        .with_endpoint(endpoint.to_string())
        .with_account(account)
        .with_container_name(container);
    let credentials = credentials(&settings.credentials, builder.clone().with_http_connector(wire.clone()))?;
    let dialect = Azure {
        builder: builder.with_credentials(credentials.clone()),
        credentials,
        account: account.clone(),
        tier: exchange::headers([("x-ms-access-tier", &settings.access_tier)])?,
        scope: exchange::headers([("x-ms-encryption-scope", &settings.encryption_scope)])?,
    };
    Ok(Store::new(dialect, wire, connection))
}

#[async_trait]
impl Dialect for Azure {
    fn traits(&self) -> Traits {
        Traits { listing: "EnumerationResults", checksums: &[Checksum::Md5], notes_uploads: false, has_batches: true }
    }

    fn client(&self, exchange: Exchange) -> Result<Box<dyn Client>, Cause> {
        Ok(Box::new(self.builder.clone().with_http_connector(exchange).build()?))
    }

    async fn stamp(&self, request: &mut HttpRequest, exchange: &Exchange) -> Result<(), Cause> {
        match exchange.purpose {
            Purpose::Whole(_) | Purpose::Complete => request.headers_mut().extend(self.tier.clone()),
            Purpose::Part(_) => {}
            _ => return Ok(()),
        }
        request.headers_mut().extend(self.scope.clone());
        if let Some(part) = exchange.purpose.part() {
            let md5 = exchange::base64("", &part.md5().await?)?;
            request.headers_mut().insert(CONTENT_MD5, md5);
        }
        // Only an account key signs the headers.
        let credential = self.credentials.get_credential().await?;
        if matches!(*credential, AzureCredential::AccessKey(_)) {
            request.headers_mut().remove(AUTHORIZATION);
            AzureAuthorizer::new(&credential, &self.account).try_authorize(request)?;
        }
        Ok(())
    }

    fn confirms(&self, sent: &HeaderMap, reply: &HeaderMap) -> bool {
        exchange::echoes(CONTENT_MD5, sent, reply)
    }
}

/// object_store's own errors would quote a part of a key.
fn credentials(given: &AzureCredentials, builder: MicrosoftAzureBuilder) -> Result<Provider<AzureCredential>, Cause> {
    let fixed = match given {
        AzureCredentials::AccountKey(key) => {
            AzureCredential::AccessKey(AzureAccessKey::try_new(key).map_err(|_| "the account key is not base64")?)
        }
        AzureCredentials::SasToken(token) => {
            let pairs = split_sas(token).ok().filter(|pairs| pairs.iter().any(|(name, _)| name == "sig"));
            AzureCredential::SASToken(pairs.ok_or("the SAS token is not a query string with a signature")?)
        }
        // The type is named, so the client never falls back on the node's identity.
        AzureCredentials::WorkloadIdentity(environment) => {
            let client = with_identity(builder.with_credential_type("workload_identity"), environment)?.build()?;
            return Ok(wire::identity(client.credentials().clone()));
        }
    };
    Ok(Arc::new(StaticCredentialProvider::new(fixed)))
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
