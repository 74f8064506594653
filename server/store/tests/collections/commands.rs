//! What comparing replies with another server cannot show: effects, events, waits, the passing of time, and limits.

use std::collections::BTreeSet;
use std::time::Duration;

use perdure_store::keyspace::Clock;

use crate::session::{START, Session};

fn small_collections() -> Session {
    Session::observed_after(&[
        "RPUSH l a b c",
        "HSET h f 1 g 2",
        "SADD s a",
        "ZADD z 0 a 0 b 0 c",
        "HPEXPIRE h 50 FIELDS 1 g",
    ])
}

#[test]
fn writes_log_a_repeatable_effect_and_announce_their_events() {
    let cases = [
        ("BLPOP none l 0", "lpop l", "lpop:l"),
        ("BLMPOP 0 2 none l RIGHT COUNT 9", "rpop l 3", "rpop:l del:l"),
        ("BRPOPLPUSH l m 0", "LMOVE l m RIGHT LEFT", "lpush:m rpop:l"),
        ("LPOP l 0", "", ""),
        ("SPOP s", "SREM s a", "spop:s del:s"),
        ("SPOP s 5", "DEL s", "spop:s del:s"),
        ("SADD s a", "", ""),
        ("SMOVE s t a", "SMOVE s t a", "srem:s del:s sadd:t"),
        ("SINTERSTORE l s none", "SINTERSTORE l s none", "del:l"),
        ("SINTERSTORE none s none", "", ""),
        ("BZPOPMAX z 0", "zpopmax z", "zpopmax:z"),
        ("ZMPOP 1 z MIN COUNT 2", "zpopmin z 2", "zpopmin:z"),
        ("ZADD z GT -1 a", "", ""),
        ("ZADD z INCR 1 a", "ZADD z INCR 1 a", "zincr:z"),
        ("ZREMRANGEBYLEX z (a +", "ZREMRANGEBYRANK z 1 2", "zremrangebylex:z"),
        ("ZRANGESTORE y z + - BYLEX REV LIMIT 0 2", "ZRANGESTORE y z 1 2", "zrangestore:y"),
        ("HINCRBYFLOAT h f 0.5", "HSET h f 1.5", "hincrbyfloat:h"),
        ("HINCRBYFLOAT h g 0.5", "HSETEX h PXAT 1000050 FIELDS 1 g 2.5", "hincrbyfloat:h"),
        ("HEXPIRE h 1 NX FIELDS 3 f g x", "HPEXPIREAT h 1001000 FIELDS 1 f", "hexpire:h"),
        ("HEXPIRE h 0 FIELDS 2 f g", "HDEL h f g", "hexpired:h del:h"),
        ("HGETEX h PERSIST FIELDS 2 f g", "HPERSIST h FIELDS 1 g", "hpersist:h"),
        ("HGETDEL h FIELDS 2 f x", "HDEL h f", "hdel:h"),
        ("HSETEX h FNX EX 1 FIELDS 1 x 1", "HSETEX h PXAT 1001000 FIELDS 1 x 1", "hset:h hexpire:h"),
        ("HSETEX h KEEPTTL FIELDS 1 f 2", "HSET h f 2", "hset:h"),
        ("HSETEX h KEEPTTL FIELDS 1 g 3", "HSETEX h KEEPTTL FIELDS 1 g 3", "hset:h"),
        ("HSETEX none EX 0 FIELDS 1 f 1", "", ""),
    ];
    for (line, effect, events) in cases {
        let mut session = small_collections();
        session.run(line);
        assert_eq!(session.logged(), effect, "{line}");
        assert_eq!(session.events(), events, "{line}");
    }
}

#[test]
fn the_log_repeats_random_pops_and_name_ranges_over_unequal_scores() {
    let mut session = Session::new();
    session.limits.zset_listpack_entries = 1000;
    session.fill("SADD s", 5000, |index| format!("m{index}"));
    session.fill("ZADD z", 500, |index| format!("{} m{index}", index * 37 % 11));
    for line in ["SPOP s", "SPOP s 2500", "ZRANGESTORE y z [m2 (m9 BYLEX", "ZREMRANGEBYLEX z [m1 [m4"] {
        session.run(line);
    }
    assert_eq!(session.run("SCARD s"), ":2499");
    assert_eq!(Session::replaying(&session.take_log()).digest(), session.digest());
}

