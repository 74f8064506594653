//! Client-side caching: CLIENT TRACKING.

use crate::dialogue::{compare, compare_in_both_protocols};

#[test]
fn a_key_that_was_read_is_invalidated_once() {
    compare(
        &[],
        "a expects: HELLO 3 => proto
         a: CLIENT TRACKINGINFO
         a: CLIENT GETREDIR
         a: CLIENT TRACKING ON
         a: CLIENT TRACKINGINFO
         a: CLIENT GETREDIR
         a: MGET one two
         a: HGETALL hash
         w: SET one 1
         w: SET one 2
         w: SET unread 1
         w: DEL two
         w: HSET hash field 1
         a hears: => invalidate
         a: GET one
         a hears: INCR one
         a: EVAL_RO `return redis.call('GET', 'one')` 0
         w: RENAME one other
         a hears: => one
         a: GET other
         w: FLUSHALL
         a hears: => null
         a: GET one
         a: CLIENT TRACKING OFF
         w: SET one 3
         a hears: => nothing",
    );
}

#[test]
fn an_invalidation_never_lands_inside_the_reply_of_a_transaction() {
    compare(
        &[],
        "a expects: HELLO 3 => proto
         a: CLIENT TRACKING ON
         a: MULTI
         a: GET key
         a: SET key 1
         a: GET other
         a hears: EXEC => invalidate
         w: SET other 1
         a hears: => other",
    );
}

#[test]
fn expiry_eviction_and_a_full_table_invalidate() {
    compare(
        &[("maxmemory-policy", "volatile-random")],
        "a expects: HELLO 3 => proto
         a: CLIENT TRACKING ON
         w: MSET short 1 spare 1
         a: CLIENT TRACKING OFF
         a: CLIENT TRACKING ON BCAST PREFIX short
         w: PEXPIRE short 200
         a reads: => short
         a reads: => short
         a: CLIENT TRACKING OFF
         a: CLIENT TRACKING ON
         w: EXPIRE spare 1000
         a: GET spare
         w: CONFIG SET maxmemory 1
         a reads: => spare
         w: CONFIG SET maxmemory 0
         a: MGET one two
         w: CONFIG SET tracking-table-max-keys 1
         w awaits: INFO stats => tracking_total_keys:1
         a expects: PING => invalidate",
    );
}

#[test]
fn broadcast() {
    compare(
        &[],
        "a expects: HELLO 3 => proto
         b expects: HELLO 3 => proto
         a: CLIENT TRACKING ON BCAST PREFIX user: PREFIX cart:
         b: CLIENT TRACKING ON BCAST
         a sorted: CLIENT TRACKINGINFO
         w: MSET user:1 1 user:2 1 other 1
         a hears-sorted: => user:2
         b hears-sorted: => other
         w: SET cart:1 1
         a hears:
         w: SET cart:1 2
         a hears: => cart:1
         a: CLIENT TRACKING ON BCAST PREFIX user:1
         a: CLIENT TRACKING ON BCAST PREFIX more:
         a: CLIENT TRACKING ON
         w: SET more:1 1
         a hears: => more:1",
    );
}

#[test]
fn opting_in_and_out() {
    let steps = "a expects: HELLO 3 => proto
         a: CLIENT CACHING YES
         a: CLIENT TRACKING ON MODE
         a: GET before
         a: CLIENT CACHING YES
         a: CLIENT CACHING NO
         a: CLIENT CACHING CHOICE
         a: GET chosen
         a: GET after
         a: CLIENT CACHING CHOICE
         a: MULTI
         a: GET first
         a: GET second
         a: EXEC
         a: CLIENT TRACKINGINFO
         w: MSET before 1 chosen 1 after 1 first 1 second 1
         a hears: => invalidate";
    compare(&[], &steps.replace("MODE", "OPTIN").replace("CHOICE", "YES"));
    compare(&[], &steps.replace("MODE", "OPTOUT").replace("CHOICE", "NO"));
}

#[test]
fn noloop_leaves_out_a_clients_own_writes() {
    let steps = "a expects: HELLO 3 => proto
         a: CLIENT TRACKING ON NOLOOP MODE
         a: MGET mine yours
         a: SET mine 1
         a hears: => nothing
         w: SET yours 1
         a hears: => yours";
    compare(&[], &steps.replace("MODE", ""));
    compare(&[], &steps.replace("MODE", "BCAST"));
}

#[test]
fn redirection() {
    compare_in_both_protocols(
        &[],
        "a expects: HELLO ? => proto
         l expects: HELLO ? => proto
         l: CLIENT ID
         l hears: SUBSCRIBE __redis__:invalidate
         a: CLIENT TRACKING ON REDIRECT $l
         a: MGET one two
         w: SET one 1
         l hears: => one
         a hears: => nothing
         w: FLUSHDB
         l hears:
         a: GET two
         w: CLIENT KILL ID $l => :1
         w: SET two 1
         a roughly: PING",
    );
}

#[test]
fn contradictory_options_are_refused() {
    compare(
        &[],
        "a: CLIENT TRACKING MAYBE
         a: CLIENT TRACKING ON NOSUCH
         a: CLIENT TRACKING ON PREFIX a
         a: CLIENT TRACKING ON BCAST PREFIX a PREFIX ab
         a: CLIENT TRACKING ON BCAST OPTIN
         a: CLIENT TRACKING ON OPTIN OPTOUT
         a: CLIENT TRACKING ON REDIRECT 99999
         a: CLIENT TRACKING ON REDIRECT x
         a: CLIENT TRACKING ON OPTIN => +OK
         a: CLIENT TRACKING ON OPTOUT
         a: CLIENT TRACKING ON BCAST
         a: CLIENT CACHING MAYBE",
    );
}
