//! The memory limit of the container that the server runs in.

use std::fs;
use std::path::Path;

/// A container's runtime mounts the container's own cgroup here. On a machine it is the root, which has no limit.
const MOUNT: &str = "/sys/fs/cgroup";
/// Version 1 has no word for "none", and shows the most pages that it can count instead.
const NO_LIMIT: u64 = 1 << 62;

/// It is read anew each time, since a pod can be resized while it runs.
pub fn memory_limit() -> Option<u64> {
    limit_in(Path::new(MOUNT))
}

/// The limit, less what the container's processes hold that the kernel cannot take back.
pub fn memory_left() -> Option<u64> {
    let held = [("memory.stat", "anon "), ("memory/memory.stat", "total_rss ")].iter().find_map(|(file, label)| {
        let text = fs::read_to_string(Path::new(MOUNT).join(file)).ok()?;
        text.lines().find_map(|line| line.strip_prefix(label)?.parse().ok())
    });
    Some(memory_limit()?.saturating_sub(held.unwrap_or(0)))
}

fn limit_in(mount: &Path) -> Option<u64> {
    let files = ["memory.max", "memory/memory.limit_in_bytes"];
    let text = files.iter().find_map(|file| fs::read_to_string(mount.join(file)).ok())?;
    text.trim().parse().ok().filter(|bytes| *bytes < NO_LIMIT)
}

#[cfg(test)]
mod tests {
    use super::*;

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
            let mount = tempfile::tempdir().unwrap();
            fs::create_dir(mount.path().join("memory")).unwrap();
            fs::write(mount.path().join(file), text).unwrap();
            assert_eq!(limit_in(mount.path()), limit, "{file} {text}");
        }
    }
}
