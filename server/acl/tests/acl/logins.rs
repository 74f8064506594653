//! Passwords, and the life of a user's id.

use perdure_acl::{UserId, commands};
use perdure_harness::Reply;

use crate::fixture::{ask, call, check, new_acl, reply_of, set_user, words};

#[test]
fn only_an_enabled_user_with_one_of_its_passwords_logs_in() {
    let mut acl = new_acl();
    let user = set_user(&mut acl, "u", ">one >two");
    let refusal = acl.authenticate(b"nobody", b"one");
    assert!(refusal.is_err());
    let steps = [
        ("off", [false, false, false]),
        ("on", [true, true, false]),
        ("<two", [true, false, false]),
        ("!7692c3ad3540bb803c020b3aee66cd8887123234ea0c6e7143c0add73ff431ed", [false, false, false]),
        ("nopass", [true, true, true]),
        (">two", [false, true, false]),
        ("nopass resetpass", [false, false, false]),
    ];
    for (rules, expected) in steps {
        set_user(&mut acl, "u", rules);
        for (password, is_right) in ["one", "two", ""].into_iter().zip(expected) {
            let outcome = if is_right { Ok(user) } else { refusal.clone() };
            assert_eq!(acl.authenticate(b"u", password.as_bytes()), outcome, "{password:?} after {rules}");
        }
    }
}

#[test]
fn requirepass_is_the_default_users_only_password() {
    let mut acl = new_acl();
    assert!(acl.is_open() && !acl.default_user_has_password());
    set_user(&mut acl, "default", ">old -flushall");
    acl.require_password(b"new");
    assert!(!acl.is_open() && acl.default_user_has_password() && acl.authenticate(b"default", b"old").is_err());
    assert_eq!(acl.authenticate(b"default", b"new"), Ok(UserId::DEFAULT));
    assert!(check(&acl, UserId::DEFAULT, "flushall").is_err());
    acl.require_password(b"");
    assert!(acl.is_open());
    set_user(&mut acl, "default", "off");
    assert!(!acl.is_open());
}

#[test]
fn a_deleted_users_id_never_gains_permissions_again() {
    let mut acl = new_acl();
    let old = set_user(&mut acl, "u", "+@all ~* &*");
    assert_eq!(check(&acl, old, "get a"), Ok(()));
    ask(&mut acl, "acl deluser u");
    assert!(check(&acl, old, "get a").is_err());
    let new = set_user(&mut acl, "u", "+@all ~* &*");
    assert_eq!((acl.name(old), acl.name(new)), (None, Some(&b"u"[..])));
    assert!(check(&acl, old, "get a").is_err() && !acl.may_use_channel(old, b"a", false));
    assert!(check(&acl, new, "get a").is_ok() && acl.may_use_channel(new, b"a", false));
}

#[test]
fn no_error_repeats_a_password() {
    let cases: [&[&str]; 8] = [
        &["<hunter2"],
        &["#hunter2"],
        &["!hunter2"],
        &["(>hunter2)"],
        &["(>hunter2"],
        &["(~a", ">my hunter2", "+get)"],
        &["(~a \">hunter2\")"],
        &["on >hunter2 ~*"],
    ];
    for rules in cases {
        let args: Vec<_> = words("acl setuser u").into_iter().chain(rules.iter().map(|rule| rule.as_bytes())).collect();
        let reply = call(&mut new_acl(), &args, 0);
        assert!(reply.is_error() && !format!("{reply:?}").contains("hunter2"), "{reply:?}");
    }
    let error = new_acl().load_file("f", b"user a hunter2\nhunter2\nuser b <hunter2\nuser c (>hunter2\n").unwrap_err();
    assert!(!format!("{error} {error:?}").contains("hunter2"), "{error}");
}

#[test]
fn a_generated_password_has_a_digit_for_each_four_bits() {
    let fill = |bytes: &mut [u8]| {
        bytes.fill(0xa7);
        Ok(())
    };
    let generate = |line| reply_of(|reply| commands::genpass(&words(line), fill, reply));
    assert_eq!(generate("acl genpass"), Reply::bulk("a7".repeat(32)));
    assert_eq!(generate("acl genpass 9"), Reply::bulk("a7a"));
    assert_eq!(generate("acl genpass 4096").bytes().len(), 1024);
    for line in ["acl genpass 0", "acl genpass 4097", "acl genpass x", "acl genpass 1 2"] {
        assert!(generate(line).is_error(), "{line}");
    }
}