#[test]
fn a_blocking_command_that_finds_nothing_asks_to_wait() {
    let mut session = small_collections();
    for (line, keys) in [("BLPOP a b 1.5", "ab"), ("BLMOVE a l LEFT LEFT 1.5", "a"), ("BZMPOP 1.5 2 a b MIN", "ab")] {
        assert_eq!(session.run(line), "*-1");
        let wait = session.wait.take().unwrap();
        assert_eq!((wait.keys.concat(), wait.timeout), (keys.into(), Some(Duration::from_millis(1500))));
    }
    assert_eq!(session.logged(), "");
}

#[test]
fn fields_expire_when_read_or_swept_and_the_log_says_so() {
    let mut session = Session::new();
    session.fill("HSET large", 5000, |index| format!("f{index} {index}"));
    session.fill("HPEXPIRE large 10 FIELDS 2000", 2000, |index| format!("f{index}"));
    session.fill("HPEXPIRE large 20 FIELDS 3000", 3000, |index| format!("f{}", index + 1500));
    session.run("HSETEX small PX 20 FIELDS 1 f 1");
    session.run("RENAME small renamed");
    session.clock = Clock::Live(START + 11);
    assert_eq!(session.run("HINCRBY large f7 1"), ":1");
    assert!(session.run("HKEYS large").starts_with("*3501 "));
    assert_eq!(session.run("HPTTL large FIELDS 4 f0 f7 f1500 f4999"), "*4 :-2 :-1 :9 :-1");
    while !session.keyspace.sweep_expired(START + 21, 100).is_lap_done {}
    assert_eq!(session.run("DBSIZE"), ":1");
    assert_eq!(session.run("HLEN large"), ":501");
    assert_eq!(Session::replaying(&session.take_log()).digest(), session.digest());
}

#[test]
fn a_huge_negative_count_is_refused() {
    let mut session = small_collections();
    for command in ["SRANDMEMBER s", "HRANDFIELD h", "ZRANDMEMBER z"] {
        assert!(session.run(&format!("{command} -4611686018427387904")).starts_with("-ERR value is out of range"));
        assert!(session.run(&format!("{command} 4611686018427387904")).starts_with('*'));
        assert!(session.run(&format!("{command} -1000")).starts_with("*1000 "));
    }
}

#[test]
fn a_positive_count_picks_distinct_members_and_in_time_all() {
    for (size, count) in [(40, 3), (40, 30), (600, 50), (600, 500)] {
        let mut session = Session::new();
        session.fill("SADD s", size, |index| format!("m{index}"));
        session.fill("HSET h", size, |index| format!("m{index} v"));
        session.fill("ZADD z", size, |index| format!("{index} m{index}"));
        for command in ["SRANDMEMBER s", "HRANDFIELD h", "ZRANDMEMBER z"] {
            let mut seen = BTreeSet::new();
            for _ in 0..20 * size / count {
                let reply = session.run(&format!("{command} {count}"));
                let picked: BTreeSet<String> = reply.split(' ').skip(1).map(String::from).collect();
                assert_eq!(picked.len(), count, "{command}");
                seen.extend(picked);
            }
            assert_eq!(seen.len(), size, "{command}");
        }
    }
}

#[test]
fn a_difference_with_many_small_sets_is_right() {
    let mut session = Session::new();
    session.fill("SADD all", 100, |index| index.to_string());
    let others = (2..100).map(|index| format!("k{index}")).collect::<Vec<_>>().join(" ");
    (2..100).for_each(|index| drop(session.run(&format!("SADD k{index} {index}"))));
    assert_eq!(session.run(&format!("SDIFF all {others}")), "*2 0 1");
    assert_eq!(session.run(&format!("ZDIFF 99 all {others} WITHSCORES")), "*4 0 1 1 1");
}

/// A hash of 20,000 fields that have all just expired.
fn after_mass_expiry() -> Session {
    let mut session = Session::new();
    session.fill("HSETEX h PX 10 FIELDS 20000", 20_000, |index| format!("f{index} 5"));
    session.clock = Clock::Live(START + 11);
    session
}

