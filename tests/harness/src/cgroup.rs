//! A real memory cgroup, as a container has.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{is_root, skip};

pub struct MemoryLimit {
    dir: PathBuf,
    is_first_version: bool,
}

impl MemoryLimit {
    /// None, and a skip, unless the caller is root.
    #[track_caller]
    pub fn new(bytes: usize) -> Option<MemoryLimit> {
        if !is_root() {
            skip("a memory cgroup needs root");
            return None;
        }
        let membership = fs::read_to_string("/proc/self/cgroup").expect("/proc is mounted");
        let own = membership.lines().find_map(|line| Some(line.split_once(":memory:/")?.1));
        // In version 2, a cgroup that has processes cannot limit its children.
        let parent = own.map_or("/sys/fs/cgroup".into(), |own| Path::new("/sys/fs/cgroup/memory").join(own));
        let made = tempfile::Builder::new().prefix("perdure-test-").tempdir_in(parent);
        let limit = MemoryLimit { dir: made.expect("a cgroup can be made").keep(), is_first_version: own.is_some() };
        let [memory, swap] = match limit.is_first_version {
            true => [("memory.limit_in_bytes", bytes), ("memory.swappiness", 0)],
            false => [("memory.max", bytes), ("memory.swap.max", 0)],
        };
        for (file, value) in
            [memory, swap].into_iter().filter(|(file, _)| file == &memory.0 || limit.dir.join(file).exists())
        {
            fs::write(limit.dir.join(file), value.to_string()).expect("the limit can be set");
        }
        Some(limit)
    }

    /// Runs the program inside, from its first instruction on.
    pub(crate) fn command(&self, program: &Path) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-ec", r#"echo $$ >"$0"; exec "$@""#]).arg(self.dir.join("cgroup.procs")).arg(program);
        shell
    }

    /// How many processes the kernel has killed for passing the limit.
    pub fn kills(&self) -> u64 {
        let file = if self.is_first_version { "memory.oom_control" } else { "memory.events" };
        let text = fs::read_to_string(self.dir.join(file)).expect("the cgroup has its counters");
        text.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok()).expect("it counts kills")
    }
}

impl Drop for MemoryLimit {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.dir);
    }
}
