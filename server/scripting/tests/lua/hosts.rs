//! Stand-ins for the server, and short ways to run a script on them.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::ops::ControlFlow;

use perdure_formats::resp::{Protocol, ReplyBuffer};
use perdure_harness::{Reply, Server, encode};
use perdure_scripting::{Host, Script, Scripting};
use perdure_store::error::Result;

/// Answers each command with its number of arguments, and kills the script at a chosen poll.
#[derive(Default)]
pub struct Counter {
    pub kill_at_poll: Option<usize>,
    pub polls: usize,
    pub calls_after_kill: usize,
    reply: Vec<u8>,
}

impl Counter {
    pub fn killing_at(poll: usize) -> Self {
        Self { kill_at_poll: Some(poll), ..Self::default() }
    }
}

impl Host for Counter {
    fn call(&mut self, args: &[&[u8]], _: Protocol) -> &[u8] {
        self.calls_after_kill += usize::from(self.kill_at_poll.is_some_and(|poll| self.polls >= poll));
        self.reply = format!(":{}\r\n", args.len()).into_bytes();
        &self.reply
    }

    fn may_call(&mut self, args: &[&[u8]]) -> Option<bool> {
        (args[0] == b"get").then(|| args[1] == b"mine")
    }

    fn poll(&mut self) -> ControlFlow<()> {
        self.polls += 1;
        if self.kill_at_poll == Some(self.polls) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// Sends each command on to a real server.
pub struct Forwarder {
    stream: TcpStream,
    protocol: Protocol,
    reply: Vec<u8>,
}

impl Forwarder {
    pub fn to(server: &Server) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", server.port())).expect("connect");
        Self { stream, protocol: Protocol::Resp2, reply: Vec::new() }
    }

    pub fn ask(&mut self, args: &[&[u8]], protocol: Protocol) -> Reply {
        parsed(self.call(args, protocol))
    }

    fn exchange(&mut self, args: &[&[u8]]) {
        self.stream.write_all(&encode(args)).expect("send");
        self.reply.clear();
        while Reply::read(&mut &self.reply[..]).is_err() {
            let mut piece = vec![0; 1 << 18];
            let len = self.stream.read(&mut piece).expect("receive");
            assert_ne!(len, 0, "the server hung up");
            self.reply.extend_from_slice(&piece[..len]);
        }
    }
}

impl Host for Forwarder {
    fn call(&mut self, args: &[&[u8]], protocol: Protocol) -> &[u8] {
        if std::mem::replace(&mut self.protocol, protocol) != protocol {
            self.exchange(&[b"HELLO", if protocol == Protocol::Resp2 { b"2" } else { b"3" }]);
        }
        self.exchange(args);
        &self.reply
    }

    fn may_call(&mut self, _: &[&[u8]]) -> Option<bool> {
        Some(true)
    }

    fn poll(&mut self) -> ControlFlow<()> {
        ControlFlow::Continue(())
    }
}

pub fn scripting() -> Scripting {
    Scripting::new(|_, _| {})
}

/// Exactly one reply.
fn parsed(mut bytes: &[u8]) -> Reply {
    let reply = Reply::read(&mut bytes).expect("a whole reply");
    assert!(bytes.is_empty(), "more follows the reply");
    reply
}

/// What a client gets from a command that writes a reply or fails.
pub fn reply_of(protocol: Protocol, command: impl FnOnce(&mut ReplyBuffer) -> Result) -> Reply {
    let mut reply = ReplyBuffer::new(protocol);
    if let Err(error) = command(&mut reply) {
        reply.error(error.text());
    }
    parsed(reply.as_bytes())
}

pub fn run(script: &Script) -> Reply {
    reply_of(Protocol::Resp2, |reply| script.run(&[], &[], &mut Counter::default(), reply))
}

pub fn eval_on(scripting: &mut Scripting, host: &mut dyn Host, source: &str) -> Reply {
    reply_of(Protocol::Resp2, |reply| scripting.scripts.evaluate(source.as_bytes())?.run(&[], &[], host, reply))
}

pub fn eval(scripting: &mut Scripting, source: &str) -> Reply {
    eval_on(scripting, &mut Counter::default(), source)
}

#[track_caller]
pub fn assert_fails(scripting: &mut Scripting, source: &str, part: &str) {
    let reply = eval(scripting, source);
    assert!(matches!(&reply, Reply::Error(text) if text.contains(part)), "{source}\ngave {reply:?}, not {part:?}");
}

/// Runs a test with the stack that the crate asks for, and no more.
pub fn with_stated_stack(test: fn()) {
    let thread = std::thread::Builder::new().stack_size(perdure_scripting::STACK_BYTES).spawn(test);
    thread.expect("spawn").join().expect("the test passes");
}
