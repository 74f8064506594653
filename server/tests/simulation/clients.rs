//! Clients that turn the replies that they get into promises.

use std::collections::VecDeque;
use std::time::Duration;

use perdure_formats::resp::Value;
use perdure_persistence::Fsync;
use perdure_server::clients::ConnId;

use crate::promises::{Crash, LogPosition, Promises};
use crate::simulation::{Simulation, words};
use crate::workload::{Meaning, Request};

pub struct Client {
    conn: ConnId,
    unanswered: VecDeque<Sent>,
    /// The place of its last acknowledged write.
    last_write: LogPosition,
}

struct Sent {
    command: String,
    meaning: Meaning,
    /// None while it waits for its turn.
    ran: Option<Ran>,
}

#[derive(Clone, Copy)]
struct Ran {
    place: LogPosition,
    counter_place: LogPosition,
    time: Duration,
    fsync: Fsync,
}

impl Client {
    pub fn connect(server: &mut Simulation) -> Self {
        Self { conn: server.connect(), unanswered: VecDeque::new(), last_write: 0 }
    }

    /// Whether a request would be looked at as soon as it is sent. Replies to earlier writes may still be to come.
    pub fn is_free(&self, server: &Simulation) -> bool {
        let may_block = |sent: &Sent| {
            ["WAITAOF", "SAVE", "FLUSHALL", "SHUTDOWN", "PERDURE"].iter().any(|name| sent.command.starts_with(name))
        };
        server.wants_input(self.conn) && !self.unanswered.iter().any(may_block)
    }

    pub fn send(&mut self, server: &mut Simulation, request: Request) {
        server.send(self.conn, &request.iter().map(|(command, _)| command.as_str()).collect::<Vec<_>>().join("; "));
        self.unanswered.extend(request.into_iter().map(|(command, meaning)| Sent { command, meaning, ran: None }));
    }

    /// Call after [`Promises::observe`].
    pub fn listen(&mut self, server: &mut Simulation, promises: &mut Promises, is_traced: bool) {
        if server.wants_input(self.conn) {
            let (place, counter_place) = (promises.now(), promises.counter_place());
            let (time, fsync) = (server.now().monotonic, server.real.config().persistence.fsync);
            for sent in &mut self.unanswered {
                sent.ran.get_or_insert(Ran { place, counter_place, time, fsync });
            }
        }
        for reply in server.replies(self.conn) {
            let Sent { command, meaning, ran } = self.unanswered.pop_front().expect("a reply answers a request");
            if is_traced {
                println!("  {command:.60} -> {:.100} (place {:?})", words(&reply), ran.map(|ran| ran.place));
            }
            if let Value::Error(error) = &reply {
                let is_misspelt = ["unknown", "wrong number", "syntax"].iter().any(|word| error.contains(word));
                assert!(!is_misspelt, "{command}: {error}");
            } else if let Some(ran) = ran {
                self.take_at_its_word(meaning, ran, &reply, promises);
            }
        }
    }

    fn take_at_its_word(&mut self, meaning: Meaning, ran: Ran, reply: &Value, promises: &mut Promises) {
        match meaning {
            Meaning::Write => {
                self.last_write = ran.place;
                promises.earn(ran.place, Crash::Kill);
                promises.shown(ran.place);
                if ran.fsync == Fsync::EverySecond {
                    promises.second_passed(ran.time);
                }
            }
            Meaning::Counter => promises.shown(ran.counter_place),
            Meaning::Size => promises.shown(ran.place),
            Meaning::WaitAof if words(reply) == "1 0" => promises.earn(self.last_write, Crash::PowerCut),
            Meaning::Save => promises.saved(ran.place, false),
            Meaning::WaitAof | Meaning::Nothing => {}
        }
    }
}
