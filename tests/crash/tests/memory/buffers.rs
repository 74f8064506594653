//! All clients' buffers share one bound, and are no reason to evict keys.

use perdure_harness::{Kind, Server, wait_until};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::pod::{KB, MB, Sink, add, assert_alive, fill_to, pod, send_all, set, value};

#[test]
fn clients_that_pipeline_and_do_not_read_wait_and_then_get_every_reply() {
    let Some(server) = pod(256 * MB).map(Server::started) else { return };
    let mut client = server.client();
    add(&mut client, "string", 1, 100 * KB);
    add(&mut client, "hash", 100, 50);
    fill_to(&mut client, 190 * MB);
    let mut readers: Vec<_> = (0..60).map(|_| Sink::to(server.port()).unwrap()).collect();
    let pipeline = |index| if index % 2 == 0 { (["GET", "string"], 200) } else { (["HGETALL", "hash"], 1500) };
    for (index, reader) in readers.iter_mut().enumerate() {
        reader.send(&pipeline(index).0, pipeline(index).1).unwrap();
    }
    assert_alive(&server);
    for (index, reader) in readers.iter_mut().enumerate() {
        (0..pipeline(index).1).for_each(|_| assert!(reader.read().unwrap().unwrap() > 5000));
    }
    assert_alive(&server);
}

#[test]
fn thousands_of_idle_clients_cost_no_key_and_give_their_buffers_back() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let server = Server::new(Kind::Perdure).with("maxmemory", "16mb").with("maxmemory-policy", "allkeys-lru").started();
    let mut client = server.client();
    add(&mut client, "string", 1, 100 * KB);
    fill_to(&mut client, 14 * MB);
    let keys = client.run("DBSIZE");
    let mut idle: Vec<_> = (0..3000).map(|_| Sink::to(server.port()).unwrap()).collect();
    for reader in &mut idle {
        assert_eq!(reader.call(&["GET", "string"]).unwrap(), Ok(100 * KB));
        assert_eq!(reader.call(&["GET", "filler:0"]).unwrap(), Ok(10_000));
    }
    let listed =
        |line: &str| line.split_once(" tot-mem=").unwrap().1.split(' ').next().unwrap().parse::<usize>().unwrap();
    let newest = client.run("CLIENT LIST").text().lines().last().map(listed);
    assert!(newest > Some(10_000), "{newest:?}");
    wait_until("the buffers have gone back", || (client.info_number("mem_clients_normal") as usize) < 3000 * 2 * KB);
    assert_eq!((client.run("DBSIZE"), client.info_number("evicted_keys")), (keys, 0));
}

#[test]
fn clients_that_hoard_are_closed_and_a_modest_one_and_the_data_stay() {
    let Some(server) = pod(128 * MB).map(|pod| pod.with("maxmemory-policy", "allkeys-lru").started()) else { return };
    let mut client = server.client();
    fill_to(&mut client, 90 * MB);
    let keys = client.run("DBSIZE");
    let name = |number| value(number, 20 * KB);
    type Hoard<'a> = &'a dyn Fn(usize) -> Vec<String>;
    let hoards: [(&str, Hoard); 4] = [
        ("MULTI", &|number| set("queued", number, 20 * KB)),
        ("PING", &|number| vec!["WATCH".into(), name(number)]),
        ("PING", &|number| vec!["SUBSCRIBE".into(), name(number)]),
        ("PING", &|number| vec!["BLPOP".into(), name(number), "0".into()]),
    ];
    for (opening, hoard) in hoards {
        let mut greedy = Sink::to(server.port()).unwrap();
        greedy.send(&[opening], 1).unwrap();
        assert!((0..20_000).try_for_each(|number| greedy.send(&hoard(number), 1)).is_err(), "{}", hoard(0)[0]);
    }
    let mut subscribers: Vec<_> = (0..30).map(|_| Sink::to(server.port()).unwrap()).collect();
    subscribers.iter_mut().for_each(|subscriber| _ = subscriber.call(&["SUBSCRIBE", "news"]).unwrap());
    // The largest buffers go first, so the publisher is modest only with messages that are small beside what piles up.
    assert_eq!(send_all(&mut client, (0..1000).map(|n| vec!["PUBLISH".into(), "news".into(), value(n, 20 * KB)])), 0);
    assert!(client.info_number("evicted_clients") > 20);
    assert_eq!(client.run("DBSIZE"), keys);
    assert_alive(&server);
}

#[test]
fn a_request_that_cannot_fit_is_refused_at_its_first_bytes_and_a_large_one_that_can_is_stored() {
    let Some(server) = pod(128 * MB).map(Server::started) else { return };
    let mut client = server.client();
    client.send(format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${}\r\n", 60 * MB).as_bytes());
    assert!(client.read().is_error_starting("OOM"));
    assert_eq!(send_all(&mut server.client(), (0..3).map(|number| set("large", number, 15 * MB))), 0);
    assert_alive(&server);
}

#[test]
fn a_reader_that_keeps_deleted_data_alive_is_closed_when_the_memory_is_wanted() {
    let Some(server) = pod(128 * MB).map(Server::started) else { return };
    let (mut client, mut stalled) = (server.client(), Sink::to(server.port()).unwrap());
    add(&mut client, "hash", 12_000, 5000);
    stalled.send(&["HGETALL", "hash"], 1).unwrap();
    wait_until("the read has run", || client.run("CLIENT LIST").text().contains("cmd=hgetall"));
    client.run("DEL hash");
    assert_eq!(send_all(&mut client, (0..9000).map(|number| set("new", number, 10_000))), 0);
    assert!(stalled.read().is_err());
    assert_alive(&server);
}
