//! Clients of the Service that read and write a few keys without pause, reconnect when they must, and record it all.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use perdure_harness::{Client, Random, Reply};

use crate::group::{Door, eventually};
use crate::history::{Call, violation};

const CLIENTS: u32 = 4;
const KEYS: u64 = 3;
const TIMEOUT: Duration = Duration::from_secs(1);
const PACE: Duration = Duration::from_millis(10);

struct Shared {
    door: Door,
    started: Instant,
    stop: AtomicBool,
    first_key: AtomicU64,
    values: AtomicU64,
    calls: Mutex<Vec<Call>>,
    error_replies: Mutex<Vec<String>>,
}

pub struct Workload {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Workload {
    pub fn start(door: &Door) -> Self {
        let shared = Arc::new(Shared {
            door: door.clone(),
            started: Instant::now(),
            stop: AtomicBool::new(false),
            first_key: AtomicU64::new(0),
            values: AtomicU64::new(1),
            calls: Mutex::default(),
            error_replies: Mutex::default(),
        });
        let spawn = |id| {
            let shared = shared.clone();
            thread::spawn(move || shared.run(id))
        };
        let workload = Self { threads: (0..CLIENTS).map(spawn).collect(), shared };
        workload.await_writes();
        workload
    }

    pub fn now(&self) -> Duration {
        self.shared.started.elapsed()
    }

    /// Short histories are quicker to check. The old keys are read once more at the end.
    pub fn take_new_keys(&self) {
        self.shared.first_key.fetch_add(KEYS, SeqCst);
    }

    /// Waits until every client has had some writes acknowledged that it sent from now on.
    #[track_caller]
    pub fn await_writes(&self) {
        let from = self.now();
        eventually("every client writes", || {
            (0..CLIENTS).all(|client| self.acknowledgements(client, from).len() >= 10).then_some(())
        });
    }

    fn acknowledgements(&self, client: u32, from: Duration) -> Vec<Duration> {
        let calls = self.shared.calls.lock().unwrap();
        let recent = calls.iter().rev().filter(|call| call.client == client).take_while(|call| call.sent >= from);
        recent.filter_map(|call| Some(call.writes.and(call.answer)?.0)).collect()
    }

    /// The longest that any one client has gone without an acknowledged write.
    pub fn longest_outage_since(&self, from: Duration) -> Duration {
        let of = |client| {
            let times = [vec![self.now()], self.acknowledgements(client, from), vec![from]].concat();
            times.windows(2).map(|pair| pair[0].saturating_sub(pair[1])).max()
        };
        (0..CLIENTS).filter_map(of).max().unwrap()
    }

    pub fn error_replies(&self) -> Vec<String> {
        self.shared.error_replies.lock().unwrap().clone()
    }

    /// Stops, reads every key, and checks the whole history. Returns the number of answered calls.
    #[track_caller]
    pub fn assert_linearizable(mut self) -> usize {
        self.shared.stop.store(true, SeqCst);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        let keys: BTreeSet<u64> = self.shared.calls.lock().unwrap().iter().map(|call| call.key).collect();
        let mut client = self.shared.door.client();
        for key in keys {
            assert!(self.shared.call(&mut client, CLIENTS, key, None), "the last read of key {key} failed");
        }
        let calls = self.shared.calls.lock().unwrap();
        if let Some((key, calls)) = violation(&calls) {
            let path = format!("{}/history-{key}.txt", env!("CARGO_TARGET_TMPDIR"));
            std::fs::write(&path, calls.iter().map(|call| format!("{call:?}\n")).collect::<String>()).unwrap();
            panic!("the history of key {key} is not linearizable; it is in {path}");
        }
        calls.iter().filter(|call| call.answer.is_some()).count()
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
    }
}

impl Shared {
    fn run(&self, id: u32) {
        let (mut random, mut connection) = (Random::new(id.into()), None);
        while !self.stop.load(SeqCst) {
            let key = self.first_key.load(SeqCst) + random.below(KEYS as usize) as u64;
            let writes = (!random.one_in(3)).then(|| self.values.fetch_add(1, SeqCst));
            let client = connection.take().or_else(|| self.door.open(TIMEOUT).ok());
            connection = client.and_then(|mut client| self.call(&mut client, id, key, writes).then_some(client));
            thread::sleep(PACE);
        }
    }

    /// False if the connection is of no more use. An error reply is no reason to drop it, as a pool would not.
    fn call(&self, connection: &mut Client, client: u32, key: u64, writes: Option<u64>) -> bool {
        let (name, sent) = (format!("register:{key}"), self.started.elapsed());
        let outcome = match writes {
            Some(value) => connection.try_call(&["SET", &name, &value.to_string(), "GET"]),
            None => connection.try_call(&["GET", &name]),
        };
        let seen = match &outcome {
            Ok(Reply::Null) => Some(0),
            Ok(Reply::Error(text)) => {
                self.error_replies.lock().unwrap().push(text.clone());
                None
            }
            Ok(reply) => Some(reply.text().parse().unwrap()),
            Err(_) => None,
        };
        let answer = seen.map(|seen| (self.started.elapsed(), seen));
        self.calls.lock().unwrap().push(Call { client, key, writes, sent, answer });
        outcome.is_ok()
    }
}
