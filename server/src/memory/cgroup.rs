//! The memory limit of the container, or the service, that the server runs in.

use std::fs;
use std::path::{Path, PathBuf};

const MOUNT: &str = "/sys/fs/cgroup";
/// Version 1 has no word for "none", and shows the most pages that it can count instead.
const NO_LIMIT: u64 = 1 << 62;
/// In `memory.stat` of either version: what the kernel cannot take back.
const HELD: [&str; 5] = ["anon", "shmem", "sock", "total_rss", "total_shmem"];

/// The one with the lowest limit, of the process's cgroup and those above it.
pub struct Cgroup {
    pub limit: u64,
    dir: PathBuf,
}

impl Cgroup {
    /// A pod can be resized while it runs, so the answer can change.
    pub fn find() -> Option<Self> {
        Self::find_in(Path::new(MOUNT), &fs::read_to_string("/proc/self/cgroup").unwrap_or_default())
    }

    /// A container's runtime mounts the container's own cgroup, whatever path `membership` gives.
    fn find_in(mount: &Path, membership: &str) -> Option<Self> {
        let versions = [("", "memory.max"), ("memory", "memory.limit_in_bytes")];
        let limited = versions.into_iter().flat_map(|(controller, file)| {
            let mut lines = membership.lines().filter_map(|line| line.split_once(':')?.1.split_once(":/"));
            let own = Path::new(lines.find(|(name, _)| *name == controller).map_or("", |(_, path)| path));
            own.ancestors().filter_map(move |path| {
                let dir = mount.join(controller).join(path);
                Some(Self { limit: fs::read_to_string(dir.join(file)).ok()?.trim().parse().ok()?, dir })
            })
        });
        limited.filter(|cgroup| cgroup.limit < NO_LIMIT).min_by_key(|cgroup| cgroup.limit)
    }

    /// What its processes and their sockets hold.
    pub fn held(&self) -> u64 {
        let text = fs::read_to_string(self.dir.join("memory.stat")).unwrap_or_default();
        let is_first_version = text.contains("total_rss");
        let fields = text.lines().filter_map(|line| line.split_once(' '));
        let held = fields.filter(|(name, _)| HELD.contains(name) && name.starts_with("total_") == is_first_version);
        held.filter_map(|(_, bytes)| bytes.parse::<u64>().ok()).sum()
    }
}

pub fn memory_left() -> Option<u64> {
    Cgroup::find().map(|cgroup| cgroup.limit.saturating_sub(cgroup.held()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(membership: &str, files: &[(&str, &str)]) -> Option<(u64, u64)> {
        let mount = tempfile::tempdir().unwrap();
        for (name, text) in files {
            fs::create_dir_all(mount.path().join(name).parent().unwrap()).unwrap();
            fs::write(mount.path().join(name), text).unwrap();
        }
        Cgroup::find_in(mount.path(), membership).map(|cgroup| (cgroup.limit, cgroup.held()))
    }

    #[test]
    fn both_versions_give_their_limit_or_none() {
        for (file, text, limit) in [
            ("memory.max", "268435456\n", Some(256 << 20)),
            ("memory.max", "max\n", None),
            ("memory/memory.limit_in_bytes", "268435456\n", Some(256 << 20)),
            ("memory/memory.limit_in_bytes", "9223372036854771712\n", None),
            ("memory/memory.limit_in_bytes", "9223372036854710272\n", None),
            ("cpu.max", "100000\n", None),
        ] {
            let found = find("4:memory:/not/mounted\n0::/\n", &[(file, text)]);
            assert_eq!(found.map(|(limit, _)| limit), limit, "{file} {text}");
        }
    }

    #[test]
    fn the_lowest_limit_above_the_process_counts_with_what_is_held_there() {
        let second = [
            ("a/memory.max", "100\n"),
            ("a/memory.stat", "anon 1\nfile 50\nsock 2\nshmem 4\nanon_thp 1\n"),
            ("a/b/memory.max", "200\n"),
            ("other/memory.max", "5\n"),
        ];
        assert_eq!(find("0::/a/b\n", &second), Some((100, 7)));
        let stat = "rss 1\nshmem 2\ntotal_cache 50\ntotal_rss 10\ntotal_rss_huge 10\ntotal_shmem 20\n";
        let first = [("memory/a/memory.limit_in_bytes", "100\n"), ("memory/a/memory.stat", stat)];
        assert_eq!(find("5:cpu:/b\n4:memory:/a\n0::/\n", &first), Some((100, 30)));
    }
}
