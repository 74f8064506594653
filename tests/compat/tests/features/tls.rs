//! TLS, as redis-cli sees it, with certificates made by openssl.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, Output};

use perdure_harness::{
    Client, Kind, Port, Process, Random, Reply, Server, make_authority, make_certificate, tool, wait_until,
};

use crate::dialogue::{next_reply, server};
use crate::io_threads::{has_cores, threaded};

/// A server that has the certificate `old-server`, and trusts the authority `old`. There is also an authority `new`.
struct Setup {
    server: Server,
    port: Port,
}

impl Setup {
    fn new() -> Setup {
        let mut setup = Setup { server: server(Kind::Perdure, &[]), port: Port::reserve() };
        for authority in ["old", "new"] {
            make_authority(setup.server.scratch(), authority);
            for side in ["server", "client"] {
                make_certificate(setup.server.scratch(), &format!("{authority}-{side}"), authority, "IP:127.0.0.1");
            }
        }
        setup.server.set("tls-port", &setup.port.to_string());
        for (option, file) in [("cert", "old-server.crt"), ("key", "old-server.key"), ("ca-cert", "old.crt")] {
            let path = setup.path(file);
            setup.server.set(&format!("tls-{option}-file"), &path.to_string_lossy());
        }
        setup
    }

    fn started() -> Setup {
        let mut setup = Setup::new();
        setup.server.start();
        setup
    }

    fn path(&self, file: &str) -> PathBuf {
        self.server.scratch().join(file)
    }

    /// A redis-cli that trusts one authority, and may show a certificate from one.
    fn cli(&self, trusted: &str, issuer: Option<&str>) -> Command {
        let mut cli = Command::new(tool("redis-cli"));
        cli.current_dir(self.server.scratch()).args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "--tls"]);
        cli.args(["--cacert", &format!("{trusted}.crt")]);
        if let Some(issuer) = issuer {
            cli.args(["--cert", &format!("{issuer}-client.crt"), "--key", &format!("{issuer}-client.key")]);
        }
        cli
    }

    fn serves(&self, trusted: &str, issuer: Option<&str>) -> bool {
        self.cli(trusted, issuer).arg("PING").output().expect("redis-cli runs").stdout == b"PONG\n"
    }

    fn use_files(&self, certificate: &str, key: &str) -> Reply {
        let [certificate, key] = [certificate, key].map(|file| self.path(file).to_string_lossy().into_owned());
        self.server.client().call(&["CONFIG", "SET", "tls-cert-file", &certificate, "tls-key-file", &key])
    }
}

#[test]
fn clients_need_a_certificate_from_the_authority_unless_told_otherwise() {
    let setup = Setup::started();
    let served = || [Some("old"), None, Some("new")].map(|issuer| setup.serves("old", issuer));
    assert_eq!(served(), [true, false, false]);
    setup.server.client().set_config("tls-auth-clients", "optional");
    assert_eq!(served(), [true, true, false]);
    setup.server.client().set_config("tls-auth-clients", "no");
    assert_eq!(served(), [true, true, true]);
}

#[test]
fn a_client_that_is_silent_or_speaks_plain_text_is_not_served_and_holds_up_nobody() {
    let setup = Setup::started();
    let [_silent, mut plain] = [(); 2].map(|()| Client::local(setup.port.number()).unwrap());
    plain.send(b"SET plain text\r\n");
    assert_eq!(next_reply(&mut plain), None);
    assert!(setup.serves("old", Some("old")));
    assert_eq!(setup.server.client().run("DBSIZE"), Reply::Integer(0));
}

#[test]
fn a_large_value_goes_in_and_out_whole() {
    let setup = Setup::started();
    let value = Random::from_env().bytes(12 << 20);
    fs::write(setup.path("value"), &value).unwrap();
    let input = File::open(setup.path("value")).unwrap();
    let set = setup.cli("old", Some("old")).args(["-x", "SET", "large"]).stdin(input).output().unwrap();
    assert_eq!(set.stdout, b"OK\n");
    let Output { stdout, .. } = setup.cli("old", Some("old")).args(["GET", "large"]).output().unwrap();
    assert!(stdout.strip_suffix(b"\n") == Some(&value));
}

#[test]
fn config_set_changes_the_certificate_for_new_connections_and_keeps_the_open_ones() {
    let setup = Setup::started();
    let mut waiting = Process::spawn(setup.cli("old", Some("old")).args(["BLPOP", "list", "0"]));
    wait_until("the client is blocked", || setup.server.client().info_number("blocked_clients") == 1);
    for (certificate, key) in [("absent", "new-server.key"), ("new-server.crt", "old-server.key")] {
        assert!(setup.use_files(certificate, key).is_error());
        assert!(setup.serves("old", Some("old")));
    }
    assert_eq!(setup.use_files("new-server.crt", "new-server.key"), Reply::ok());
    assert!(setup.serves("new", Some("old")) && !setup.serves("old", Some("old")));
    setup.server.client().set_config("tls-ca-cert-file", setup.path("new.crt").to_str().unwrap());
    assert!(setup.serves("new", Some("new")) && !setup.serves("new", Some("old")));
    setup.server.client().run("RPUSH list served");
    assert!(waiting.wait_for_exit().success() && waiting.log().contains("served"));
}

#[test]
fn changed_files_are_picked_up_once_they_belong_together() {
    let setup = Setup::started();
    setup.server.client().set_config("tls-auto-reload-interval", "1");
    let logged = setup.server.log().len();
    fs::rename(setup.path("new-server.crt"), setup.path("old-server.crt")).unwrap();
    wait_until("the mismatch is logged", || setup.server.log()[logged..].contains("tls-key-file"));
    assert!(setup.serves("old", Some("old")));
    fs::rename(setup.path("new-server.key"), setup.path("old-server.key")).unwrap();
    wait_until("the new certificate is in use", || setup.serves("new", Some("old")));
}

#[test]
fn a_missing_key_is_refused_by_name() {
    let mut setup = Setup::new();
    fs::remove_file(setup.path("old-server.key")).unwrap();
    assert!(setup.server.refusal().log.contains("old-server.key"));
}

#[test]
fn io_threads_serve_many_sessions_at_once() {
    if !has_cores() {
        return;
    }
    let setup = Setup::started();
    let mut client = setup.server.client();
    client.set_config("io-threads", "2");
    let mut load = Command::new(tool("redis-benchmark"));
    load.current_dir(setup.server.scratch()).args(["-h", "127.0.0.1", "-p", &setup.port.to_string()]);
    load.args("--tls --cacert old.crt --cert old-client.crt --key old-client.key -q -c 40 -n 8000".split(' '));
    assert!(load.args(["APPEND", "text", &"x".repeat(1000)]).output().unwrap().status.success());
    assert_eq!(client.run("STRLEN text"), Reply::Integer(8_000_000));
    assert!(threaded(&mut client).into_iter().all(|count| count > 0));
}
