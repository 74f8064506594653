//! Downloads and decodes an object, and checks it by its size and SHA-256.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::{Expected, Repository};
use crate::Error;
use crate::codec::{self, DecodeError, Tally};
use crate::target::Download;

/// An object up to this size is read again to tell a damaged header from a wrong key.
const MAX_REREAD_BYTES: u64 = 16 << 20;

/// How far an object is decoded.
#[derive(Clone, Copy)]
pub(crate) enum Form {
    Plain,
    Compressed,
}

pub(crate) struct Reading {
    repository: Repository,
    expected: Expected,
    decoded: BoxStream<'static, Result<Bytes, DecodeError>>,
    received: Arc<Mutex<Tally>>,
}

impl Repository {
    pub(super) async fn read(&self, expected: Expected, form: Form) -> Result<Reading, Error> {
        Ok(self.decode(self.target.get(&expected.key).await?, expected, form))
    }

    pub(super) fn decode(&self, stored: Download, expected: Expected, form: Form) -> Reading {
        let received = Arc::new(Mutex::new(Tally::default()));
        let tally = received.clone();
        let stored = stored.inspect_ok(move |chunk| lock(&tally).add(chunk));
        let decoded = match form {
            Form::Plain => codec::decode(stored.boxed(), expected.encrypted, &self.keys),
            Form::Compressed => codec::decrypt(stored.boxed(), expected.encrypted, &self.keys),
        };
        Reading { repository: self.clone(), expected, decoded, received }
    }
}

impl Reading {
    /// The next piece of the file. The pieces can be trusted only once this has given `None`.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let (repository, expected) = (&self.repository, &self.expected);
        match self.decoded.try_next().await {
            Ok(Some(chunk)) => Ok(Some(chunk)),
            Ok(None) => repository.compare(std::mem::take(&mut *lock(&self.received)), expected).map(|()| None),
            Err(DecodeError::Target(error)) => Err(error.into()),
            Err(DecodeError::Damaged(reason)) => Err(repository.damaged(&expected.key, reason)),
            Err(DecodeError::NoKey(reason)) => {
                if expected.bytes <= MAX_REREAD_BYTES {
                    repository.read_back(expected).await?;
                }
                Err(Error::NoKey { object: repository.target.locate(&expected.key), reason })
            }
        }
    }

    /// How many of the stored bytes have arrived.
    pub(crate) fn received(&self) -> u64 {
        lock(&self.received).bytes()
    }
}

fn lock(tally: &Mutex<Tally>) -> MutexGuard<'_, Tally> {
    tally.lock().unwrap_or_else(PoisonError::into_inner)
}
