//! A real SSH server that offers only SFTP, OpenSSH or AsyncSSH, with the rights of whoever runs the tests.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{getegid, geteuid};
use tempfile::TempDir;

use crate::peer::{output_of, serve};
use crate::programs::installed;
use crate::{Port, Process, is_root, tool};

const USER: &str = "perdure";

/// On loopback, with an Ed25519 and an ECDSA host key. Dropping it kills it and removes its files.
pub struct Sshd {
    process: Process,
    port: Port,
    dir: TempDir,
    /// The one key exchange that AsyncSSH offers. `None` means OpenSSH.
    kex: Option<&'static str>,
}

/// A private key and its public line, as `ssh-keygen` writes them.
pub struct SshKey {
    pub private: String,
    pub public: String,
}

impl SshKey {
    /// `arguments` are those of `ssh-keygen`, such as `["-t", "rsa"]`.
    pub fn generate(arguments: &[&str]) -> SshKey {
        let dir = TempDir::with_prefix("perdure-key-").expect("a temporary directory can be made");
        let path = dir.path().join("key");
        generate(&path, arguments);
        SshKey { private: read(&path), public: read(&path.with_extension("pub")) }
    }
}

impl Sshd {
    /// OpenSSH.
    pub fn start() -> Sshd {
        Sshd::launch(None)
    }

    /// AsyncSSH, with one key exchange. `asyncssh_server.py` says in what else it is like the clouds' servers.
    pub fn start_asyncssh(kex: &'static str) -> Sshd {
        Sshd::launch(Some(kex))
    }

    fn launch(kex: Option<&'static str>) -> Sshd {
        let dir = TempDir::with_prefix("perdure-sshd-").expect("a temporary directory can be made");
        for (name, kind) in [("ed25519", "ed25519"), ("ecdsa", "ecdsa"), ("user", "ed25519")] {
            generate(&dir.path().join(name), &["-t", kind]);
        }
        fs::create_dir(dir.path().join("files")).expect("a directory can be made");
        let port = Port::reserve();
        let at = dir.path().display();
        let config = format!(
            "ListenAddress 127.0.0.1:{port}\nHostKey \"{at}/ed25519\"\nHostKey \"{at}/ecdsa\"\n\
             AuthorizedKeysFile \"{at}/user.pub\"\nAuthenticationMethods publickey\nStrictModes no\nPidFile none\n\
             DisableForwarding yes\nSubsystem sftp internal-sftp\nForceCommand internal-sftp\n"
        );
        fs::write(dir.path().join("sshd_config"), config).expect("the config can be written");
        let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
        let users = format!("{USER}:*:{uid}:{gid}::{at}/files:/bin/sh\nsshd:*:65534:65534::/run/sshd:/bin/false\n");
        fs::write(dir.path().join("passwd"), users).expect("the users can be written");
        fs::write(dir.path().join("group"), format!("{USER}:*:{gid}:\n")).expect("the groups can be written");
        Sshd { process: spawn(&dir, &port, kex), port, dir, kex }
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port.number()).into()
    }

    pub fn user(&self) -> String {
        USER.to_owned()
    }

    /// The user's home, which is empty at first.
    pub fn root(&self) -> PathBuf {
        self.dir.path().join("files")
    }

    pub fn private_key(&self) -> String {
        read(&self.dir.path().join("user"))
    }

    /// The public line of the host key of this kind: `ed25519` or `ecdsa`.
    pub fn host_key(&self, kind: &str) -> String {
        read(&self.dir.path().join(format!("{kind}.pub")))
    }

    /// Lets a further key log in.
    pub fn authorize(&self, key: &SshKey) {
        let path = self.dir.path().join("user.pub");
        fs::write(&path, read(&path) + &key.public).expect("the authorized keys can be written");
    }

    /// Begins an outage, which also ends the open connections.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Serves the same files again, at the same address.
    pub fn restart(&mut self) {
        self.kill();
        self.process = spawn(&self.dir, &self.port, self.kex);
    }
}

fn spawn(dir: &TempDir, port: &Port, kex: Option<&str>) -> Process {
    if let Some(kex) = kex {
        let mut command = Command::new(tool("asyncssh-python"));
        command.args(["-c", include_str!("../asyncssh_server.py"), &port.to_string()]).arg(dir.path()).arg(kex);
        return serve(&mut command, (Ipv4Addr::LOCALHOST, port.number()).into());
    }
    if is_root() {
        // Run by root, sshd wants this empty directory, which its service makes at boot.
        fs::create_dir_all("/run/sshd").expect("sshd's directory can be made");
    }
    let mut command = Command::new(tool("sshd"));
    // It has its own list of users, so the machine needs none for it.
    command.env("LD_PRELOAD", installed("share/libnss_wrapper.so"));
    command.env("NSS_WRAPPER_PASSWD", dir.path().join("passwd")).env("NSS_WRAPPER_GROUP", dir.path().join("group"));
    command.args(["-D", "-e", "-f"]).arg(dir.path().join("sshd_config"));
    serve(&mut command, (Ipv4Addr::LOCALHOST, port.number()).into())
}

fn generate(path: &Path, arguments: &[&str]) {
    output_of(
        Command::new(tool("ssh-keygen")).args(["-q", "-N", "", "-C", "test", "-f"]).arg(path).args(arguments),
        b"",
    );
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).expect("a key is readable")
}
