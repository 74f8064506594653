//! The empty objects by which the caches that write to one archive learn of each other.

use super::Repository;
use crate::Error;
use crate::layout::WRITERS;
use crate::layout::random_id;

/// A sign of life. Only a running cache makes new ones, so no clock is needed to tell it from one that has died.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Beat {
    pub writer: String,
    pub nonce: String,
}

impl Repository {
    pub async fn beats(&self) -> Result<Vec<Beat>, Error> {
        let parse = |name: &String| {
            name.rsplit_once('.').map(|(writer, nonce)| Beat { writer: writer.to_owned(), nonce: nonce.to_owned() })
        };
        Ok(self.list(WRITERS).await?.keys().filter_map(parse).collect())
    }

    pub async fn add_beat(&self, writer: &str) -> Result<(), Error> {
        let beat = Beat { writer: writer.to_owned(), nonce: format!("{:016x}", random_id()) };
        self.add_empty(&self.beat_key(&beat)).await
    }

    /// A locked target keeps them, which does no harm.
    pub async fn remove_beats(&self, beats: impl Iterator<Item = &Beat>) -> Result<(), Error> {
        let keys: Vec<_> = beats.map(|beat| self.beat_key(beat)).collect();
        self.target.delete_all(&keys).await?;
        Ok(())
    }

    fn beat_key(&self, beat: &Beat) -> String {
        self.key(WRITERS, &format!("{}.{}", beat.writer, beat.nonce))
    }
}
