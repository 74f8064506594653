//! An S3 bucket, or a compatible one, as a target.

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use url::Url;

use super::bucket::Bucket;
use super::http::{self, Environment, variable};
use super::listing::Listings;
use super::store::Store;
use super::{Cause, Limits, TargetError};

/// No `Debug`: it holds secrets.
#[derive(Clone, Default)]
pub struct S3Settings {
    pub bucket: String,
    pub prefix: String,
    /// `None` means Amazon.
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub access_key_id: String,
    pub secret_access_key: String,
    pub session_token: Option<String>,
}

#[derive(Clone, Default)]
pub struct S3Options {
    /// Whether the bucket goes in the path or in the host name. By default it goes in the path if there is an endpoint.
    pub path_style: Option<bool>,
    /// Authorities to trust besides the system's.
    pub ca_pem: Option<Vec<u8>>,
    /// Takes the role that these variables describe, in place of the settings' keys.
    pub workload_identity: Option<Environment>,
    pub limits: Limits,
}

pub type S3 = Bucket<Store<AmazonS3>>;

impl S3 {
    pub fn new(settings: S3Settings) -> Result<Self, TargetError> {
        Self::with_options(settings, S3Options::default())
    }

    pub fn with_options(settings: S3Settings, options: S3Options) -> Result<Self, TargetError> {
        let page_keys = options.limits.page_keys;
        let store = client(&settings, &options).map(|client| Store { client, page_keys, notes_uploads: true });
        Self::of(store, format!("s3://{}", settings.bucket), &settings.prefix)
    }
}

fn client(settings: &S3Settings, options: &S3Options) -> Result<AmazonS3, Cause> {
    // These go into a header, where the client would panic on anything else.
    let in_headers = [Some(&settings.access_key_id), settings.session_token.as_ref(), settings.region.as_ref()];
    if !in_headers.into_iter().flatten().all(|text| text.bytes().all(|byte| byte.is_ascii_graphic())) {
        return Err("the access key id, the session token and the region must be ASCII without spaces".into());
    }
    http::check_name("bucket", &settings.bucket)?;
    // Amazon's certificate does not cover a bucket name with a dot in it.
    let path_style = options.path_style.unwrap_or(settings.endpoint.is_some() || settings.bucket.contains('.'));
    let endpoint = settings.endpoint.as_deref().map(|given| endpoint(given, &settings.bucket, path_style));
    let endpoint = endpoint.transpose()?;
    let mut builder = AmazonS3Builder::new()
        .with_client_options(http::options(endpoint.as_ref(), options.ca_pem.as_deref(), options.limits)?)
        .with_http_connector(Listings::S3)
        .with_retry(http::retry(options.limits))
        .with_disable_bulk_delete(true)
        .with_virtual_hosted_style_request(!path_style)
        .with_bucket_name(&settings.bucket);
    if let Some(endpoint) = endpoint {
        builder = builder.with_endpoint(endpoint.as_str().trim_end_matches('/'));
    }
    if let Some(region) = &settings.region {
        http::check_name("region", region).or_else(|error| settings.endpoint.as_ref().map(drop).ok_or(error))?;
        builder = builder.with_region(region);
    }
    if let Some(environment) = &options.workload_identity {
        return Ok(with_identity(builder, environment)?.build()?);
    }
    builder = builder.with_access_key_id(&settings.access_key_id).with_secret_access_key(&settings.secret_access_key);
    if let Some(token) = &settings.session_token {
        builder = builder.with_token(token);
    }
    Ok(builder.build()?)
}

/// The client wants the bucket in the endpoint already if it goes in the host name.
fn endpoint(given: &str, bucket: &str, path_style: bool) -> Result<Url, Cause> {
    let mut url = http::parse_endpoint(given)?;
    if !path_style {
        let domain = url.domain().ok_or("an endpoint that is an IP address needs path style")?;
        url.set_host(Some(&format!("{bucket}.{domain}")))?;
    }
    Ok(url)
}

/// Without one of these two, the client would ask the node's metadata address, and act as the node and not the pod.
fn with_identity(mut builder: AmazonS3Builder, environment: &Environment) -> Result<AmazonS3Builder, Cause> {
    let service_account_role = [Key::WebIdentityTokenFile, Key::RoleArn];
    let pod_identity = [Key::ContainerCredentialsFullUri, Key::ContainerAuthorizationTokenFile];
    let value = |key: &Key| variable(environment, &key.as_ref().to_ascii_uppercase());
    let found =
        [service_account_role, pod_identity].into_iter().find(|keys| keys.iter().all(|key| value(key).is_some()));
    let keys = found.ok_or(
        "the pod has no workload identity: neither AWS_ROLE_ARN with AWS_WEB_IDENTITY_TOKEN_FILE is set, nor \
         AWS_CONTAINER_CREDENTIALS_FULL_URI with AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE. Give its service account a \
         role, and restart it",
    )?;
    for key in keys.into_iter().chain([Key::RoleSessionName, Key::StsEndpoint]) {
        if let Some(value) = value(&key) {
            builder = builder.with_config(key, value);
        }
    }
    Ok(builder)
}

#[cfg(test)]
mod tests {
    use super::endpoint;

    #[test]
    fn without_path_style_the_bucket_goes_in_the_host_name() {
        let address = |path_style| endpoint("https://s3.example.com:9000", "backups", path_style).expect("it is valid");
        assert_eq!(address(false).as_str(), "https://backups.s3.example.com:9000/");
        assert_eq!(address(true).as_str(), "https://s3.example.com:9000/");
    }
}
