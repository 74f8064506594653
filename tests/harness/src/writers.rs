//! Clients that number their writes, and the check that a server kept every one that it acknowledged.
//!
//! Write `n` increments counter `n % COUNTERS` of its writer, so a write that is lost, repeated or out of order
//! shows, and the data stays small. Some writers also append `n` to a list in the same transaction.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use crate::{Client, Reply, Server, encode, wait_until};

const COUNTERS: u64 = 200;
const LIST_LENGTH: u64 = 300;

#[derive(Clone, Copy)]
struct Writer {
    name: &'static str,
    pipeline: u64,
    transactions: bool,
}

const WRITERS: [Writer; 3] = [
    Writer { name: "single", pipeline: 1, transactions: false },
    Writer { name: "pipelined", pipeline: 16, transactions: false },
    Writer { name: "transactional", pipeline: 2, transactions: true },
];

#[derive(Default)]
struct Progress {
    sent: AtomicU64,
    acknowledged: AtomicU64,
}

/// Threads that write to database 0 until they are stopped or their connections break.
pub struct NumberedWriters {
    stop: Arc<AtomicBool>,
    running: Vec<(Arc<Progress>, JoinHandle<()>)>,
}

/// What was sent and acknowledged.
pub struct Ledger {
    sent: Mark,
    acknowledged: Mark,
}

/// How far each writer had come at some moment.
pub struct Mark(Vec<u64>);

impl NumberedWriters {
    /// Each writer goes on from the last of its writes that the server holds.
    pub fn start(server: &Server) -> NumberedWriters {
        let stop = Arc::new(AtomicBool::new(false));
        let running = WRITERS.map(|writer| {
            let mut client = server.client();
            let held = writer.writes_held(&mut client);
            let progress = Arc::new(Progress { sent: held.into(), acknowledged: held.into() });
            let (shared, stop) = (progress.clone(), stop.clone());
            let write = move || while !stop.load(SeqCst) && writer.write_batch(&mut client, &shared).is_ok() {};
            (progress, thread::spawn(write))
        });
        NumberedWriters { stop, running: running.into() }
    }

    /// Waits until every writer has had `count` more writes acknowledged.
    #[track_caller]
    pub fn wait_for_more(&self, count: u64) {
        for ((progress, thread), start) in self.running.iter().zip(self.mark().0) {
            wait_until("more writes are acknowledged", || {
                assert!(!thread.is_finished(), "a writer lost its connection or was refused");
                progress.acknowledged.load(SeqCst) >= start + count
            });
        }
    }

    /// What has been acknowledged by now.
    pub fn mark(&self) -> Mark {
        Mark(self.running.iter().map(|(progress, _)| progress.acknowledged.load(SeqCst)).collect())
    }

    pub fn finish(mut self) -> Ledger {
        self.stop.store(true, SeqCst);
        let (mut sent, mut acknowledged) = (Vec::new(), Vec::new());
        for (progress, thread) in self.running.drain(..) {
            thread.join().expect("no write is refused");
            sent.push(progress.sent.load(SeqCst));
            acknowledged.push(progress.acknowledged.load(SeqCst));
        }
        Ledger { sent: Mark(sent), acknowledged: Mark(acknowledged) }
    }
}

impl Drop for NumberedWriters {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
    }
}

impl Ledger {
    /// The server must hold, of each writer, an unbroken run of writes that includes all those acknowledged.
    #[track_caller]
    pub fn assert_kept_by(&self, server: &Server) {
        self.assert_kept_up_to(&self.acknowledged, server);
    }

    /// For a server that promised less: it may have lost writes after `mark`, but none before one that it holds.
    #[track_caller]
    pub fn assert_kept_up_to(&self, mark: &Mark, server: &Server) {
        let mut client = server.client();
        for (index, writer) in WRITERS.iter().enumerate() {
            let (name, promised, sent) = (writer.name, mark.0[index], self.sent.0[index]);
            let held = writer.writes_held(&mut client);
            assert!(held >= promised, "writer {name}: {promised} writes were acknowledged and {held} are left");
            assert!(held <= sent, "writer {name}: {sent} writes were sent and {held} are there");
        }
    }
}

impl Writer {
    fn counter(self, number: u64) -> String {
        format!("{}:{}", self.name, number % COUNTERS)
    }

    fn commands(self, number: u64) -> Vec<Vec<u8>> {
        let increment = encode(&["INCR", &self.counter(number)]);
        if !self.transactions {
            return vec![increment];
        }
        let append = encode(&["RPUSH", self.name, &number.to_string()]);
        let trim = encode(&["LTRIM", self.name, &format!("-{LIST_LENGTH}"), "-1"]);
        vec![encode(&["MULTI"]), increment, append, trim, encode(&["EXEC"])]
    }

    fn write_batch(self, client: &mut Client, progress: &Progress) -> io::Result<()> {
        let first = progress.sent.fetch_add(self.pipeline, SeqCst);
        let writes: Vec<_> = (first..first + self.pipeline).map(|number| self.commands(number)).collect();
        client.try_send(&writes.concat().concat())?;
        for commands in writes {
            for _ in commands {
                let reply = client.try_read()?;
                assert!(!reply.is_error(), "writer {} was refused: {reply:?}", self.name);
            }
            progress.acknowledged.fetch_add(1, SeqCst);
        }
        Ok(())
    }

    /// How many of its writes the server holds. They must be exactly the first ones.
    #[track_caller]
    fn writes_held(self, client: &mut Client) -> u64 {
        let number = |reply: &Reply| match reply {
            Reply::Null => 0,
            reply => reply.text().parse::<u64>().expect("a writer's value is a number"),
        };
        let counters = client.pipeline((0..COUNTERS).map(|index| ["GET".to_owned(), self.counter(index)]));
        let counters: Vec<u64> = counters.iter().map(number).collect();
        let held: u64 = counters.iter().sum();
        let expected: Vec<u64> = (0..COUNTERS).map(|index| held.saturating_sub(index).div_ceil(COUNTERS)).collect();
        assert_eq!(counters, expected, "writer {}: a write is missing or repeated", self.name);
        if self.transactions {
            let list = client.call(&["LRANGE", self.name, "0", "-1"]).into_items();
            let (list, expected): (Vec<u64>, Vec<u64>) =
                (list.iter().map(number).collect(), (held.saturating_sub(LIST_LENGTH)..held).collect());
            assert_eq!(list, expected, "writer {}: a transaction is there in part", self.name);
        }
        held
    }
}
