//! Each kind of server, and the settings that reach it.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use perdure_archive::Target;
use perdure_archive::target::{
    AzureCredentials, AzureSettings, Bucket, Connection, GcsCredentials, GcsSettings, Limits, S3Settings, Sftp,
    SftpSettings, TargetError, Upload, Volume,
};
use perdure_harness::{self as harness, Azurite, Minio, Random, Sshd, TlsFront};
use tempfile::TempDir;

pub const BUCKET: &str = "backups";
pub const PART: usize = 5 << 20;

pub enum Server {
    Volume(TempDir),
    S3(harness::S3),
    S3OverTls(harness::S3, TlsFront),
    Minio(Minio),
    Gcs(harness::Gcs),
    Azure(Azurite),
    Sftp(Sshd),
}

impl Server {
    pub fn minio() -> Self {
        let server = Minio::start();
        server.create_bucket(BUCKET);
        Self::Minio(server)
    }

    pub fn gcs() -> Self {
        let server = harness::Gcs::start();
        server.create_bucket(BUCKET);
        Self::Gcs(server)
    }

    pub fn azure() -> Self {
        let server = Azurite::start();
        server.create_container(BUCKET);
        Self::Azure(server)
    }

    /// One for each cloud.
    pub fn clouds() -> [Self; 3] {
        [Self::minio(), Self::gcs(), Self::azure()]
    }

    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Volume(_) => None,
            Self::S3(server) => Some(server.bare_address()),
            Self::S3OverTls(_, front) => Some(front.address()),
            Self::Minio(server) => Some(server.address()),
            Self::Gcs(server) => Some(server.address()),
            Self::Azure(server) => Some(server.address()),
            Self::Sftp(server) => Some(server.address()),
        }
    }

    /// Where the objects of a prefix are plain files, if they are.
    pub fn files(&self, prefix: &str) -> Option<PathBuf> {
        match self {
            Self::Volume(dir) => Some(dir.path().join(prefix)),
            Self::S3(server) | Self::S3OverTls(server, _) => Some(server.create_bucket(BUCKET).join(prefix)),
            Self::Sftp(server) => Some(server.root().join(prefix)),
            Self::Minio(_) | Self::Gcs(_) | Self::Azure(_) => None,
        }
    }

    /// A target at a prefix. `via` is an address that leads to the server.
    pub fn target(&self, prefix: &str, via: Option<SocketAddr>, limits: Limits) -> Box<dyn Target> {
        self.target_with(prefix, via, Connection { limits, ..Connection::default() })
    }

    pub fn target_with(&self, prefix: &str, via: Option<SocketAddr>, connection: Connection) -> Box<dyn Target> {
        let limits = connection.limits;
        let files = self.files(prefix).inspect(|dir| fs::create_dir_all(dir).expect("the directory can be made"));
        let files = files.unwrap_or_default();
        let address = || via.or(self.address()).expect("it is on the network");
        let prefix = prefix.to_owned();
        fn boxed(target: Result<impl Target + 'static, TargetError>) -> Box<dyn Target> {
            Box::new(target.expect("the settings are valid"))
        }
        match self {
            Self::Volume(_) => Box::new(Volume::with_limits(files, limits)),
            Self::S3(_) => {
                boxed(Bucket::s3(S3Settings { prefix, connection, ..s3_settings(format!("http://{}", address())) }))
            }
            Self::S3OverTls(_, front) => {
                let connection = trusting(front.ca_pem(), connection);
                boxed(Bucket::s3(S3Settings { prefix, connection, ..s3_settings(format!("https://{}", address())) }))
            }
            Self::Minio(_) => {
                let region = Some(Minio::REGION.to_owned());
                boxed(Bucket::s3(S3Settings {
                    prefix,
                    connection,
                    region,
                    ..s3_settings(format!("http://{}", address()))
                }))
            }
            Self::Gcs(_) => boxed(Bucket::gcs(GcsSettings { prefix, connection, ..gcs_settings(address()) })),
            Self::Azure(_) => boxed(Bucket::azure(AzureSettings { prefix, connection, ..azure_settings(address()) })),
            Self::Sftp(server) => {
                boxed(Sftp::new(SftpSettings { port: address().port(), limits, ..sftp_settings(server, &files) }))
            }
        }
    }

    /// How many pieces of unfinished uploads can be seen from outside.
    pub fn leftovers(&self, prefix: &str) -> usize {
        let parts = match self {
            Self::S3(server) | Self::S3OverTls(server, _) => server.unfinished_parts(),
            Self::Minio(server) => server.unfinished_parts(),
            Self::Gcs(server) => server.unfinished_parts(),
            _ => 0,
        };
        parts + self.files(prefix).map_or(0, |dir| hidden_files(&dir))
    }

    /// Whether an upload that is cut off leaves something that only a clean-up removes.
    pub fn keeps_leftovers(&self) -> bool {
        !matches!(self, Self::Azure(_))
    }

    pub fn take_away(&mut self) {
        match self {
            Self::Volume(dir) => fs::remove_dir_all(dir).expect("the directory can be removed"),
            Self::S3(server) | Self::S3OverTls(server, _) => server.kill(),
            Self::Minio(server) => server.kill(),
            Self::Gcs(server) => server.kill(),
            Self::Azure(server) => server.kill(),
            Self::Sftp(server) => server.kill(),
        }
    }
}

