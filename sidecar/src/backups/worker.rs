//! The tasks that serve one target.

use std::sync::Arc;
use std::time::{Duration, Instant};

use perdure_api::contract::backups::TargetState;
use perdure_api::contract::control::Outcome;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::bases::{self, Request};
use super::post::{Place, Post};
use super::{drills, heartbeat, rivals, shipping, upkeep};

/// Dropping it stops the tasks. Each is safe to cut off at any point.
pub struct Worker {
    post: Arc<Post>,
    requests: mpsc::UnboundedSender<Request>,
    /// The tasks with last words hold the receivers, and drop them when they are done.
    finishing: watch::Sender<bool>,
    _tasks: JoinSet<()>,
}

impl Worker {
    pub fn spawn(post: Post) -> Self {
        let post = Arc::new(post);
        // The roster of runs bounds it.
        let (requests, queue) = mpsc::unbounded_channel();
        let (finishing, finish) = watch::channel(false);
        let mut tasks = JoinSet::new();
        tasks.spawn(heartbeat::run(post.clone(), post.backed_up.subscribe()));
        tasks.spawn(bases::run(post.clone(), queue));
        tasks.spawn(rivals::run(post.clone(), finish.clone()));
        tasks.spawn(shipping::run(post.clone(), finish));
        tasks.spawn(upkeep::run(post.clone()));
        // In a cluster, drills are the operator's Jobs: a second copy of the data would not fit in the pod.
        if post.source.site.pod.is_none() {
            tasks.spawn(drills::run(post.clone()));
        }
        Self { post, requests, finishing, _tasks: tasks }
    }

    pub fn name(&self) -> &str {
        self.post.name()
    }

    pub fn serves(&self, place: &Place) -> bool {
        self.post.place == *place
    }

    pub fn state(&self) -> TargetState {
        self.post.report()
    }

    /// Queues a backup of all that was acknowledged before `asked`.
    pub fn ask(&self, asked: Instant, keep_for: Option<Duration>) -> watch::Receiver<Outcome> {
        let (outcome, receiver) = watch::channel(Outcome::Running);
        // If the task is gone, the receiver shows it.
        let _ = self.requests.send(Request { asked, keep_for, outcome });
        receiver
    }

    /// Has the last of the log shipped. The future completes when that is done, or has failed.
    pub fn finish(&self) -> impl Future<Output = ()> + use<> {
        let finishing = self.finishing.clone();
        finishing.send_replace(true);
        async move { finishing.closed().await }
    }
}
