//! What a refused client is told, and what the log keeps.

use perdure_acl::{Context, Log, Occasion, commands};
use perdure_harness::Reply;

use crate::fixture::{check, new_acl, reply_of, set_user, valkey, words};

fn occasion(now: i64, max_len: usize) -> Occasion {
    Occasion { context: Context::TopLevel, client_info: format!("at={now}"), now, max_len }
}

fn read_log(log: &mut Log, line: &str) -> Reply {
    reply_of(|reply| commands::log(log, &words(line), 100_000, reply))
}

/// Each entry's fields, with the values of those that differ from run to run left out.
fn steady_fields(log: Reply) -> Vec<(Reply, Option<Reply>)> {
    let varies = |name: &Reply| ["age", "client", "timestamp"].iter().any(|start| name.text().starts_with(start));
    let fields = log.into_items().into_iter().flat_map(Reply::into_pairs);
    fields.map(|(name, value)| (name.clone(), (!varies(&name)).then_some(value))).collect()
}

fn column(log: &mut Log, name: &str) -> Vec<Reply> {
    let fields = read_log(log, "acl log 1000").into_items().into_iter().flat_map(Reply::into_pairs);
    fields.filter(|(field, _)| field.text() == name).map(|(_, value)| value).collect()
}

#[test]
fn errors_log_entries_and_counts_are_valkeys() {
    let ((server, mut admin), mut acl, mut log) = (valkey(), new_acl(), Log::default());
    let rules = "on nopass +@all -del ~a ~w* &a db=0 (+sort ~b %R~*)";
    let (user, mut client) = (set_user(&mut acl, "u", rules), server.client());
    admin.run(&format!("acl setuser u {rules}"));
    client.run("auth u x");
    let lines = "del a,get b,mget a c,publish b m,psubscribe a*,select 1,flushall,get b,del b,sort_ro a by w*,\
                 sort_ro a limit 0 1 get #,sort_ro a by nosort,sort b by w* get #,sort a get # store w1,get a";
    for line in lines.split(',') {
        let (verdict, theirs) = (check(&acl, user, line), client.ask(line));
        let ours = verdict.inspect_err(|denial| log.record(denial, occasion(0, 128))).err();
        let ours = ours.map(|denial| Reply::Error(denial.error().text().into()));
        assert_eq!(ours, theirs.is_error().then_some(theirs), "{line}");
    }
    assert_eq!(Reply::Error(acl.authenticate(b"v", b"x").unwrap_err().text().into()), client.ask("Auth v x"));
    log.record_failed_login(b"Auth", b"v", occasion(0, 128));
    for line in ["acl log", "acl log 2", "acl log -1", "acl log 100"] {
        assert_eq!(steady_fields(read_log(&mut log, line)), steady_fields(admin.run(line)), "{line}");
    }
    for line in ["acl log x", "acl log 1 2", "acl log RESET", "acl log"] {
        assert_eq!(read_log(&mut log, line), admin.ask(line), "{line}");
    }
    for (field, count) in log.counts() {
        assert_eq!(count as i64, admin.info_number(field), "{field}");
    }
}

#[test]
fn scripts_and_transactions_are_refused_in_valkeys_words() {
    let ((server, mut admin), mut acl) = (valkey(), new_acl());
    let (all, few) = ("reset on nopass +@all ~* &*", "-del resetkeys resetchannels db=0");
    let user = set_user(&mut acl, "u", &format!("{all} {few}"));
    for line in ["del a", "get a", "publish a m", "select 1"] {
        let (denial, mut client) = (check(&acl, user, line).unwrap_err(), server.client());
        admin.run(&format!("acl setuser u {all}"));
        ["auth u x", "multi", line].iter().for_each(|line| drop(client.run(line)));
        admin.run(&format!("acl setuser u {few}"));
        assert_eq!(client.run("exec").into_items(), [Reply::Error(denial.exec_error().text().into())]);
        let from_script = client.ask(&format!("eval return(redis.pcall(unpack(ARGV))) 0 {line}"));
        assert_eq!(from_script, Reply::Error(denial.script_error().text().into()));
    }
}

#[test]
fn like_refusals_share_an_entry_for_a_minute() {
    let mut log = Log::default();
    for (user, now) in [("a", 0), ("b", 1), ("a", 30_000), ("b", 70_000)] {
        log.record_failed_login(b"AUTH", user.as_bytes(), occasion(now, 128));
    }
    log.record_failed_login(b"AUTH", b"b", Occasion { context: Context::Multi, ..occasion(70_001, 128) });
    assert_eq!(column(&mut log, "entry-id"), [3, 2, 0, 1].map(Reply::Integer));
    assert_eq!(column(&mut log, "count"), [1, 1, 2, 1].map(Reply::Integer));
    assert_eq!(column(&mut log, "timestamp-created")[2], Reply::Integer(0));
    assert_eq!(column(&mut log, "client-info")[2], Reply::bulk("at=30000"));
    assert_eq!(column(&mut log, "age-seconds")[2], Reply::Double("70".into()));
}

#[test]
fn the_log_is_bounded_and_the_counts_go_on() {
    let mut log = Log::default();
    (0..20).for_each(|byte| log.record_failed_login(b"AUTH", &[byte; 5000], occasion(0, 5)));
    assert_eq!(column(&mut log, "username"), [19, 18, 17, 16, 15].map(|byte| Reply::bulk([byte; 1024])));
    log.record_failed_login(b"AUTH", b"a", occasion(0, 0));
    assert_eq!(column(&mut log, "username"), []);
    assert_eq!(log.counts().next(), Some(("acl_access_denied_auth", 21)));
}

#[test]
fn a_subscription_stands_if_any_selector_grants_it() {
    let mut acl = new_acl();
    let user = set_user(&mut acl, "u", "&news:* (&orders)");
    let cases = [("news:1", false, true), ("news:*", true, true), ("news:1*", true, false), ("orders", false, true)];
    for (channel, is_pattern, stands) in cases {
        assert_eq!(acl.may_use_channel(user, channel.as_bytes(), is_pattern), stands, "{channel}");
    }
    set_user(&mut acl, "u", "clearselectors");
    assert!(!acl.may_use_channel(user, b"orders", false));
}
