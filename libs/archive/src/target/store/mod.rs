//! Makes the requests of S3, GCS and Azure Blob through object_store, and repeats those that fail in passing.

mod deletion;
mod upload;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::list::{PaginatedListOptions, PaginatedListResult};
use object_store::path::Path;
use object_store::{GetOptions, GetRange, GetResult, ObjectMeta, ObjectStoreExt};
use tokio::time::timeout;

pub(super) use deletion::{delete, delete_batch};
pub(super) use upload::{abandon, upload};

use super::connection::check_name;
use super::exchange::{Checksum, Client, Dialect, Exchange, Purpose};
use super::fault::{Fault, Reply};
use super::retry::{Chunks, Retries, Stake, resuming};
use super::wire::Wire;
use super::{Cause, Connection, Findings, Limits};

#[derive(Clone)]
pub(super) struct Store {
    dialect: Arc<dyn Dialect>,
    wire: Wire,
    limits: Limits,
    scratch: PathBuf,
    findings: Findings,
}

/// A request that may be sent any number of times.
struct Errand {
    purpose: Purpose,
    stake: Stake,
    checksum: Checksum,
}

impl Errand {
    fn lone(purpose: Purpose) -> Self {
        Self { purpose, stake: Stake::Request, checksum: Checksum::None }
    }
}

/// What a request gave, and whether the service vouched for the part that it carried.
struct Answer<T> {
    value: T,
    is_confirmed: bool,
}

impl Store {
    pub(super) fn new(dialect: impl Dialect + 'static, wire: Wire, connection: &Connection) -> Self {
        let Connection { limits, scratch, findings, .. } = connection.clone();
        Self { dialect: Arc::new(dialect), wire, limits, scratch: scratch.unwrap_or_else(std::env::temp_dir), findings }
    }

    async fn ask<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        errand: Errand,
        request: impl Fn(Box<dyn Client>) -> F,
    ) -> Result<Answer<T>, Cause> {
        let (mut retries, mut has_moved) = (Retries::new(self.limits, errand.stake), false);
        loop {
            let exchange = self.exchange(&errand);
            let (region, confirmed) = (exchange.region.clone(), exchange.confirmed.clone());
            let client = self.dialect.client(exchange)?;
            let error = match request(client).await {
                Ok(value) => return Ok(Answer { value, is_confirmed: confirmed.load(Ordering::Relaxed) }),
                Err(error) => error,
            };
            match Reply::within(&error).and_then(|reply| reply.region.clone()) {
                Some(named) if !has_moved && region.as_ref() != Some(&named) && check_name("", &named).is_ok() => {
                    (self.findings.lock().region, has_moved) = (Some(named), true);
                }
                _ => retries.pause(error.into()).await?,
            }
        }
    }

    fn exchange(&self, errand: &Errand) -> Exchange {
        // A service may take minutes to put a large object together.
        let is_slow = matches!(errand.purpose, Purpose::Complete);
        let silence = if is_slow { self.limits.silence.max(self.limits.retry_for) } else { self.limits.silence };
        Exchange {
            purpose: errand.purpose.clone(),
            checksum: errand.checksum,
            region: self.findings.lock().region.clone(),
            dialect: self.dialect.clone(),
            wire: self.wire.clone().with_silence(silence),
            findings: self.findings.clone(),
            confirmed: Arc::default(),
        }
    }

    /// `None` if the bucket is there and the object is not.
    pub(super) async fn get(&self, name: &str) -> Result<Option<Chunks>, Cause> {
        let path = Path::parse(name)?;
        let Some(found) = unless_missing(self.open(&path, 0).await)? else { return Ok(None) };
        let (store, meta) = (self.clone(), found.meta.clone());
        Ok(Some(resuming(self.body(found), meta.size, self.limits, move |offset| {
            let (store, path, meta) = (store.clone(), path.clone(), meta.clone());
            async move {
                let rest = store.open(&path, offset).await?;
                if (rest.meta.size, &rest.meta.e_tag) != (meta.size, &meta.e_tag) {
                    return Err("the object was replaced while it was read".into());
                }
                Ok(store.body(rest))
            }
        })))
    }

    async fn open(&self, path: &Path, offset: u64) -> Result<GetResult, Cause> {
        let range = (offset > 0).then_some(GetRange::Offset(offset));
        let options = &GetOptions { range, ..GetOptions::default() };
        let request = |client: Box<dyn Client>| async move { client.get_opts(path, options.clone()).await };
        Ok(self.ask(Errand::lone(Purpose::Download), request).await?.value)
    }

    fn body(&self, found: GetResult) -> Chunks {
        let silence = self.limits.silence;
        let chunks = stream::try_unfold(found.into_stream(), move |mut chunks| async move {
            let next = timeout(silence, chunks.try_next()).await.map_err(|_| Fault::Silent(silence))??;
            Ok::<_, Cause>(next.map(|chunk| (chunk, chunks)))
        });
        chunks.boxed()
    }

    async fn head(&self, path: &Path) -> Result<ObjectMeta, Cause> {
        let request = |client: Box<dyn Client>| async move { client.head(path).await };
        Ok(self.ask(Errand::lone(Purpose::Other), request).await?.value)
    }

    /// `after` only saves work: a server may pass over it.
    pub(super) async fn page(
        &self,
        prefix: &str,
        after: Option<&str>,
        token: Option<String>,
    ) -> Result<PaginatedListResult, Cause> {
        let options = &PaginatedListOptions {
            offset: after.filter(|_| token.is_none()).map(str::to_owned),
            max_keys: Some(self.limits.page_keys),
            page_token: token,
            ..PaginatedListOptions::default()
        };
        let request =
            |client: Box<dyn Client>| async move { client.list_paginated(Some(prefix), options.clone()).await };
        Ok(self.ask(Errand::lone(Purpose::List), request).await?.value)
    }

    pub(super) async fn look_for_versions(&self) {
        if let Some(is_versioned) = self.dialect.is_versioned(&self.wire).await {
            self.findings.lock().is_versioned = is_versioned;
        }
    }
}

fn unless_missing<T>(outcome: Result<T, Cause>) -> Result<Option<T>, Cause> {
    match outcome {
        Err(error) if Reply::within(&*error).is_some_and(Reply::is_missing) => Ok(None),
        outcome => outcome.map(Some),
    }
}