#[test]
fn fields_that_expire_together_go_in_steps_and_no_command_sees_them() {
    let mut session = after_mass_expiry();
    let cases = [
        ("HGET h #", "$-1"),
        ("HMGET h #", "*1 $-1"),
        ("HEXISTS h #", ":0"),
        ("HSTRLEN h #", ":0"),
        ("HDEL h #", ":0"),
        ("HSET h # 1", ":1"),
        ("HSETNX h # 1", ":1"),
        ("HINCRBY h # 1", ":1"),
        ("HINCRBYFLOAT h # 1", "1"),
        ("HSETEX h FXX FIELDS 1 # 1", ":0"),
        ("HGETEX h PERSIST FIELDS 1 #", "*1 $-1"),
        ("HGETDEL h FIELDS 1 #", "*1 $-1"),
        ("HEXPIRE h 9 FIELDS 1 #", "*1 :-2"),
        ("HPERSIST h FIELDS 1 #", "*1 :-2"),
        ("HTTL h FIELDS 1 #", "*1 :-2"),
    ];
    for (index, (line, reply)) in cases.iter().cycle().take(5 * cases.len()).enumerate() {
        assert_eq!(session.run(&line.replace('#', &format!("f{index}"))), *reply, "{line}");
    }
    assert!(session.run("HSCAN h 0 COUNT 100000 NOVALUES").starts_with("*2 0 *20 "));
    assert!(session.run("HLEN h")[1..].parse::<usize>().unwrap() > 17_000, "one step was taken, no more");
    let sweeps = std::iter::repeat_with(|| session.keyspace.sweep_expired(START + 11, 100));
    assert!(sweeps.take_while(|sweep| !sweep.is_lap_done).count() > 8);
    assert_eq!(session.run("HLEN h"), ":20");
    assert_eq!(Session::replaying(&session.take_log()).digest(), session.digest());
    for (line, reply) in [("HGETALL h", "*0"), ("HKEYS h", "*0"), ("HRANDFIELD h", "$-1")] {
        assert_eq!(after_mass_expiry().run(line), reply);
    }
}

#[test]
fn random_fields_are_those_that_live_and_leave_the_expired_ones_to_active_expiry() {
    let picked = |session: &mut Session, count: i32| {
        let mut names: Vec<_> =
            session.run(&format!("HRANDFIELD h {count}")).split(' ').skip(1).map(String::from).collect();
        names.sort();
        names
    };
    for alive in [3, 3000] {
        let mut session = after_mass_expiry();
        assert_eq!([session.run("HRANDFIELD h"), session.run("HRANDFIELD h -5")], ["$-1", "*0"]);
        session.fill("HSET h", alive, |index| format!("alive{index} 1"));
        session.run("HDEL h alive0 alive1");
        session.run("HSET h alive1 1");
        let mut all: Vec<_> = (1..alive).map(|index| format!("alive{index}")).collect();
        all.sort();
        assert_eq!(picked(&mut session, 5000), all);
        let (two, repeated) = (picked(&mut session, 2), picked(&mut session, -100));
        assert!(two[0] != two[1] && repeated.len() == 100 && repeated[0] != repeated[99]);
        assert!(two.iter().chain(&repeated).all(|name| all.contains(name)));
        assert!(session.run("HRANDFIELD h 1 WITHVALUES").ends_with(" 1"));
        assert!(session.run("HLEN h")[1..].parse::<usize>().unwrap() > 17_000, "one step was taken, no more");
    }
}

#[test]
fn expiry_and_snapshots_pass_over_empty_databases() {
    let mut session = Session::new();
    session.keyspace = perdure_store::keyspace::Keyspace::new(65_536);
    session.run("SET a 1 PX 10");
    session.run("SWAPDB 0 60000");
    session.keyspace.begin_snapshot();
    session.run("SWAPDB 60000 50000");
    session.keyspace.advance_snapshot(100, usize::MAX);
    assert!(!session.keyspace.is_snapshot_running() && session.keyspace.take_batch().len() == 1);
    let sweep = session.keyspace.sweep_expired(START + 11, 10);
    assert!(sweep.is_lap_done && sweep.expired == 1 && session.keyspace.key_count() == 0);
}

#[test]
fn a_list_changes_its_encoding_when_valkeys_does() {
    let mut session = Session::new();
    session.limits.list_listpack_size = 3;
    for (line, encoding) in
        [("RPUSH l a b c", "listpack"), ("LSET l 0 x", "quicklist"), ("LPOP l", "quicklist"), ("LPOP l", "listpack")]
    {
        session.run(line);
        assert_eq!(session.run("OBJECT ENCODING l"), encoding, "{line}");
    }
}
