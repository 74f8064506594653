//! The same random rules go to us and to Valkey, and must give the same texts and verdicts.

use perdure_acl::Acl;
use perdure_harness::{Client, Random, Reply};
use perdure_store::command::Categories;

use crate::fixture::{DATABASES, ask, call, new_acl, rows, valkey, words};
use crate::table::random_call;

const USER_RULES: &str = "on OFF nopass resetpass >one >two > clearselectors sanitize-payload skip-sanitize-payload \
                          #7692c3ad3540bb803c020b3aee66cd8887123234ea0c6e7143c0add73ff431ed";
const SCOPE_RULES: &str = "~a* ~b ~?1 ~[ab] ~ %R~a* %W~a* %w~b* %r~b* %R~* %RW~c %WR~A %R resetkeys &a* &b &?1 &c \
                           resetchannels alldbs ALLDBS db=0 db=1,0 db=2,1 DB=0,1,2 db=0,7,0 resetdbs";
const COMMAND_RULES: &str = "+@all +@ALL allcommands nocommands -@all +@read +@write +@slow +@fast +select|1 +SELECT|0 \
                             +get|a +get|A1 -get +get -select +object -object +xinfo -xgroup +xgroup|create \
                             -object|freq -xinfo|stream +sort +copy +move +swapdb +flushall -cluster +module|list";
const BAD_RULES: &str = "what % %X~a %RR~a + +@ +@what +what -get|a +get| +get|a|b +object|what +object|freq|a db= db=1, \
                         db=x db=-1 db=4294967296 ) (on) (reset) (what)";

/// Mostly those that permissions treat specially.
const FAVOURITES: &str = "get set select copy move swapdb flushall sort bitfield publish spublish subscribe ssubscribe \
                          psubscribe eval eval_ro mget xgroup|create object|freq";

fn pick_word(list: &str, random: &mut Random) -> String {
    random.pick(&Vec::from_iter(list.split(' '))).into()
}

fn selector_rule(names: &[&str], random: &mut Random) -> String {
    let sign = random.pick(&["+", "+", "-"]);
    match random.below(12) {
        0..5 => pick_word(SCOPE_RULES, random),
        5 => pick_word("~* allkeys &* allchannels +@all +@all", random),
        6..9 => pick_word(COMMAND_RULES, random),
        9 => format!("{sign}{}", random.pick(names)),
        _ => format!("{sign}@{}", random.pick(&Vec::from_iter(Categories::all().names()))),
    }
}

fn random_rules(names: &[&str], random: &mut Random) -> Vec<String> {
    let mut rules = Vec::from_iter(random.one_in(4).then(|| "reset".into()));
    for _ in 0..random.below(7) {
        match random.below(40) {
            0 => rules.push(pick_word(BAD_RULES, random)),
            1..6 => rules.push(pick_word(USER_RULES, random)),
            6..11 => {
                let inside = Vec::from_iter((0..random.below(6)).map(|_| selector_rule(names, random)));
                let selector = format!("({})", inside.join(" "));
                rules.extend(selector.splitn(random.pick(&[1, 9]), ' ').map(String::from));
            }
            _ => rules.push(selector_rule(names, random)),
        }
    }
    rules
}

/// Returns how many of the calls were allowed.
fn compare_verdicts(acl: &mut Acl, valkey: &mut Client, calls: &[String], db: usize) -> usize {
    let lines: Vec<_> = calls.iter().map(|call| format!("acl dryrun u {call}")).collect();
    valkey.run(&format!("SELECT {db}"));
    let verdicts = valkey.pipeline(lines.iter().map(|line| words(line)));
    for (line, theirs) in lines.iter().zip(&verdicts) {
        assert_eq!(&call(acl, &words(line), db), theirs, "{line} in database {db} with {:?}", ask(acl, "acl list"));
    }
    verdicts.iter().filter(|verdict| **verdict == Reply::ok()).count()
}

#[test]
fn random_rules_give_valkeys_texts_and_verdicts() {
    let ((_server, mut valkey), mut acl, mut random, rows) = (valkey(), new_acl(), Random::from_env(), rows());
    let names: Vec<_> = rows.iter().map(|(spec, _)| spec.name).collect();
    let favourites: Vec<_> =
        rows.iter().filter(|(spec, _)| FAVOURITES.split(' ').any(|name| name == spec.name)).collect();
    let (rounds, calls_a_round, mut allowed) = (1500, 30, 0);
    assert_eq!(ask(&mut acl, "acl setuser u"), valkey.run("acl setuser u"));
    for _ in 0..rounds {
        if random.one_in(30) {
            let grants = random.one_in(4);
            valkey.set_config("acl-pubsub-default", if grants { "allchannels" } else { "resetchannels" });
            acl.grant_all_channels_by_default(grants);
        }
        let rules = random_rules(&names, &mut random);
        let args: Vec<_> = words("acl setuser u").into_iter().chain(rules.iter().map(String::as_bytes)).collect();
        assert_eq!(call(&mut acl, &args, 0), valkey.call(&args), "{rules:?}");
        for line in ["acl list", "acl getuser u"] {
            assert_eq!(ask(&mut acl, line), valkey.run(line), "after {rules:?}");
        }
        let random_call = |_| {
            let (spec, _) = if random.one_in(2) { random.pick(&rows) } else { *random.pick(&favourites) };
            random_call(&spec, &mut random)
        };
        let calls: Vec<_> = (0..calls_a_round).map(random_call).collect();
        allowed += compare_verdicts(&mut acl, &mut valkey, &calls, random.below(DATABASES));
    }
    assert!(allowed > rounds * calls_a_round / 20, "only {allowed} calls were allowed");
}

#[test]
fn whatever_the_rules_a_saved_file_loads_as_the_same_users() {
    let (mut acl, mut random) = (new_acl(), Random::from_env());
    let names: Vec<_> = rows().iter().map(|(spec, _)| spec.name).collect();
    for _ in 0..500 {
        let rules = random_rules(&names, &mut random);
        let name = random.pick(&["u", "v", "default"]);
        if acl.set_user(name.as_bytes(), &Vec::from_iter(rules.iter().map(String::as_bytes))).is_ok() {
            let mut loaded = new_acl();
            loaded.grant_all_channels_by_default(random.one_in(2));
            loaded.load_file("users.acl", &acl.render_file()).unwrap();
            assert_eq!(ask(&mut loaded, "acl list"), ask(&mut acl, "acl list"));
        }
    }
}

#[test]
fn odd_calls_get_valkeys_answers() {
    let ((_server, mut valkey), mut acl) = (valkey(), new_acl());
    let lines = [
        "acl setuser a\tb",
        "acl setuser u (~a +get",
        "acl setuser u (+ping (+get )",
        "acl setuser u ~a\tb",
        "acl getuser u",
        "acl setuser u (\"~a\" +get) ( +set )",
        "acl setuser v db=1",
        "acl list",
        "acl dryrun nobody get a",
        "acl dryrun u what",
        "acl dryrun u GET",
        "acl dryrun u object",
        "acl dryrun u object what",
        "acl dryrun u object|freq a",
        "acl dryrun u OBJECT FREQ a",
        "acl dryrun v OBJECT FREQ a",
        "acl deluser u default",
        "acl users",
        "acl deluser u u nobody v",
        "acl users",
    ];
    for line in lines {
        assert_eq!(ask(&mut acl, line), valkey.call(&words(line)), "{line}");
    }
}
