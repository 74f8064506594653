//! How long to wait, and when to try again. Only silence times out, and only a lack of progress ends a transfer.

use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::time::{Instant, sleep, timeout_at};

use super::fault::{Fault, explain};
use super::{Cause, Limits};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// How often a lone request is sent again. A silence counts as three.
const REPEATS: u32 = 4;
/// A lone request that is throttled gets this share of the time that a transfer is retried for.
const THROTTLED_SHARE: u32 = 10;

pub(super) type Chunks = BoxStream<'static, Result<Bytes, Cause>>;

/// When something last moved.
#[derive(Clone)]
pub(super) struct Pulse(Arc<Mutex<Instant>>);

impl Pulse {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    pub(super) fn beat(&self) {
        self.beat_for(Duration::ZERO);
    }

    /// Something has begun that may go on unseen for so long.
    pub(super) fn beat_for(&self, unseen: Duration) {
        *self.last() = Instant::now() + unseen;
    }

    /// Waits for as long as there are beats.
    pub(super) async fn watch<T>(&self, silence: Duration, work: impl Future<Output = T>) -> Result<T, Fault> {
        let (began, mut work) = (Instant::now(), pin!(work));
        let deadline = || began.max(*self.last()) + silence;
        loop {
            match timeout_at(deadline(), &mut work).await {
                Ok(outcome) => return Ok(outcome),
                Err(_) if deadline() <= Instant::now() => return Err(Fault::Silent(silence)),
                Err(_) => {}
            }
        }
    }

    fn last(&self) -> MutexGuard<'_, Instant> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What is lost by giving up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stake {
    /// Next to nothing. The caller reports the failure and tries again, so it should hear of it soon.
    Request,
    /// All that has been transferred so far.
    Transfer,
}

/// The failures of one request.
pub(super) struct Retries {
    limits: Limits,
    stake: Stake,
    since: Option<Instant>,
    repeats: u32,
    pause: Duration,
}

impl Retries {
    pub(super) fn new(limits: Limits, stake: Stake) -> Self {
        Self { limits, stake, since: None, repeats: 0, pause: FIRST_PAUSE }
    }

    /// Waits until the next try is due, or gives the error back if there is none.
    pub(super) async fn pause(&mut self, error: Cause) -> Result<(), Cause> {
        let failing_for = self.since.get_or_insert_with(Instant::now).elapsed();
        let Some(pause) = Fault::within(&*error).and_then(|fault| self.next(fault, failing_for)) else {
            return Err(error);
        };
        tracing::debug!("trying a request again in {pause:?}: {}", explain(&*error));
        sleep(pause).await;
        Ok(())
    }

    fn next(&mut self, fault: &Fault, failing_for: Duration) -> Option<Duration> {
        let (weight, asked) = match fault {
            Fault::Reply(reply) if reply.is_throttling() => (0, reply.retry_after),
            Fault::Reply(reply) if reply.may_pass() => (1, None),
            Fault::Broken(_) => (1, None),
            Fault::Silent(_) => (3, None),
            Fault::Reply(_) | Fault::Denied(_) => return None,
        };
        self.repeats += weight;
        let goes_on = match self.stake {
            Stake::Transfer => failing_for < self.limits.retry_for,
            Stake::Request if weight == 0 => failing_for < self.limits.retry_for / THROTTLED_SHARE,
            Stake::Request => self.repeats <= REPEATS,
        };
        let share = fastrand::u32(50..100);
        let pause = (self.pause * share / 100).max(asked.unwrap_or_default());
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        goes_on.then_some(pause.min(LONGEST_PAUSE))
    }
}

/// A download of `bytes` bytes that goes on where it broke. `reopen` gives the rest from an offset.
pub(super) fn resuming<F: Future<Output = Result<Chunks, Cause>> + Send + 'static>(
    first: Chunks,
    bytes: u64,
    limits: Limits,
    reopen: impl FnMut(u64) -> F + Send + 'static,
) -> Chunks {
    let chunks = stream::try_unfold((first, 0, reopen), move |(mut chunks, offset, mut reopen)| async move {
        let mut retries = Retries::new(limits, Stake::Transfer);
        loop {
            let error = match chunks.try_next().await {
                Ok(Some(chunk)) => {
                    let offset = offset + chunk.len() as u64;
                    return Ok::<_, Cause>(Some((chunk, (chunks, offset, reopen))));
                }
                _ if offset >= bytes => return Ok(None),
                Ok(None) => Fault::Broken("the download ends early".to_owned()).into(),
                Err(error) => error,
            };
            retries.pause(error).await?;
            chunks = stream::once(reopen(offset)).try_flatten().boxed();
        }
    });
    chunks.boxed()
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, StatusCode};

    use super::super::fault::Reply;
    use super::*;

    /// How often it is tried again, and for how many seconds.
    fn tries(stake: Stake, fault: &Fault) -> (u32, u64) {
        let (mut retries, mut count, mut waited) = (Retries::new(Limits::default(), stake), 0, Duration::ZERO);
        while let Some(pause) = retries.next(fault, waited) {
            (count, waited) = (count + 1, waited + pause);
        }
        (count, waited.as_secs())
    }

    #[test]
    fn a_transfer_outlasts_an_outage_that_a_lone_request_reports() {
        let reply = |status| Fault::Reply(Reply::new(status, &HeaderMap::new(), b""));
        let (broken, throttled) = (Fault::Broken(String::new()), reply(StatusCode::SERVICE_UNAVAILABLE));
        assert!(matches!(tries(Stake::Request, &broken), (4, 0..=1)));
        assert!(matches!(tries(Stake::Request, &Fault::Silent(Duration::ZERO)), (1, _)));
        assert!(matches!(tries(Stake::Request, &throttled), (_, 30..=45)));
        for fault in [broken, throttled] {
            assert!(matches!(tries(Stake::Transfer, &fault), (..=50, 300..=315)));
        }
        assert_eq!(tries(Stake::Transfer, &reply(StatusCode::FORBIDDEN)), (0, 0));
    }
}
