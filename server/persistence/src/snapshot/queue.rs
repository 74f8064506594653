//! The tasks that wait for the one snapshot mechanism, and the results that wait to be fetched.

use std::collections::VecDeque;

use perdure_store::UnixMs;

use crate::position::LogPosition;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Purpose {
    Save,
    Rewrite,
    /// To a file of this name in the data directory.
    Export(String),
    /// The same, for data that is about to be replaced, so the file is synced.
    SetAside(String),
    /// For replicas.
    Sync,
}

impl Purpose {
    pub(super) fn title(&self) -> &'static str {
        match self {
            Self::Save => "Background saving",
            Self::Rewrite => "Background AOF rewrite",
            Self::Export(_) => "Snapshot export",
            Self::SetAside(_) => "Setting the data aside",
            Self::Sync => "Snapshot for replicas",
        }
    }
}

/// Names a task, for whoever waits for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ticket(u64);

/// A snapshot that is whole.
#[derive(Clone)]
pub struct Written {
    pub position: LogPosition,
    pub time_ms: UnixMs,
    pub keys: usize,
    pub bytes: u64,
}

pub struct Done {
    pub ticket: Ticket,
    pub result: Result<Written, String>,
}

pub(super) struct Task {
    pub purpose: Purpose,
    ticket: Ticket,
    /// Only a caller who is told the result waits for it, so a failure need not stop writes.
    pub is_attended: bool,
}

#[derive(Default)]
pub(super) struct TaskQueue {
    waiting: VecDeque<Task>,
    last_ticket: Ticket,
    done: Vec<Done>,
}

impl TaskQueue {
    /// All who ask for the same while it waits share one task.
    pub fn push(&mut self, purpose: Purpose, is_attended: bool) -> Ticket {
        if let Some(task) = self.waiting.iter_mut().find(|task| task.purpose == purpose) {
            task.is_attended &= is_attended;
            return task.ticket;
        }
        self.last_ticket.0 += 1;
        self.waiting.push_back(Task { purpose, ticket: self.last_ticket, is_attended });
        self.last_ticket
    }

    pub fn push_again(&mut self, task: Task) {
        self.waiting.push_back(task);
    }

    pub fn first(&self) -> Option<&Task> {
        self.waiting.front()
    }

    pub fn contains(&self, purpose: &Purpose) -> bool {
        self.waiting.iter().any(|task| task.purpose == *purpose)
    }

    pub fn take_first(&mut self, is_meant: impl Fn(&Purpose) -> bool) -> Option<Task> {
        let index = self.waiting.iter().position(|task| is_meant(&task.purpose))?;
        self.waiting.remove(index)
    }

    pub fn finish(&mut self, task: Task, result: Result<Written, String>) {
        self.done.push(Done { ticket: task.ticket, result });
    }

    pub fn has_done(&self) -> bool {
        !self.done.is_empty()
    }

    pub fn take_done(&mut self) -> Vec<Done> {
        std::mem::take(&mut self.done)
    }
}
