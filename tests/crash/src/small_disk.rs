//! A real filesystem of a few megabytes, which a test fills and frees.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::Command;

use perdure_harness::{is_root, skip};
use tempfile::TempDir;

/// A tmpfs, unmounted when this is dropped.
pub struct SmallDisk {
    mount_point: TempDir,
}

impl SmallDisk {
    /// `None`, after a loud skip, where this process may not mount.
    pub fn mount() -> Option<SmallDisk> {
        if !is_root() {
            skip("mounting a small filesystem needs root");
            return None;
        }
        let mount_point = TempDir::with_prefix("perdure-disk-").expect("a temporary directory can be made");
        let mut mount = Command::new("mount");
        mount.args(["-t", "tmpfs", "-o", "size=8m", "tmpfs"]).arg(mount_point.path());
        let output = mount.output().expect("mount runs");
        if !output.status.success() {
            skip(&format!("this root cannot mount a tmpfs: {}", String::from_utf8_lossy(&output.stderr).trim()));
            return None;
        }
        let disk = SmallDisk { mount_point };
        fs::create_dir(disk.data_dir()).expect("the data directory can be made");
        Some(disk)
    }

    pub fn data_dir(&self) -> PathBuf {
        self.mount_point.path().join("data")
    }

    /// Takes all the room but `bytes`.
    pub fn fill_leaving(&self, bytes: u64) {
        let mut ballast = File::create(self.ballast()).expect("the ballast can be created");
        let error = io::copy(&mut io::repeat(1), &mut ballast).expect_err("the filesystem has an end");
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        let length = ballast.metadata().expect("the ballast has a length").len();
        ballast.set_len(length - bytes).expect("the ballast can be cut");
    }

    pub fn make_room(&self) {
        fs::remove_file(self.ballast()).expect("the ballast can be removed");
    }

    fn ballast(&self) -> PathBuf {
        self.mount_point.path().join("ballast")
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let unmounted = Command::new("umount").arg("--lazy").arg(self.mount_point.path()).status();
        if !unmounted.is_ok_and(|status| status.success()) {
            eprintln!("could not unmount {}", self.mount_point.path().display());
        }
    }
}
