//! The threads of `io-threads`. They work only while the server's thread does the same work and waits for them.

use std::sync::{Mutex, PoisonError};
use std::thread::available_parallelism;

use rayon_core::{ThreadPool, ThreadPoolBuilder};

/// Waking a thread costs about as much as serving this many sockets.
const SOCKETS_A_THREAD: usize = 4;

#[derive(Default)]
pub struct IoThreads {
    /// The setting, which counts the server's thread.
    wanted: usize,
    helpers: Option<ThreadPool>,
}

impl IoThreads {
    /// Threads beyond the cores that the process may use would only take turns, so those are not started.
    pub fn resize(&mut self, wanted: usize) {
        if std::mem::replace(&mut self.wanted, wanted) == wanted {
            return;
        }
        let count = wanted.min(available_parallelism().map_or(1, usize::from));
        if count < wanted {
            log::warn!("Using {count} of {wanted} io-threads, since this process has no more cores");
        }
        let start =
            || ThreadPoolBuilder::new().num_threads(count - 1).thread_name(|index| format!("io-{index}")).build();
        let started = (count > 1).then(start).transpose();
        self.helpers = started.inspect_err(|error| log::warn!("Cannot start io-threads: {error}")).unwrap_or(None);
    }

    pub fn are_worthwhile(&self, sockets: usize) -> bool {
        self.helpers.is_some() && sockets >= 2 * SOCKETS_A_THREAD
    }

    /// Does the work on each item, here or on a helper, and returns when all is done.
    pub fn share<T: Send>(&self, items: &mut [T], work: impl Fn(&mut T) + Sync) {
        let Some(helpers) = &self.helpers else { return items.iter_mut().for_each(work) };
        let count = helpers.current_num_threads().min((items.len() / SOCKETS_A_THREAD).saturating_sub(1));
        let queue = Mutex::new(items.iter_mut());
        let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
        let take_part = || std::iter::from_fn(next).for_each(&work);
        helpers.in_place_scope(|scope| {
            (0..count).for_each(|_| scope.spawn(|_| take_part()));
            take_part();
        });
    }
}
