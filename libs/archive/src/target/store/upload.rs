//! Stores an object in a bucket, in one request or in parts, each with a checksum that the service verifies.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use futures::{StreamExt, TryStreamExt, future};
use object_store::multipart::PartId;
use object_store::path::Path;
use object_store::{MultipartId, ObjectStoreExt, PutPayload};

use super::{Answer, Errand, Store, delete, unless_missing};
use crate::target::exchange::{Checksum, Client, Purpose};
use crate::target::fault::{Reply, explain};
use crate::target::parts::{Part, Parts, cut};
use crate::target::retry::Stake;
use crate::target::{Cause, Receipt, UPLOAD_PREFIX, Upload, upload_name};

/// Counts the one that is being filled.
const PARTS_AT_ONCE: usize = 3;
/// A clean-up goes by the age of the note, so an upload that takes days writes it anew: every hour, by default.
const PATIENCES_PER_NOTE: u32 = 12;
const MAX_NOTE_BYTES: usize = 8 << 10;

pub(in crate::target) async fn upload(store: &Store, name: &str, upload: Upload<'_>) -> Result<Receipt, Cause> {
    let (path, mut parts) = (&Path::parse(name)?, cut(upload, store.scratch.clone()));
    let first = parts.try_next().await?.ok_or("an upload has at least one part")?;
    let is_confirmed = if first.last {
        negotiate(store, first.bytes, |checksum| put(store, path, first.clone(), checksum)).await?.is_confirmed
    } else {
        let begun = negotiate(store, first.bytes, |checksum| Multipart::begin(store, path, first.clone(), checksum));
        let Answer { value: (multipart, id), is_confirmed } = begun.await?;
        let bytes = first.bytes;
        drop(first);
        let outcome = multipart.finish(id, bytes, parts).await;
        multipart.tidy(outcome.is_ok()).await;
        outcome? && is_confirmed
    };
    Ok(if is_confirmed { Receipt::Verified } else { Receipt::Unverified })
}

/// Starts an upload with the best checksum that the bucket takes. Object Lock demands one, and compatible servers
/// reject some or pass over them.
async fn negotiate<T, F: Future<Output = Result<Answer<T>, Cause>>>(
    store: &Store,
    bytes: u64,
    start: impl Fn(Checksum) -> F,
) -> Result<Answer<T>, Cause> {
    let (known, mut objection) = (store.findings.lock().checksums_passed_over, None);
    for (index, &checksum) in store.dialect.traits().checksums.iter().enumerate().skip(known) {
        match start(checksum).await {
            Ok(answer) => {
                // The next kind may get the word that saves a read-back.
                let is_ignored = checksum == Checksum::Sha256 && !answer.is_confirmed && bytes > 0;
                let mut found = store.findings.lock();
                found.checksums_passed_over = found.checksums_passed_over.max(index + usize::from(is_ignored));
                return Ok(answer);
            }
            Err(error) if Reply::within(&*error).is_some_and(Reply::is_objection) => {
                objection = objection.or(Some(error))
            }
            Err(error) => return Err(error),
        }
    }
    // The bucket may have been locked since, and now want what it once had no use for.
    store.findings.lock().checksums_passed_over = 0;
    Err(objection.unwrap_or_else(|| "the server takes no upload".into()))
}

/// object_store is given an empty body, in whose place the exchange sends the part.
async fn put(store: &Store, path: &Path, part: Part, checksum: Checksum) -> Result<Answer<()>, Cause> {
    let errand = Errand { checksum, ..Errand::lone(Purpose::Whole(part)) };
    store
        .ask(errand, |client: Box<dyn Client>| async move { client.put(path, PutPayload::new()).await.map(drop) })
        .await
}

struct Multipart<'a> {
    store: &'a Store,
    path: &'a Path,
    id: MultipartId,
    checksum: Checksum,
    note: Option<String>,
}

impl<'a> Multipart<'a> {
    /// With its first part, which shows whether the service takes the checksum.
    async fn begin(
        store: &'a Store,
        path: &'a Path,
        first: Part,
        checksum: Checksum,
    ) -> Result<Answer<(Self, PartId)>, Cause> {
        let request = |client: Box<dyn Client>| async move { client.create_multipart(path).await };
        let id = store.ask(Errand { checksum, ..Errand::lone(Purpose::Begin) }, request).await?.value;
        let note = store.dialect.traits().notes_uploads.then(|| beside(path.as_ref(), &upload_name()));
        let multipart = Self { store, path, id, checksum, note };
        let sent = async {
            multipart.write_note().await?;
            multipart.send(0, first).await
        };
        match sent.await {
            Ok(Answer { value, is_confirmed }) => Ok(Answer { value: (multipart, value), is_confirmed }),
            Err(error) => {
                multipart.tidy(false).await;
                Err(error)
            }
        }
    }

