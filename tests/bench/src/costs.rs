//! The server's CPU time for commands beside very many things that they should not have to look at.

use std::thread;
use std::time::{Duration, SystemTime};

use perdure_harness::{Client, Kind, Random, Server, encode};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::data_set::{DataSet, Words, name, send};
use crate::load::poll_until;
use crate::report::Sample;
use crate::usage::run_seconds;

const CROWD: u64 = 3000;

/// Returns its figures, in seconds.
type Case = fn(&mut Bench) -> Vec<f64>;

/// Each case, with the names of its figures. A name ends in its unit.
const CASES: [(Case, &[&str]); 12] = [
    (broadcast, &["30,000 SETs beside 3,000 BCAST tracking clients of another prefix (ms)"]),
    (eviction, &["A SET under volatile-lru, with 3 million lasting keys and 1,000 expiring (µs)"]),
    (consumers, &["3,000 new consumers block in XREADGROUP (ms)"]),
    (info, &["INFO with 900,000 tracked keys (µs)"]),
    (hyperloglogs, &["PFCOUNT of 20 keys (µs)", "PFMERGE of 20 keys (µs)"]),
    (random_fields, &["2,000 HRANDFIELDs while a million fields expire (ms)"]),
    (list_removal, &["LREM of half of 160,000 elements of 4 KB (ms)"]),
    (databases, &["SAVE with a key in each of 65,536 databases (ms)"]),
    (patterns, &["3,000 PUBLISHes beside 3,000 patterns that do not match (ms)"]),
    (poppers, &["3,000 RPUSHes to a list that 3,000 clients wait for (ms)"]),
    (waiters, &["3,000 GETs beside 3,000 clients in WAIT (ms)", "3,000 GETs beside 3,000 paused writers (ms)"]),
    (watchers, &["30,000 SETs of a key that 3,000 clients watch (ms)"]),
];

pub fn measure(set: &DataSet) -> Vec<Sample> {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).expect("a limit can rise to its maximum");
    let mut samples = Vec::new();
    for (case, names) in CASES {
        let mut instance = set.without_data("no");
        if names[0].contains("databases") {
            instance.server.set("databases", "65536");
        }
        instance.server.start();
        let (pid, client) = (instance.server.process().pid(), instance.server.client());
        for (seconds, name) in case(&mut Bench { server: &instance.server, pid, client }).into_iter().zip(names) {
            let scale = if name.ends_with("(ms)") { 1e3 } else { 1e6 };
            samples.push(Sample::cost(format!("Server CPU: {name}"), seconds * scale));
        }
    }
    samples
}

/// A new server, and a client of it.
struct Bench<'a> {
    server: &'a Server,
    pid: u32,
    client: Client,
}

fn words(line: &str) -> Words {
    line.split(' ').map(Vec::from).collect()
}

impl Bench<'_> {
    fn cpu_of(&mut self, work: impl FnOnce(&mut Self)) -> f64 {
        let before = run_seconds(self.pid);
        work(self);
        run_seconds(self.pid) - before
    }

    /// Pipelines so many commands.
    fn send(&mut self, count: u64, command: impl FnMut(u64) -> Words) {
        send(&mut self.client, (0..count).map(command));
    }

    /// Waits for each reply.
    fn repeat(&mut self, count: u64, line: &str) {
        (0..count).for_each(|_| _ = self.client.run(line));
    }

    fn connect(&self) -> Vec<Client> {
        (0..CROWD).map(|_| self.server.client()).collect()
    }

    /// Clients that have each had the reply to a command.
    fn crowd(&self, line: impl Fn(usize) -> String) -> Vec<Client> {
        let mut clients = self.connect();
        clients.iter_mut().enumerate().for_each(|(index, client)| _ = client.run(&line(index)));
        clients
    }

    /// Has each client send a command that blocks.
    fn block(&mut self, clients: &mut [Client], line: impl Fn(usize) -> String) {
        let blocked =
            |client: &mut Client| client.info("clients")["blocked_clients"].parse::<usize>().expect("a count");
        let before = blocked(&mut self.client);
        clients.iter_mut().enumerate().for_each(|(index, client)| client.send(&encode(&words(&line(index)))));
        poll_until(|| blocked(&mut self.client) == before + clients.len());
    }
}

fn broadcast(bench: &mut Bench) -> Vec<f64> {
    let _clients = bench.crowd(|_| "CLIENT TRACKING ON BCAST PREFIX other:".into());
    vec![bench.cpu_of(|bench| bench.send(30_000, |index| words(&format!("SET key:{index} value"))))]
}

fn eviction(bench: &mut Bench) -> Vec<f64> {
    const WRITES: u64 = 50_000;
    let value = "x".repeat(1000);
    let expiring = |index| words(&format!("SET expiring:{index} {value} EX 10000"));
    bench.send(3_000_000, |index| vec![b"SET".into(), name("key", index), b"value".into()]);
    bench.send(1000, expiring);
    let used = bench.client.info_field("used_memory");
    bench.client.run(&format!("CONFIG SET maxmemory-policy volatile-lru maxmemory {used}"));
    let seconds = bench.cpu_of(|bench| bench.send(WRITES, |index| expiring(1000 + index)));
    assert!(bench.client.info_number("evicted_keys").unsigned_abs() > WRITES * 9 / 10);
    vec![seconds / WRITES as f64]
}

