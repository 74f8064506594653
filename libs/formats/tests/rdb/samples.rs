//! Files from Redis 2.4 onwards, each beside a description in JSON, in the folder named by `PERDURE_RDB_SAMPLES`.
//!
//! They are the `cases` folder of <https://github.com/HDT3213/rdb>.

use std::collections::BTreeMap;
use std::{env, fs};

use perdure_formats::rdb::{Group, Stream};
use perdure_harness::{Random, skip};
use serde_json::{Value, json};

use crate::model::{Data, Model};

/// The descriptions show each byte that is not UTF-8 as one replacement character.
fn text(bytes: &[u8]) -> String {
    bytes.utf8_chunks().map(|chunk| chunk.valid().to_owned() + &"\u{fffd}".repeat(chunk.invalid().len())).collect()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn sorted(values: impl Iterator<Item = Value>) -> Vec<Value> {
    let mut values = Vec::from_iter(values);
    values.sort_by_cached_key(Value::to_string);
    values
}

fn summarise(data: &Data) -> Value {
    match data {
        Data::String(value) => json!(["string", text(value)]),
        Data::List(elements) => json!(["list", Vec::from_iter(elements.iter().map(|element| text(element)))]),
        Data::Set(members) => json!(["set", sorted(members.iter().map(|member| json!(text(member))))]),
        Data::Hash(fields) => {
            json!(["hash", sorted(fields.iter().map(|(name, (value, time))| json!([text(name), text(value), time])))])
        }
        Data::SortedSet(members) => {
            json!(["zset", sorted(members.iter().map(|(member, score)| json!([text(member), score])))])
        }
        Data::Stream(stream) => summarise_stream(stream),
    }
}

fn summarise_stream(Stream { nodes, state, groups }: &Stream) -> Value {
    let entries = nodes.iter().flat_map(|node| node.entries()).map(|entry| {
        let fields = entry.fields().map(|(name, value)| (text(&name.bytes()), text(&value.bytes())));
        json!([entry.id.to_string(), BTreeMap::from_iter(fields)])
    });
    let groups = groups.iter().map(|Group { name, last_delivered_id, pending, consumers, .. }| {
        let pending =
            pending.iter().map(|each| json!([each.id.to_string(), each.delivery_time_ms, each.delivery_count]));
        let consumers = consumers.iter().map(|each| {
            json!([text(&each.name), each.seen_time_ms, sorted(each.pending.iter().map(|id| json!(id.to_string())))])
        });
        json!([text(name), last_delivered_id.to_string(), sorted(pending), sorted(consumers)])
    });
    json!(["stream", Vec::from_iter(entries), state.last_id.to_string(), state.length, sorted(groups)])
}

fn summarise_description(key: &Value) -> Value {
    match key["type"].as_str().expect("a type") {
        "string" => json!(["string", key["value"]]),
        "list" => json!(["list", key["values"]]),
        "set" => json!(["set", sorted(items(&key["members"]).cloned())]),
        "hash" => {
            let time = |name: &str| key["expire"][name].as_i64().filter(|&time| time != 0);
            let fields = key["hash"].as_object().expect("fields").iter();
            json!(["hash", sorted(fields.map(|(name, value)| json!([name, value, time(name)])))])
        }
        "zset" => {
            json!(["zset", sorted(items(&key["entries"]).map(|each| json!([each["member"], each["score"].as_f64()])))])
        }
        "stream" => summarise_stream_description(key),
        other => panic!("a description of type {other}"),
    }
}

fn summarise_stream_description(key: &Value) -> Value {
    let entries = items(&key["entries"]).flat_map(|node| items(&node["msgs"])).filter(|each| each["deleted"] == false);
    let entries = Vec::from_iter(entries.map(|each| json!([each["id"], each["fields"]])));
    let groups = items(&key["groups"]).map(|group| {
        let pending =
            items(&group["pending"]).map(|each| json!([each["id"], each["deliveryTime"], each["deliveryCount"]]));
        let consumers = items(&group["consumers"])
            .map(|each| json!([each["name"], each["seenTime"], sorted(items(&each["pending"]).cloned())]));
        json!([group["name"], group["lastId"], sorted(pending), sorted(consumers)])
    });
    json!(["stream", entries, key["lastId"], entries.len(), sorted(groups)])
}

fn assert_described_by(model: &Model, description: &Value, name: &str) {
    let libraries = items(description).filter_map(|record| record["functionsLua"].as_str());
    assert!(model.functions.iter().map(|source| text(source)).eq(libraries), "{name}");

    let keys = items(description).filter(|record| record["type"] != "aux" && record["type"] != "functions");
    let expected = sorted(keys.map(|key| {
        let time = key["expiration"].as_str().map(|time| time.parse::<jiff::Timestamp>().expect("a time"));
        json!([key["db"], key["key"], time.map(jiff::Timestamp::as_millisecond), summarise_description(key)])
    }));
    let found =
        sorted(model.keys.iter().map(|((db, key), (time, data))| json!([db, text(key), time, summarise(data)])));
    assert_eq!(found.len(), expected.len(), "{name}");
    found.iter().zip(&expected).for_each(|(found, expected)| assert_eq!(found, expected, "{name}"));
}

#[test]
fn every_sample_reads_as_described_and_survives_rewriting() {
    let Some(folder) = env::var_os("PERDURE_RDB_SAMPLES") else {
        return skip("PERDURE_RDB_SAMPLES does not name a folder of RDB files");
    };
    let (mut random, mut described) = (Random::from_env(), 0);
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    for path in paths.filter(|path| path.extension().is_some_and(|extension| extension == "rdb")) {
        let name = path.display().to_string();
        let model = Model::read(fs::File::open(&path).unwrap()).unwrap_or_else(|error| panic!("{name}: {error}"));
        if let Ok(description) = fs::read(path.with_extension("json")) {
            assert_described_by(&model, &serde_json::from_slice(&description).unwrap(), &name);
            described += 1;
        }
        let again = Model::read(&model.write(true, &mut random)[..]).unwrap();
        assert!(again == model, "{name}");
    }
    assert!(described > 0, "the folder holds no described sample");
}