fn hidden_files(dir: &Path) -> usize {
    let entries = fs::read_dir(dir).expect("the directory is readable").flatten();
    let count = |entry: fs::DirEntry| match entry.path().is_dir() {
        true => hidden_files(&entry.path()),
        false => usize::from(entry.file_name().to_string_lossy().starts_with('.')),
    };
    entries.map(count).sum()
}

pub fn s3_settings(endpoint: String) -> S3Settings {
    S3Settings {
        bucket: BUCKET.to_owned(),
        prefix: String::new(),
        endpoint: Some(endpoint),
        region: Some(harness::S3::REGION.to_owned()),
        access_key_id: harness::S3::ACCESS_KEY_ID.to_owned(),
        secret_access_key: harness::S3::SECRET_ACCESS_KEY.to_owned(),
        ..S3Settings::default()
    }
}

pub fn gcs_settings(address: SocketAddr) -> GcsSettings {
    GcsSettings {
        bucket: BUCKET.to_owned(),
        prefix: String::new(),
        endpoint: Some(format!("http://{address}")),
        credentials: GcsCredentials::ServiceAccountKey(harness::Gcs::credentials().to_owned()),
        storage_class: None,
        kms_key_name: None,
        connection: Connection::default(),
    }
}

pub fn azure_settings(address: SocketAddr) -> AzureSettings {
    AzureSettings {
        account: Azurite::ACCOUNT.to_owned(),
        container: BUCKET.to_owned(),
        prefix: String::new(),
        endpoint: Some(format!("http://{address}/{}", Azurite::ACCOUNT)),
        credentials: AzureCredentials::AccountKey(Azurite::ACCOUNT_KEY.to_owned()),
        access_tier: None,
        encryption_scope: None,
        connection: Connection::default(),
    }
}

pub fn sftp_settings(server: &Sshd, path: &Path) -> SftpSettings {
    SftpSettings {
        host: "127.0.0.1".to_owned(),
        port: server.address().port(),
        user: server.user(),
        path: path.display().to_string(),
        private_key: server.private_key(),
        host_keys: server.host_key("ed25519"),
        limits: Limits::default(),
    }
}

pub fn trusting(ca_pem: String, connection: Connection) -> Connection {
    Connection { ca_pem: Some(ca_pem.into()), ..connection }
}

pub fn upload(content: &[u8]) -> Upload<'_> {
    let chunks = stream::iter(content.chunks(700_001)).map(|chunk| Ok(Bytes::copy_from_slice(chunk))).boxed();
    Upload { chunks, size_hint: 1 }
}

/// Bytes in which a part that is misplaced or repeated shows.
pub fn content(bytes: usize) -> Vec<u8> {
    let mut content = Random::from_env().bytes(100_003).repeat(bytes / 100_003 + 1);
    content.truncate(bytes);
    content
}

pub async fn put(target: &dyn Target, key: &str, content: &'static str) {
    target.put(key, Bytes::from(content).into()).await.expect("the put succeeds");
}

pub async fn get(target: &dyn Target, key: &str) -> Result<Vec<u8>, TargetError> {
    Ok(target.get(key).await?.try_collect::<Vec<_>>().await?.concat())
}

pub async fn keys(target: &dyn Target, folder: &str) -> Vec<String> {
    target.list(folder).await.expect("the listing succeeds").into_iter().map(|object| object.key).collect()
}

/// Why a target cannot be opened, or else why it cannot be listed.
pub async fn refusal(target: Result<impl Target, TargetError>) -> String {
    async { target?.list("a").await }.await.expect_err("it is refused").to_string()
}
