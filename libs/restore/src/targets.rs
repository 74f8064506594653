//! Turns a target's settings into its archive.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use perdure_api::SecretData;
use perdure_api::contract::settings::{
    self, ACCESS_KEY_ID_KEY, AZURE_ACCOUNT_KEY_KEY, AZURE_SAS_TOKEN_KEY, GCS_CREDENTIALS_KEY, IDENTITY_KEY, Identity,
    Location, PASSPHRASE_KEY, PREVIOUS_PASSPHRASES_KEY, SECRET_ACCESS_KEY_KEY, SSH_PRIVATE_KEY_KEY,
};
use perdure_archive::target::{
    AzureCredentials, AzureSettings, Bucket, Connection, Environment, GcsCredentials, GcsSettings, S3Settings, Sftp,
    SftpSettings, TargetError, Volume,
};
use perdure_archive::{CacheId, Keys, Repository, Target};

use crate::RestoreError;

const CA_KEY: &str = "ca.crt";
const SESSION_TOKEN_KEY: &str = "AWS_SESSION_TOKEN";

/// Finds what the settings only name. It must not touch a volume, which may hang.
#[async_trait]
pub trait Resolver: Send + Sync {
    async fn secret(&self, name: &str) -> Result<SecretData, RestoreError>;
    fn claim(&self, name: &str) -> Result<PathBuf, RestoreError>;
    fn directory(&self, path: &Path) -> Result<PathBuf, RestoreError>;
}

/// A cache's archive in a target, with the target's keys. It reads the Secrets afresh, and does not connect yet.
pub async fn open_target(
    cache: &Identity,
    target: &settings::Target,
    resolver: &dyn Resolver,
) -> Result<Repository, RestoreError> {
    open_target_with(cache, target, resolver, Connection::default()).await
}

/// For a caller that opens the target again and again, or has a better place for scratch files.
pub async fn open_target_with(
    cache: &Identity,
    target: &settings::Target,
    resolver: &dyn Resolver,
    connection: Connection,
) -> Result<Repository, RestoreError> {
    let keys = match &target.encryption_secret {
        Some(name) => keys(&Secret::read(name, resolver).await?)?,
        None => Keys::default(),
    };
    let target: Arc<dyn Target> = match &target.location {
        Location::S3(s3) => open_s3(s3.clone(), resolver, connection).await?,
        Location::Gcs(gcs) => open_gcs(gcs.clone(), resolver, connection).await?,
        Location::Azure(azure) => open_azure(azure.clone(), resolver, connection).await?,
        Location::Sftp(sftp) => open_sftp(sftp.clone(), resolver, connection).await?,
        Location::Claim { claim_name } => Arc::new(Volume::new(resolver.claim(claim_name)?)),
        Location::Directory { path } => Arc::new(Volume::new(resolver.directory(path)?)),
        Location::Unsupported => {
            return Err(RestoreError::OutOfReach(
                "this kind of target needs a newer sidecar; restart the pod".to_owned(),
            ));
        }
    };
    Ok(Repository::new(target, CacheId { namespace: cache.namespace.clone(), name: cache.name.clone() })
        .with_keys(keys))
}

async fn trusting(
    ca_secret: Option<String>,
    resolver: &dyn Resolver,
    connection: Connection,
) -> Result<Connection, RestoreError> {
    let Some(name) = ca_secret else { return Ok(connection) };
    Ok(Connection { ca_pem: Some(Secret::read(&name, resolver).await?.required(CA_KEY)?.into()), ..connection })
}

async fn open_s3(
    s3: settings::S3,
    resolver: &dyn Resolver,
    connection: Connection,
) -> Result<Arc<dyn Target>, RestoreError> {
    let mut settings = S3Settings {
        bucket: s3.bucket,
        prefix: s3.prefix,
        endpoint: s3.endpoint,
        region: Some(s3.region),
        workload_identity: s3.workload_identity.then(environment),
        path_style: s3.path_style,
        storage_class: s3.storage_class,
        server_side_encryption: s3.server_side_encryption,
        kms_key_id: s3.kms_key_id,
        ..S3Settings::default()
    };
    if !s3.workload_identity {
        let secret = Secret::read(&s3.credentials_secret, resolver).await?;
        settings.access_key_id = secret.required(ACCESS_KEY_ID_KEY)?;
        settings.secret_access_key = secret.required(SECRET_ACCESS_KEY_KEY)?;
        settings.session_token = secret.trimmed(SESSION_TOKEN_KEY)?;
    }
    settings.connection = trusting(s3.ca_secret, resolver, connection).await?;
    shared(Bucket::s3(settings))
}