    async fn write_note(&self) -> Result<(), Cause> {
        let Some(note) = &self.note else { return Ok(()) };
        let text = format!("{}\n{}", self.path.filename().unwrap_or_default(), self.id);
        put(self.store, &Path::parse(note)?, Part::whole(text.into()), self.checksum).await.map(drop)
    }

    fn errand(&self, purpose: Purpose) -> Errand {
        Errand { purpose, stake: Stake::Transfer, checksum: self.checksum }
    }

    async fn send(&self, index: usize, part: Part) -> Result<Answer<PartId>, Cause> {
        let (path, id) = (self.path, &self.id);
        let request =
            |client: Box<dyn Client>| async move { client.put_part(path, id, index, PutPayload::new()).await };
        self.store.ask(self.errand(Purpose::Part(part)), request).await
    }

    /// Returns whether the service has vouched for the other parts, and made an object of their size.
    async fn finish(&self, first: PartId, mut bytes: u64, parts: Parts<'_>) -> Result<bool, Cause> {
        let (mut ids, mut is_confirmed, mut noted) = (vec![first], true, Instant::now());
        let numbered = parts.try_filter(|part| future::ready(part.bytes > 0)).enumerate().boxed();
        let requests = numbered.map(|(index, part)| {
            part.map(|part| async move { Ok::<_, Cause>((part.bytes, self.send(index + 1, part).await?)) })
        });
        let mut answers = requests.try_buffered(PARTS_AT_ONCE).boxed();
        while let Some((length, answer)) = answers.try_next().await? {
            ids.push(answer.value);
            (bytes, is_confirmed) = (bytes + length, is_confirmed && answer.is_confirmed);
            if noted.elapsed() >= self.store.limits.retry_for * PATIENCES_PER_NOTE {
                noted = Instant::now();
                if let Err(error) = self.write_note().await {
                    tracing::warn!("the upload of {} may be taken for abandoned: {}", self.path, explain(&*error));
                }
            }
        }
        let (path, id, ids, tries) = (self.path, &self.id, &ids, &AtomicUsize::new(0));
        let request = |client: Box<dyn Client>| async move {
            tries.fetch_add(1, Relaxed);
            client.complete_multipart(path, id, ids.clone()).await
        };
        let completed = self.store.ask(self.errand(Purpose::Complete), request).await;
        let is_whole = async || self.store.head(path).await.is_ok_and(|found| found.size == bytes);
        match completed {
            Ok(_) => Ok(is_confirmed && is_whole().await),
            // An earlier try may have ended the upload, and its reply been lost. Each service has its own word for that.
            Err(_) if tries.load(Relaxed) > 1 && is_whole().await => Ok(false),
            Err(error) => Err(error),
        }
    }

    async fn tidy(&self, is_complete: bool) {
        let mut tidied = if is_complete { Ok(()) } else { abort(self.store, self.path, &self.id).await };
        if let (Ok(()), Some(note)) = (&tidied, &self.note) {
            tidied = delete(self.store, note).await;
        }
        if let Err(error) = tidied {
            tracing::warn!("the upload of {} leaves something for the next clean-up: {}", self.path, explain(&*error));
        }
    }
}

async fn abort(store: &Store, path: &Path, id: &MultipartId) -> Result<(), Cause> {
    let request = |client: Box<dyn Client>| async move { client.abort_multipart(path, id).await };
    unless_missing(store.ask(Errand::lone(Purpose::Other), request).await).map(drop)
}

/// Ends the upload that a note stands for, and removes the note.
pub(in crate::target) async fn abandon(store: &Store, note: &str) -> Result<(), Cause> {
    let Some(chunks) = store.get(note).await? else { return Ok(()) };
    let (mut chunks, mut text) = (chunks, Vec::new());
    while let Some(chunk) = chunks.try_next().await?.filter(|_| text.len() <= MAX_NOTE_BYTES) {
        text.extend_from_slice(&chunk);
    }
    let upload = str::from_utf8(&text).ok().filter(|it| it.len() <= MAX_NOTE_BYTES).and_then(|it| it.split_once('\n'));
    if let Some((name, id)) = upload.filter(|(name, _)| !name.contains('/') && !name.starts_with(UPLOAD_PREFIX)) {
        let path = Path::parse(beside(note, name))?;
        // Servers differ in what they say to an upload that was completed after all.
        if let Err(error) = abort(store, &path, &id.to_owned()).await
            && store.head(&path).await.is_err()
        {
            return Err(error);
        }
    }
    delete(store, note).await
}

fn beside(name: &str, sibling: &str) -> String {
    name.rsplit_once('/').map_or(sibling.to_owned(), |(folder, _)| format!("{folder}/{sibling}"))
}
