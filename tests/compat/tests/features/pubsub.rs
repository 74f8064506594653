//! Channels, patterns and shard channels, in both protocols.

use perdure_harness::{Kind, Random, Reply};

use crate::dialogue::{compare, compare_in_both_protocols, drain, server};

#[test]
fn channels() {
    compare_in_both_protocols(
        &[],
        "a expects: HELLO ? => proto
         a hears: UNSUBSCRIBE
         a hears: SUBSCRIBE news sport news
         b hears: SUBSCRIBE news
         p: SELECT 5
         p: PUBLISH news `two words` => :2
         p: PUBLISH sport ``
         p: PUBLISH weather rain => :0
         a hears: => two words
         b hears:
         p sorted: PUBSUB CHANNELS
         p: PUBSUB CHANNELS n*
         p: PUBSUB NUMSUB news sport weather
         p: PUBSUB NUMSUB
         a hears: UNSUBSCRIBE news weather
         p: PUBLISH news again => :1
         a hears: UNSUBSCRIBE
         a: GET key
         b hears: QUIT
         p awaits: PUBSUB CHANNELS => []
         p: PUBSUB NOSUCH
         p: PUBSUB NUMPAT extra
         p: SUBSCRIBE",
    );
}

#[test]
fn patterns() {
    compare_in_both_protocols(
        &[],
        "a expects: HELLO ? => proto
         a hears: PUNSUBSCRIBE
         a hears: PSUBSCRIBE news.* h?llo [a-c]x [^a-c]y star\\*
         a hears: SUBSCRIBE news.art
         b hears: PSUBSCRIBE news.*
         p: PUBSUB NUMPAT => :5
         p: PUBLISH news.art 1 => :3
         p: PUBLISH NEWS.art 2 => :0
         p: PUBLISH hello 3
         p: PUBLISH hllo 4
         p: PUBLISH bx 5
         p: PUBLISH by 6
         p: PUBLISH zy 7
         p: PUBLISH star* 8
         p: PUBLISH stars 9
         a hears: => pmessage
         a hears: PUNSUBSCRIBE news.* h?llo [a-c]x [^a-c]y other
         a hears: PUNSUBSCRIBE
         p: PUBSUB NUMPAT => :1
         p: PUBLISH news.art 10
         a hears:
         b hears:",
    );
}

#[test]
fn shard_channels_are_apart_from_the_others() {
    compare_in_both_protocols(
        &[],
        "a expects: HELLO ? => proto
         a hears: SUNSUBSCRIBE
         a hears: SUBSCRIBE one
         a hears: SSUBSCRIBE one two
         b hears: PSUBSCRIBE *
         p: SPUBLISH one shard => :1
         p: PUBLISH two plain => :1
         a hears: => smessage
         b hears:
         p sorted: PUBSUB SHARDCHANNELS
         p: PUBSUB SHARDCHANNELS t*
         p: PUBSUB SHARDNUMSUB one three
         p: PUBSUB CHANNELS
         a hears: UNSUBSCRIBE
         a: GET key
         a hears: SUNSUBSCRIBE one
         a hears: SUNSUBSCRIBE
         a: GET key => null",
    );
}

#[test]
fn a_subscriber_runs_other_commands_only_in_resp3() {
    compare_in_both_protocols(
        &[],
        "a expects: HELLO ? => proto
         a hears: SUBSCRIBE news
         a: PING
         a: PING word
         a: SET key 1
         a: CLIENT GETNAME
         a: NOSUCH
         a: GET
         a hears: PUBLISH news `to myself`
         a hears: EVAL `redis.call('PUBLISH', 'news', 'from a script') return {1, 2}` 0
         a: RESET => +RESET
         a: PUBLISH news late => :0",
    );
}

#[test]
fn a_message_never_lands_inside_the_reply_of_a_transaction() {
    compare(
        &[],
        "a expects: HELLO 3 => proto
         a hears: SUBSCRIBE news
         b hears: SUBSCRIBE news
         a: MULTI
         a: PUBLISH news one
         a: INCR count
         a: PUBLISH news two
         a hears: EXEC
         b hears:",
    );
}

#[test]
fn every_subscriber_gets_every_message_whole_and_in_order() {
    let server = server(Kind::Perdure, &[("appendonly", "yes"), ("appendfsync", "always")]).started();
    let mut subscribers = [(); 5].map(|()| server.client());
    subscribers.iter_mut().for_each(|subscriber| drop(subscriber.run("SUBSCRIBE news")));
    let mut random = Random::from_env();
    let messages: Vec<_> =
        (0..1000).map(|index| random.bytes(if index % 250 == 0 { 300_000 } else { index })).collect();
    let commands = messages.iter().flat_map(|message| [[&b"INCRBY"[..], b"n", b"1"], [b"PUBLISH", b"news", message]]);
    server.client().pipeline(commands);
    let delivery = |message| Reply::Array(vec![Reply::bulk("message"), Reply::bulk("news"), Reply::bulk(message)]);
    let expected: Vec<_> = messages.iter().map(delivery).collect();
    assert!(subscribers.iter_mut().all(|subscriber| drain(subscriber) == expected));
}