fn consumers(bench: &mut Bench) -> Vec<f64> {
    bench.client.run("XGROUP CREATE stream group $ MKSTREAM");
    let mut clients = bench.crowd(|_| "PING".into());
    let read = |index| format!("XREADGROUP GROUP group consumer:{index} BLOCK 0 STREAMS stream >");
    vec![bench.cpu_of(|bench| bench.block(&mut clients, read))]
}

fn info(bench: &mut Bench) -> Vec<f64> {
    bench.client.run("CLIENT TRACKING ON");
    bench.send(900_000, |index| vec![b"GET".into(), name("key", index)]);
    assert_eq!(bench.client.info_number("tracking_total_keys"), 900_000);
    vec![bench.cpu_of(|bench| bench.repeat(1000, "INFO")) / 1000.0]
}

fn hyperloglogs(bench: &mut Bench) -> Vec<f64> {
    let elements = |index| (0..1000).map(move |element| name("element", index * 1000 + element));
    bench.send(400, |index| words(&format!("PFADD {}", index % 20)).into_iter().chain(elements(index)).collect());
    let keys = (0..20).map(|key| key.to_string()).collect::<Vec<_>>().join(" ");
    let lines = [format!("PFCOUNT {keys}"), format!("PFMERGE all {keys}")];
    lines.map(|line| bench.cpu_of(|bench| bench.send(2000, |_| words(&line))) / 2000.0).into()
}

/// Ten fields stay. The time includes what active expiry does meanwhile.
fn random_fields(bench: &mut Bench) -> Vec<f64> {
    if bench.server.kind() == Kind::Redis {
        return Vec::new();
    }
    let fields = |batch: u64| (0..1000).map(move |index| name("field", batch * 1000 + index));
    let pairs = |batch| fields(batch).flat_map(|field| [field, b"value".into()]);
    let started = SystemTime::now();
    bench.send(10, |index| words(&format!("HSET hash lasting:{index} value")));
    bench.send(1000, |batch| words("HSET hash").into_iter().chain(pairs(batch)).collect());
    let deadline = SystemTime::now() + 3 * started.elapsed().expect("the clock goes on") + Duration::from_secs(1);
    let unix_ms = deadline.duration_since(SystemTime::UNIX_EPOCH).expect("the clock is set").as_millis();
    let expire = words(&format!("HPEXPIREAT hash {unix_ms} FIELDS 1000"));
    bench.send(1000, |batch| expire.iter().cloned().chain(fields(batch)).collect());
    let left = deadline.duration_since(SystemTime::now()).expect("the TTLs are set before they end");
    thread::sleep(left + Duration::from_millis(2));
    vec![bench.cpu_of(|bench| bench.repeat(2000, "HRANDFIELD hash"))]
}

fn list_removal(bench: &mut Bench) -> Vec<f64> {
    let mut random = Random::new(1);
    let [unwanted, other] = [(); 2].map(|()| random.bytes(4096));
    bench.send(80_000, |_| vec![b"RPUSH".into(), b"list".into(), unwanted.clone(), other.clone()]);
    let remove = [b"LREM".as_slice(), b"list", b"0", &unwanted];
    vec![bench.cpu_of(|bench| assert_eq!(bench.client.call(&remove).integer(), 80_000))]
}

fn databases(bench: &mut Bench) -> Vec<f64> {
    let command = |index| if index % 2 == 0 { format!("SELECT {}", index / 2) } else { "SET key value".into() };
    bench.send(2 * 65_536, |index| words(&command(index)));
    vec![bench.cpu_of(|bench| bench.repeat(1, "SAVE"))]
}

fn patterns(bench: &mut Bench) -> Vec<f64> {
    let _clients = bench.crowd(|index| format!("PSUBSCRIBE user:{index}:*"));
    vec![bench.cpu_of(|bench| bench.send(CROWD, |_| words("PUBLISH user:none:news message")))]
}

fn poppers(bench: &mut Bench) -> Vec<f64> {
    let mut clients = bench.connect();
    bench.block(&mut clients, |_| "BLPOP list 0".into());
    vec![bench.cpu_of(|bench| bench.repeat(CROWD, "RPUSH list element"))]
}

fn waiters(bench: &mut Bench) -> Vec<f64> {
    let (mut waiting, mut writing) = (bench.connect(), bench.connect());
    bench.block(&mut waiting, |_| "WAIT 1 0".into());
    let beside_waiting = bench.cpu_of(|bench| bench.repeat(CROWD, "GET key"));
    bench.client.run("CLIENT PAUSE 600000 WRITE");
    bench.block(&mut writing, |_| "SET key value".into());
    vec![beside_waiting, bench.cpu_of(|bench| bench.repeat(CROWD, "GET key"))]
}

fn watchers(bench: &mut Bench) -> Vec<f64> {
    let _clients = bench.crowd(|_| "WATCH key".into());
    vec![bench.cpu_of(|bench| bench.send(30_000, |_| words("SET key value")))]
}
