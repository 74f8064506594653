//! The tasks that serve one target.

use std::sync::Arc;
use std::time::{Duration, Instant};

use perdure_api::contract::backups::TargetState;
use perdure_api::contract::control::Outcome;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::bases::{self, Request};
use super::context::{TargetContext, TargetKey};
use super::{drills, heartbeat, rivals, shipping, upkeep};

/// Dropping it stops the tasks. Each is safe to cut off at any point.
pub struct Worker {
    context: Arc<TargetContext>,
    requests: mpsc::UnboundedSender<Request>,
    /// The tasks with last words hold the receivers, and drop them when they are done.
    finishing: watch::Sender<bool>,
    _tasks: JoinSet<()>,
}

impl Worker {
    pub fn spawn(context: TargetContext) -> Self {
        let context = Arc::new(context);
        // The roster of runs bounds it.
        let (requests, queue) = mpsc::unbounded_channel();
        let (finishing, finish) = watch::channel(false);
        let mut tasks = JoinSet::new();
        tasks.spawn(heartbeat::run(context.clone(), context.backed_up.subscribe()));
        tasks.spawn(bases::run(context.clone(), queue));
        tasks.spawn(rivals::run(context.clone(), finish.clone()));
        tasks.spawn(shipping::run(context.clone(), finish));
        tasks.spawn(upkeep::run(context.clone()));
        // In a cluster, drills are the operator's Jobs: a second copy of the data would not fit in the pod.
        if context.source.site.pod.is_none() {
            tasks.spawn(drills::run(context.clone()));
        }
        Self { context, requests, finishing, _tasks: tasks }
    }

    pub fn name(&self) -> &str {
        self.context.name()
    }

    pub fn serves(&self, place: &TargetKey) -> bool {
        self.context.place == *place
    }

    pub fn state(&self) -> TargetState {
        self.context.report()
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
