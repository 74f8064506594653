//! What is SFTP's own: host keys, user keys, and a server that comes back.

use std::fs;

use perdure_archive::Target;
use perdure_archive::target::{Sftp, SftpSettings};
use perdure_harness::{SshKey, Sshd};

use crate::servers::{get, keys, put, refusal, sftp_settings};

#[tokio::test]
async fn only_a_pinned_host_key_is_accepted() {
    let server = Sshd::start();
    let with = |host_keys: &str| {
        Sftp::new(SftpSettings { host_keys: host_keys.to_owned(), ..sftp_settings(&server, &server.root()) })
    };
    let stranger = SshKey::generate(&["-t", "ed25519"]).public;
    let error = refusal(with(&stranger)).await;
    assert!(error.contains("is not a pinned one"), "{error}");
    let fingerprint = error.split([' ', ',']).find(|word| word.starts_with("SHA256:")).unwrap();

    let key = server.host_key("ed25519");
    for (host_keys, cause) in [
        ("", "a host key is required"),
        ("ssh-ed25519 AAAA", "line 1 of the host key"),
        (&format!("@revoked host {key}"), "line 1 of the host key"),
        ("SHA256:47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU", "is not a pinned one"),
    ] {
        let error = refusal(with(host_keys)).await;
        assert!(error.contains(cause), "{error}");
    }
    let scanned = format!("# a comment\n{stranger}[127.0.0.1]:22 {key}");
    for host_keys in [&server.host_key("ecdsa"), &scanned, fingerprint] {
        put(&with(host_keys).unwrap(), "a/b", "x").await;
    }
}

#[tokio::test]
async fn each_kind_of_user_key_logs_in_and_no_other_does() {
    let server = Sshd::start();
    let with =
        |key: &str| Sftp::new(SftpSettings { private_key: key.to_owned(), ..sftp_settings(&server, &server.root()) });
    for kind in [&["-t", "ed25519"][..], &["-t", "ecdsa"], &["-t", "rsa", "-b", "2048", "-m", "PEM"]] {
        let key = SshKey::generate(kind);
        let error = refusal(with(&key.private)).await;
        assert!(error.contains("does not accept the key"), "{error}");
        server.authorize(&key);
        put(&with(&key.private).unwrap(), "a/b", "x").await;
    }
    for key in [&SshKey::generate(&["-t", "ed25519", "-N", "hunter22", "-a", "1"]).private, "hunter22"] {
        let error = refusal(with(key)).await;
        assert!(error.contains("without a passphrase") && !error.contains("hunter22"), "{error}");
    }
}

#[tokio::test]
async fn a_target_logs_in_again_after_an_outage() {
    let mut server = Sshd::start();
    fs::create_dir(server.root().join("in-home")).unwrap();
    let target = Sftp::new(sftp_settings(&server, "in-home".as_ref())).unwrap();
    put(&target, "a/b", "x").await;
    assert!(server.root().join("in-home/a/b").is_file());
    server.kill();
    target.list("a").await.unwrap_err();
    server.restart();
    assert_eq!(get(&target, "a/b").await.unwrap(), b"x");
}

#[tokio::test]
async fn what_cannot_be_read_is_not_taken_for_nothing() {
    let server = Sshd::start();
    let root = server.root();
    let target = Sftp::new(sftp_settings(&server, &root)).unwrap();
    std::os::unix::fs::symlink(root.join("unmounted"), root.join("link")).unwrap();
    fs::write(root.join("file"), "").unwrap();
    for (folder, cause) in [("link/bases", "broken link"), ("file/bases", "not a directory")] {
        let error = target.list(folder).await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    let error = refusal(Sftp::new(sftp_settings(&server, &root.join("unmounted")))).await;
    assert!(error.contains("does not exist"), "{error}");

    fs::create_dir(root.join("unmounted")).unwrap();
    put(&target, "link/bases/x", "x").await;
    assert_eq!(keys(&target, "link").await, ["link/bases/x"]);
}

/// Azure's server has the first two, and AWS Transfer's policies without Curve25519 have some of the rest.
#[tokio::test]
async fn a_server_without_curve25519_is_reached() {
    for kex in [
        "ecdh-sha2-nistp256",
        "ecdh-sha2-nistp384",
        "ecdh-sha2-nistp521",
        "diffie-hellman-group14-sha256",
        "diffie-hellman-group16-sha512",
        "diffie-hellman-group-exchange-sha256",
    ] {
        let server = Sshd::start_asyncssh(kex);
        let target = Sftp::new(sftp_settings(&server, &server.root())).unwrap();
        assert!(keys(&target, "no/such/folder").await.is_empty(), "{kex}");
    }
}

#[tokio::test]
async fn a_user_who_cannot_delete_can_still_add() {
    let server = Sshd::start_asyncssh("ecdh-sha2-nistp256");
    let target = Sftp::new(sftp_settings(&server, &server.root())).unwrap();
    let both = ["locked/a", "open/a"].map(str::to_owned);
    for key in &both {
        put(&target, key, "x").await;
    }
    let spared = target.delete_all(&both).await.unwrap();
    assert!(spared.count == 1 && spared.cause.unwrap().to_string().contains("locked/a: the folder is locked"));
    assert_eq!((keys(&target, "locked").await.len(), keys(&target, "open").await.len()), (1, 0));
}
