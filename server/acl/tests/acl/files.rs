//! The ACL file, and the `user` lines of a config file.

use perdure_acl::{Acl, RuleError, UserId};
use perdure_formats::conf;
use perdure_harness::{Kind, Server};

use crate::fixture::{ask, check, new_acl, set_user};

/// Users with names and patterns that a file could misread.
fn awkward_users() -> Acl {
    let mut acl = new_acl();
    let rules: [&[u8]; 7] =
        [b"on", b">two words", b"~a)", b"~\"\xff", b"&#", b"(~f(x) \"~it's\" \"&\\\"\\\\\" +get|a))", b"(db=1)"];
    acl.set_user(b"#\"odd", &rules).expect("the rules are valid");
    set_user(&mut acl, "default", "-flushall");
    acl
}

#[test]
fn a_file_with_a_fault_changes_nothing_and_names_each_line() {
    let mut acl = awkward_users();
    let before = acl.render_file();
    let file = b"user a on\n\nuser b +what\nuser a\nusr c\nuser d (+get\nuser e ~* ~a\nuser\nuser f ~a\0~*";
    let message = acl.load_file("users.acl", file).unwrap_err().to_string();
    let faults = [
        "users.acl:3: Error in applying operation '+what': Unknown command",
        "users.acl:4: Duplicate user 'a' found",
        "users.acl:5: should start with user",
        "users.acl:6: Unmatched parenthesis",
        "users.acl:7: Adding a pattern after",
        "users.acl:8: should start with user",
        "users.acl:9: has a zero byte",
    ];
    assert!(faults.iter().all(|fault| message.contains(fault)) && !message.contains(":1:"), "{message}");
    assert_eq!(acl.render_file(), before);
    assert!(acl.load_file("users.acl", &b"x\n".repeat(10_000)).unwrap_err().to_string().len() < 2000);
}

#[test]
fn loading_keeps_the_ids_of_those_who_stay_and_the_required_password() {
    let mut acl = new_acl();
    acl.require_password(b"secret");
    set_user(&mut acl, "default", "-get");
    let (stays, goes) = (set_user(&mut acl, "stays", "+@all ~* &*"), set_user(&mut acl, "goes", "+@all ~* &*"));
    acl.load_file("users.acl", b"user stays +get ~a\nuser comes +@all ~* &*").unwrap();
    assert!(check(&acl, stays, "get a").is_ok() && check(&acl, stays, "get b").is_err());
    assert!(acl.name(goes).is_none() && check(&acl, goes, "get a").is_err());
    assert!(!acl.is_open() && check(&acl, UserId::DEFAULT, "get a").is_ok());
    assert_eq!(acl.authenticate(b"default", b"secret"), Ok(UserId::DEFAULT));
}

#[test]
fn a_file_from_any_editor_loads() {
    let text = "# Workers\n  user\tw  on >pässword ~jobs:* +@list \n\nuser default off\n";
    let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [text.into(), text.replace('\n', "\r\n"), text.replace('\n', "\r"), format!("\u{feff}{text}")];
    for file in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        let mut acl = new_acl();
        acl.load_file("users.acl", &file).unwrap();
        let user = acl.authenticate(b"w", "pässword".as_bytes()).unwrap();
        assert!(!acl.is_open() && check(&acl, user, "lpop jobs:1").is_ok());
    }
}

#[test]
fn awkward_users_come_back_from_both_kinds_of_file() {
    let mut acl = awkward_users();
    set_user(&mut acl, "star", "%R~* %W~* ~a");
    let mut config = Vec::new();
    acl.config_lines().iter().for_each(|words| conf::write_directive(&mut config, "user", words));
    let (mut from_file, mut from_config, directives) = (new_acl(), new_acl(), conf::parse(&config).unwrap());
    from_file.load_file("users.acl", &acl.render_file()).unwrap();
    from_config.load_config("redis.conf", directives.iter().map(|line| (line.line, &line.args[..]))).unwrap();
    assert_eq!(from_file.render_file(), acl.render_file());
    assert_eq!(from_config.render_file(), acl.render_file());
}

#[test]
fn valkey_reads_our_file_as_the_same_users() {
    let (mut acl, server) = (awkward_users(), Server::new(Kind::Valkey));
    let path = server.scratch().join("users.acl");
    std::fs::write(&path, acl.render_file()).unwrap();
    let server = server.with("aclfile", path.to_str().unwrap()).started();
    let mut valkey = server.client();
    valkey.run("HELLO 3");
    for line in ["acl getuser #\"odd", "acl getuser default", "acl dryrun #\"odd get a)"] {
        assert_eq!(ask(&mut acl, line), valkey.run(line));
    }
}

#[test]
fn what_a_file_could_not_hold_is_refused() {
    let mut acl = new_acl();
    assert_eq!(acl.set_user(b"", &[]), Err(RuleError::EmptyName));
    for rule in ["+get|a\nuser b on", "+cluster|a +@all", "(\"~a\\nb\")", "&a\rb"] {
        assert!(acl.set_user(b"u", &[rule.as_bytes()]).is_err(), "{rule}");
    }
}

#[test]
fn the_default_user_needs_no_config_line_while_requirepass_says_it_all() {
    let mut acl = new_acl();
    acl.require_password(b"secret");
    assert!(acl.config_lines().is_empty());
    set_user(&mut acl, "default", ">another");
    assert_eq!(acl.config_lines().len(), 1);
}
