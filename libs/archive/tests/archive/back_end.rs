//! Each back end, with the directory in which a test can get at its objects.

use std::path::PathBuf;
use std::sync::Arc;

use perdure_archive::Target;
use perdure_archive::target::{Bucket, S3Settings, Volume};
use perdure_harness::S3 as S3Server;
use tempfile::TempDir;

pub struct BackEnd {
    pub target: Arc<dyn Target>,
    /// An object is the file of its key's name below this.
    pub files: PathBuf,
    /// The directory or the server, which lasts as long as this.
    _store: Box<dyn Send + Sync>,
}

impl BackEnd {
    pub fn volume() -> Self {
        let dir = TempDir::new().expect("a temporary directory");
        Self { target: Arc::new(Volume::new(dir.path())), files: dir.path().to_owned(), _store: Box::new(dir) }
    }

    pub fn s3() -> Self {
        let server = S3Server::start();
        let files = server.create_bucket("backups").join("prod/eu");
        Self {
            target: Arc::new(Bucket::s3(settings(&server)).expect("valid settings")),
            files,
            _store: Box::new(server),
        }
    }
}

pub fn settings(server: &S3Server) -> S3Settings {
    S3Settings {
        bucket: "backups".to_owned(),
        prefix: "prod/eu".to_owned(),
        endpoint: Some(server.endpoint()),
        region: Some(S3Server::REGION.to_owned()),
        access_key_id: S3Server::ACCESS_KEY_ID.to_owned(),
        secret_access_key: S3Server::SECRET_ACCESS_KEY.to_owned(),
        ..S3Settings::default()
    }
}

/// Makes a test for each back end out of each `async fn(BackEnd)`.
macro_rules! on_every_back_end {
    ($($test:ident),* $(,)?) => {
        mod volume {
            $(#[tokio::test] async fn $test() { super::$test(super::BackEnd::volume()).await })*
        }
        mod s3 {
            $(#[tokio::test] async fn $test() { super::$test(super::BackEnd::s3()).await })*
        }
    };
}
pub(crate) use on_every_back_end;
