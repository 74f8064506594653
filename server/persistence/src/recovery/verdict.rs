//! The verdict of a start, for `perdure check`: the same load, which then changes no file and serves nothing.

use std::path::PathBuf;
use std::sync::Arc;

use perdure_scripting::{STACK_BYTES, Scripting};

use super::find::{LogFile, LogFiles};
use super::newest::Found;
use super::order::Order;
use super::{Loader, MemoryBound, RecoveryError, Request, Result, compile_library};
use crate::disk::{Disk, Doing, RealDisk};
use crate::layout::Layout;
use crate::manifest::ManifestStore;

/// The files do not say how many databases their server had, so one that needs more than the default gets up to this.
const MAX_DATABASES: usize = 1 << 16;

pub enum Subject {
    Snapshot(PathBuf),
    /// One file of commands, by itself.
    File(PathBuf),
    /// What a start with `appendonly yes` loads.
    Directory(Layout),
}

/// How files have loaded.
#[derive(Clone, Copy, Debug, Default)]
pub struct Acceptance {
    pub has_torn_tail: bool,
    pub needs_more_databases: bool,
    /// The data did not fit, so no command met the data that it was logged on, and no key met another.
    pub is_partial: bool,
}

/// Loads the files as a server would with this request.
pub fn verdict(subject: &Subject, mut request: Request) -> Result<Acceptance> {
    let mut acceptance = Acceptance::default();
    loop {
        match on_large_stack(|| load(subject, &request)) {
            Ok(has_torn_tail) => return Ok(Acceptance { has_torn_tail, ..acceptance }),
            Err(RecoveryError::NoRoom) => (request.room, acceptance.is_partial) = (MemoryBound::None, true),
            Err(RecoveryError::Database { .. }) if request.databases < MAX_DATABASES => {
                (request.databases, acceptance.needs_more_databases) = (request.databases * 16, true);
            }
            Err(error) => return Err(error),
        }
    }
}

fn on_large_stack<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work);
        thread.expect("a thread can be started").join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Returns whether there is a torn tail.
fn load(subject: &Subject, request: &Request) -> Result<bool> {
    let mut loader = Loader::new(&RealDisk, request);
    let (is_torn, rival) = match subject {
        Subject::Snapshot(path) => loader.read_rdb_file(path).map(|()| (false, None))?,
        Subject::File(path) => {
            let len = RealDisk.size(path).doing("look for", path)?.unwrap_or(0);
            let parts = vec![LogFile { path: path.clone(), len, is_base: true }];
            (loader.read_log(&LogFiles { parts, is_legacy: true, is_superseded: false })?.is_torn, None)
        }
        Subject::Directory(layout) => {
            match loader.read_newest(&ManifestStore::new(Arc::new(RealDisk), layout.clone()))? {
                // A start with the log off would take the snapshot.
                Found::Log(_, end, order) => (end.is_torn, (order == Some(Order::Later)).then_some(&layout.rdb)),
                Found::Snapshot(_) => (false, None),
            }
        }
    };
    let mut functions = Scripting::new(|_, _| {}).functions;
    for source in loader.keyspace.libraries() {
        compile_library(&mut functions, source).map_err(RecoveryError::Library)?;
    }
    drop(loader);
    rival.map(|path| load(&Subject::Snapshot(path.clone()), request)).transpose()?;
    Ok(is_torn)
}
