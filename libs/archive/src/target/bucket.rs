//! A prefix in a bucket of S3 or GCS, or in a container of Azure Blob, as a target.

use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use object_store::ObjectMeta;

use super::fault::explain;
use super::store::{self, Store};
use super::{Cause, Download, Object, Receipt, Spared, Target, TargetError, UPLOAD_PREFIX, Upload, check_key};

/// The most that Azure takes in one request.
const BATCH_KEYS: usize = 256;

pub struct Bucket {
    store: Store,
    /// Such as `s3://backups`.
    address: String,
    /// Empty, or ending in a slash.
    prefix: String,
}

impl Bucket {
    pub(super) fn of(store: Result<Store, Cause>, address: String, prefix: &str) -> Result<Self, TargetError> {
        let prefix = prefix.split('/').filter(|part| !part.is_empty()).map(|part| format!("{part}/")).collect();
        match store {
            Ok(store) => Ok(Self { store, address, prefix }),
            Err(error) => Err(TargetError::failed("use", address, explain(&*error))),
        }
    }

    fn name(&self, key: &str) -> Result<String, TargetError> {
        check_key(key)?;
        Ok(format!("{}{key}", self.prefix))
    }

    fn failed(&self, action: &'static str, key: &str) -> impl Fn(Cause) -> TargetError + use<> {
        let location = self.locate(key);
        move |error| TargetError::of(action, location.clone(), &error)
    }

    /// Calls `visit` with the key of each object below a folder, hidden ones included.
    async fn pages(
        &self,
        folder: &str,
        after: Option<&str>,
        mut visit: impl FnMut(&str, &ObjectMeta) + Send,
    ) -> Result<(), TargetError> {
        let prefix = self.name(folder)? + "/";
        let after = after.map(|key| format!("{}{key}", self.prefix));
        let mut token = None;
        loop {
            let page = self.store.page(&prefix, after.as_deref(), token.clone()).await;
            let page = page.map_err(self.failed("list", folder))?;
            for object in &page.result.objects {
                let name = object.location.as_ref();
                if name.starts_with(&prefix) && after.as_deref().is_none_or(|after| name > after) {
                    visit(&name[self.prefix.len()..], object);
                }
            }
            match page.page_token.filter(|next| !next.is_empty()) {
                None => return Ok(()),
                next if next == token => return Err(self.failed("list", folder)("the server repeats a page".into())),
                next => token = next,
            }
        }
    }

    async fn objects(
        &self,
        folder: &str,
        after: Option<&str>,
        visit: &mut (dyn FnMut(Object) + Send),
    ) -> Result<(), TargetError> {
        let keep = |key: &str, object: &ObjectMeta| {
            if check_key(key).is_ok() {
                visit(Object { key: key.to_owned(), bytes: object.size });
            }
        };
        self.pages(folder, after, keep).await
    }
}

#[async_trait]
impl Target for Bucket {
    fn locate(&self, key: &str) -> String {
        format!("{}/{}{key}", self.address, self.prefix)
    }

    async fn put(&self, key: &str, upload: Upload<'_>) -> Result<Receipt, TargetError> {
        store::upload(&self.store, &self.name(key)?, upload).await.map_err(self.failed("write", key))
    }

    async fn get(&self, key: &str) -> Result<Download, TargetError> {
        match self.store.get(&self.name(key)?).await.map_err(self.failed("read", key))? {
            Some(chunks) => Ok(chunks.map_err(self.failed("read", key)).boxed()),
            None => Err(TargetError::Missing { location: self.locate(key) }),
        }
    }

    async fn list(&self, folder: &str) -> Result<Vec<Object>, TargetError> {
        self.list_after(folder, "").await
    }

    async fn list_after(&self, folder: &str, after: &str) -> Result<Vec<Object>, TargetError> {
        let mut objects = Vec::new();
        self.objects(folder, Some(after).filter(|after| !after.is_empty()), &mut |object| objects.push(object)).await?;
        Ok(super::sorted(objects))
    }

    async fn scan(&self, folder: &str, visit: &mut (dyn FnMut(Object) + Send)) -> Result<(), TargetError> {
        self.objects(folder, None, visit).await
    }

    async fn delete(&self, key: &str) -> Result<(), TargetError> {
        store::delete(&self.store, &self.name(key)?).await.map_err(self.failed("delete", key))
    }

    async fn delete_all(&self, keys: &[String]) -> Result<Spared, TargetError> {
        let (mut spared, mut rest) = (Spared::default(), keys);
        while !rest.is_empty() && !spared.is_hopeless() {
            let (batch, later) = rest.split_at(rest.len().min(BATCH_KEYS));
            let names = batch.iter().map(|key| self.name(key)).collect::<Result<Vec<_>, _>>()?;
            let outcomes = store::delete_batch(&self.store, &names).await.map_err(self.failed("delete", &batch[0]))?;
            let Some(outcomes) = outcomes else { return Ok(spared.and(super::delete_each(self, rest).await?)) };
            for (key, refusal) in batch.iter().zip(outcomes) {
                spared.note(refusal.map(self.failed("delete", key)).map_or(Ok(()), Err))?;
            }
            rest = later;
        }
        spared.count += rest.len();
        Ok(spared)
    }

    async fn clean_up(&self, folder: &str, older_than: Duration) -> Result<u64, TargetError> {
        let mut notes = Vec::new();
        let keep = |key: &str, object: &ObjectMeta| {
            let is_note = key.rsplit('/').next().is_some_and(|name| name.starts_with(UPLOAD_PREFIX));
            if is_note && super::is_older(object.last_modified.into(), older_than) {
                notes.push(key.to_owned());
            }
        };
        self.pages(folder, None, keep).await?;
        self.store.look_for_versions().await;
        // One that cannot be removed does not keep the others.
        let (mut outcome, mut failures) = (Ok(notes.len() as u64), 0);
        for note in notes {
            if let Err(error) = store::abandon(&self.store, &format!("{}{note}", self.prefix)).await {
                (outcome, failures) = (Err(self.failed("delete", &note)(error)), failures + 1);
            }
            if failures >= super::MAX_REFUSALS {
                break;
            }
        }
        outcome
    }
}
