//! Two shards on one thread, with no server around them. Each keeps its promises whatever happens to the other.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use perdure_formats::aof::LogOffset;
use perdure_formats::resp::{Protocol, ReplyBuffer, Value, parse_value};
use perdure_persistence::clock::Now;
use perdure_persistence::workers::Lane;
use perdure_persistence::{Purpose, Stride};
use perdure_server::commands::find_row;
use perdure_server::shard::{Caller, Shard};
use perdure_store::Random;
use perdure_store::context::Request;

use crate::RETAINED_MEMORY;
use crate::disk::SimulatedDisk;
use crate::simulation::{Jobs, config, environment};
use crate::storage::Storage;

/// A shard whose only key is a counter of this name.
struct Counter {
    key: &'static str,
    shard: Shard,
    disk: SimulatedDisk,
    jobs: Jobs,
    /// The values whose replies wait for the log.
    held: VecDeque<(LogOffset, i64)>,
    written: i64,
    acknowledged: i64,
}

impl Counter {
    fn start(key: &'static str, storage: Storage, now: Now, random: &mut Random) -> Self {
        let (disk, jobs) = (SimulatedDisk::new(storage), Jobs::default());
        let config = Rc::new(config(&["appendonly=yes", "appendfsync=always"]));
        let mut shard =
            Shard::new(config, environment(&disk, &jobs, Stride::default(), random), now).expect("the lock is free");
        shard.start(now);
        let mut counter = Self { key, shard, disk, jobs, held: VecDeque::new(), written: 0, acknowledged: 0 };
        while !counter.shard.is_serving() {
            assert_eq!(counter.shard.outcome(), None);
            counter.work(Lane::ALL[random.usize(..Lane::ALL.len())], now);
        }
        counter
    }

    fn add(&mut self, amount: &str, now: Now) -> i64 {
        let (row, mut reply) = (find_row(b"INCRBY", None).expect("a command"), ReplyBuffer::new(Protocol::Resp2));
        let args = ["INCRBY", self.key, amount].map(str::as_bytes);
        let caller = Caller { db: 0, reply: &mut reply, is_scripted: false, no_touch: false, are_writes_paused: false };
        self.shard
            .run((row.spec, row.handler.expect("it has data")), Request { args: &args, encoded: None }, caller, now)
            .expect("it runs");
        let Ok(Some((Value::Integer(sum), _))) = parse_value(reply.as_bytes()) else { panic!("it gives a number") };
        self.written = sum;
        self.held.push_back((self.shard.record_access(row.spec, &args), self.written));
        self.shard.end_unit(now);
        self.written
    }

    fn work(&mut self, lane: Lane, now: Now) {
        if let Some(report) = self.jobs.next(lane).and_then(|job| job()) {
            self.shard.report(report, now);
        }
        self.shard.advance_phase(now);
        self.shard.take_done(now);
        self.shard.drive(0, now);
        while self.shard.next_event().is_some() {}
        while let Some((_, value)) = self.held.pop_front_if(|(needs, _)| *needs <= self.shard.acknowledged()) {
            self.acknowledged = value;
        }
    }

    fn lose_power(&mut self, now: Now, random: &mut Random) {
        let (promised, storage) = (self.acknowledged..=self.written, self.disk.state().storage.after_power_cut(random));
        *self = Self::start(self.key, storage, now, random);
        let found = self.add("0", now);
        assert!(promised.contains(&found), "{} is {found}, and not in {promised:?}", self.key);
        assert_eq!(self.shard.keyspace().key_count(), 1);
        self.acknowledged = *promised.start();
    }
}

#[test]
fn two_shards_lose_nothing_to_their_own_or_each_others_stalls_and_power_cuts() {
    let _shared = RETAINED_MEMORY.read();
    for seed in 0..40 {
        let (mut random, mut now) = (Random::with_seed(seed), Now::default());
        let mut shards = ["left", "right"].map(|key| Counter::start(key, Storage::default(), now, &mut random));
        for turn in 0..2000 {
            now.monotonic += Duration::from_millis(1);
            now.wall += Duration::from_millis(1);
            // In the second half, the left one's disk hangs.
            let side = random.usize(..2);
            let (counter, is_stalled) = (&mut shards[side], side == 0 && turn >= 1000);
            match random.u8(..100) {
                0 if !is_stalled => counter.lose_power(now, &mut random),
                1 => _ = counter.shard.persist(now).0.request(Purpose::Rewrite),
                2..30 => assert_eq!(counter.written + 1, counter.add("1", now), "seed {seed}"),
                _ if is_stalled => _ = counter.shard.drive(0, now),
                _ => counter.work(Lane::ALL[random.usize(..Lane::ALL.len())], now),
            }
        }
        let [left, right] = shards.each_ref().map(|counter| counter.written - counter.acknowledged);
        assert!(left > 100 && right < 50, "seed {seed}: {left} and {right} writes wait");
        for counter in &mut shards {
            counter.lose_power(now, &mut random);
        }
    }
}