async fn open_gcs(
    gcs: settings::Gcs,
    resolver: &dyn Resolver,
    connection: Connection,
) -> Result<Arc<dyn Target>, RestoreError> {
    let settings::Gcs { bucket, prefix, endpoint, credentials_secret, ca_secret, storage_class, kms_key_name } = gcs;
    let credentials = match &credentials_secret {
        Some(name) => {
            GcsCredentials::ServiceAccountKey(Secret::read(name, resolver).await?.required(GCS_CREDENTIALS_KEY)?)
        }
        None => GcsCredentials::WorkloadIdentity(environment()),
    };
    let connection = trusting(ca_secret, resolver, connection).await?;
    shared(Bucket::gcs(GcsSettings { bucket, prefix, endpoint, credentials, storage_class, kms_key_name, connection }))
}

async fn open_azure(
    azure: settings::Azure,
    resolver: &dyn Resolver,
    connection: Connection,
) -> Result<Arc<dyn Target>, RestoreError> {
    let credentials = match &azure.credentials_secret {
        Some(name) => {
            let secret = Secret::read(name, resolver).await?;
            let key = secret.trimmed(AZURE_ACCOUNT_KEY_KEY)?.map(AzureCredentials::AccountKey);
            let token = secret.trimmed(AZURE_SAS_TOKEN_KEY)?.map(AzureCredentials::SasToken);
            let problem = format!("has neither {AZURE_ACCOUNT_KEY_KEY} nor {AZURE_SAS_TOKEN_KEY}");
            key.or(token).ok_or_else(|| secret.fault(problem))?
        }
        None => AzureCredentials::WorkloadIdentity(environment()),
    };
    shared(Bucket::azure(AzureSettings {
        account: azure.account,
        container: azure.container,
        prefix: azure.prefix,
        endpoint: azure.endpoint,
        credentials,
        access_tier: azure.access_tier,
        encryption_scope: azure.encryption_scope,
        connection: trusting(azure.ca_secret, resolver, connection).await?,
    }))
}

async fn open_sftp(
    sftp: settings::Sftp,
    resolver: &dyn Resolver,
    connection: Connection,
) -> Result<Arc<dyn Target>, RestoreError> {
    let settings::Sftp { host, port, user, path, key_secret, host_key: host_keys } = sftp;
    let private_key = Secret::read(&key_secret, resolver).await?.required(SSH_PRIVATE_KEY_KEY)?;
    shared(Sftp::new(SftpSettings { host, port, user, path, private_key, host_keys, limits: connection.limits }))
}

fn shared(target: Result<impl Target + 'static, TargetError>) -> Result<Arc<dyn Target>, RestoreError> {
    Ok(Arc::new(target.map_err(perdure_archive::Error::from)?))
}

/// Only for a target whose manifest asks for workload identity.
fn environment() -> Environment {
    let variables = std::env::vars_os();
    variables.filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?))).collect()
}

/// Keys come before passphrases, so that a target can move from a passphrase to a key.
fn keys(secret: &Secret<'_>) -> Result<Keys, RestoreError> {
    let unusable = |key: &'static str| move |error| secret.fault(format!("has an unusable {key}: {error}"));
    let identities = secret.text(IDENTITY_KEY)?.map(Keys::from_identities).transpose();
    let identities = identities.map_err(unusable(IDENTITY_KEY))?;
    // Spaces are part of a passphrase, and the newline that ends a file is not.
    let current = secret.text(PASSPHRASE_KEY)?.map(|text| text.trim_end_matches(['\r', '\n']));
    if identities.is_none() && current.is_none() {
        return Err(secret.fault(format!("has neither {IDENTITY_KEY} nor {PASSPHRASE_KEY}")));
    }
    let previous = secret.text(PREVIOUS_PASSPHRASES_KEY)?.unwrap_or_default().lines().filter(|line| !line.is_empty());
    current.into_iter().chain(previous).try_fold(identities.unwrap_or_default(), |keys, passphrase| {
        Ok(keys.or(Keys::from_passphrases(passphrase, &[]).map_err(unusable(PASSPHRASE_KEY))?))
    })
}

struct Secret<'a> {
    name: &'a str,
    data: SecretData,
}

impl<'a> Secret<'a> {
    async fn read(name: &'a str, resolver: &dyn Resolver) -> Result<Self, RestoreError> {
        Ok(Self { name, data: resolver.secret(name).await? })
    }

    fn text(&self, key: &str) -> Result<Option<&str>, RestoreError> {
        let text = self.data.get(key).map(|bytes| str::from_utf8(bytes)).transpose();
        text.map_err(|_| self.fault(format!("has a {key} that is not UTF-8")))
    }

    /// A Secret that was made from a file often ends in a newline.
    fn trimmed(&self, key: &str) -> Result<Option<String>, RestoreError> {
        Ok(self.text(key)?.map(str::trim).filter(|value| !value.is_empty()).map(str::to_owned))
    }

    fn required(&self, key: &str) -> Result<String, RestoreError> {
        self.trimmed(key)?.ok_or_else(|| self.fault(format!("has no key {key}, or an empty one")))
    }

    fn fault(&self, problem: String) -> RestoreError {
        RestoreError::Secret { name: self.name.to_owned(), problem }
    }
}
