//! Keeps a volume's system calls off the async threads. On a network file system that hangs, any of them may never
//! return, closing a file included.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_blocking;

use crate::target::retry::Pulse;

/// A call that hangs keeps its thread though its caller gives up. A cache's 16 volumes can thus take half of tokio's 512.
const THREADS_PER_VOLUME: usize = 16;

/// By root, since a target is opened anew for each task.
static THREADS: Mutex<BTreeMap<PathBuf, Arc<Semaphore>>> = Mutex::new(BTreeMap::new());

/// A value that is used, and dropped, only on a thread that may block.
pub(super) struct Errand<T: Send + 'static> {
    held: Option<(T, OwnedSemaphorePermit)>,
    silence: Duration,
}

impl<T: Send + 'static> Errand<T> {
    pub(super) async fn begin(root: &Path, silence: Duration, value: T) -> io::Result<Self> {
        let threads = {
            let mut all = THREADS.lock().unwrap_or_else(PoisonError::into_inner);
            all.entry(root.to_owned()).or_insert_with(|| Arc::new(Semaphore::new(THREADS_PER_VOLUME))).clone()
        };
        let permit = watch(&Pulse::new(), silence, threads.acquire_owned()).await?.map_err(io::Error::other)?;
        Ok(Self { held: Some((value, permit)), silence })
    }

    /// Work of many calls shows by the pulse that it goes on.
    pub(super) async fn run<R: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut T, &Pulse) -> io::Result<R> + Send + 'static,
    ) -> io::Result<R> {
        let (mut away, pulse) = (Self { held: self.held.take(), silence: self.silence }, Pulse::new());
        let beats = pulse.clone();
        let thread = spawn_blocking(move || (away.held.as_mut().map(|(value, _)| work(value, &beats)), away));
        let (outcome, mut back) = watch(&pulse, self.silence, thread).await??;
        self.held = back.held.take();
        outcome.ok_or(ErrorKind::TimedOut)?
    }
}

impl<T: Send + 'static> Drop for Errand<T> {
    fn drop(&mut self) {
        if let Some((held, runtime)) =
            self.held.take().filter(|_| std::mem::needs_drop::<T>()).zip(Handle::try_current().ok())
        {
            runtime.spawn_blocking(move || drop(held));
        }
    }
}

async fn watch<T>(pulse: &Pulse, silence: Duration, work: impl Future<Output = T>) -> io::Result<T> {
    let problem = |_| io::Error::new(ErrorKind::TimedOut, format!("the file system timed out after {silence:?}"));
    pulse.watch(silence, work).await.map_err(problem)
}
