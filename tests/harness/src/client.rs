//! A blocking client, over TCP or a Unix socket, with pipelining.

use std::collections::BTreeMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;

use crate::{Reply, TIMEOUT};

/// A pipeline is sent in pieces that fit in socket buffers, so that it cannot block on replies that nobody reads.
const PIPELINE_PIECE_BYTES: usize = 32 * 1024;

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

/// One connection. It reads both protocols; send `HELLO 3` to switch.
pub struct Client {
    stream: BufReader<Box<dyn Stream>>,
}

/// A command as it goes on the wire, and into a log.
pub fn encode(command: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", command.len()).into_bytes();
    for argument in command {
        bytes.extend_from_slice(format!("${}\r\n", argument.as_ref().len()).as_bytes());
        bytes.extend_from_slice(argument.as_ref());
        bytes.extend_from_slice(b"\r\n");
    }
    bytes
}

impl Client {
    /// Connects to a port on loopback.
    pub fn local(port: u16) -> io::Result<Client> {
        Client::tcp((Ipv4Addr::LOCALHOST, port).into())
    }

    pub fn tcp(address: SocketAddr) -> io::Result<Client> {
        let stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Client::over(stream))
    }

    pub fn unix(path: impl AsRef<Path>) -> io::Result<Client> {
        let stream = UnixStream::connect(path)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Client::over(stream))
    }

    /// Speaks over a stream that the caller has connected, with timeouts of the caller's choice.
    pub fn over(stream: impl Read + Write + Send + 'static) -> Client {
        Client { stream: BufReader::new(Box::new(stream)) }
    }

    /// Sends any bytes, and reads nothing.
    pub fn try_send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)
    }

    pub fn try_read(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.stream)
    }

    pub fn try_call(&mut self, command: &[impl AsRef<[u8]>]) -> io::Result<Reply> {
        self.try_send(&encode(command))?;
        self.try_read()
    }

    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) {
        self.try_send(bytes).expect("the server takes a request");
    }

    #[track_caller]
    pub fn read(&mut self) -> Reply {
        self.try_read().expect("the server replies")
    }

    /// The reply to a command, which may be an error reply.
    #[track_caller]
    pub fn call(&mut self, command: &[impl AsRef<[u8]>]) -> Reply {
        match self.try_call(command) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {}: {error}", command[0].as_ref().escape_ascii()),
        }
    }

    /// [`Client::call`] for a command whose words are separated by spaces.
    #[track_caller]
    pub fn ask(&mut self, line: &str) -> Reply {
        self.call(&line.split_whitespace().collect::<Vec<_>>())
    }

    /// [`Client::ask`] for a command that must succeed.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> Reply {
        let reply = self.ask(line);
        assert!(!reply.is_error(), "{line} failed: {reply:?}");
        reply
    }

    /// Sends many commands without waiting for each reply.
    #[track_caller]
    pub fn pipeline<A: AsRef<[u8]>>(&mut self, commands: impl IntoIterator<Item = impl AsRef<[A]>>) -> Vec<Reply> {
        let mut commands = commands.into_iter().peekable();
        let (mut replies, mut piece, mut sent) = (Vec::new(), Vec::new(), 0);
        while let Some(command) = commands.next() {
            piece.extend(encode(command.as_ref()));
            sent += 1;
            if piece.len() >= PIPELINE_PIECE_BYTES || commands.peek().is_none() {
                self.send(&std::mem::take(&mut piece));
                while replies.len() < sent {
                    replies.push(self.read());
                }
            }
        }
        replies
    }

    /// The fields of one section of INFO.
    #[track_caller]
    pub fn info(&mut self, section: &str) -> BTreeMap<String, String> {
        let text = self.run(&format!("INFO {section}")).text();
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    }

    /// One field of INFO's default sections.
    #[track_caller]
    pub fn info_field(&mut self, name: &str) -> String {
        self.info("").remove(name).unwrap_or_else(|| panic!("INFO has no field {name}"))
    }

    #[track_caller]
    pub fn info_number(&mut self, name: &str) -> i64 {
        let value = self.info_field(name);
        value.parse().unwrap_or_else(|_| panic!("INFO's {name} is not a whole number: {value}"))
    }

    #[track_caller]
    pub fn config(&mut self, name: &str) -> String {
        match self.call(&["CONFIG", "GET", name]).into_pairs().as_slice() {
            [(_, value)] => value.text(),
            other => panic!("CONFIG GET {name} gave {other:?}"),
        }
    }

    #[track_caller]
    pub fn set_config(&mut self, name: &str, value: &str) {
        assert_eq!(self.call(&["CONFIG", "SET", name, value]), Reply::ok(), "CONFIG SET {name} {value}");
    }

    /// Waits until no save or rewrite is running or scheduled.
    #[track_caller]
    pub fn wait_for_background_jobs(&mut self) {
        crate::wait_until("saves and rewrites are over", || {
            let info = self.info("persistence");
            let flags = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"];
            flags.iter().all(|&flag| info[flag] == "0")
        });
    }

    /// Runs BGREWRITEAOF to a successful end.
    #[track_caller]
    pub fn rewrite_log(&mut self) {
        self.wait_for_background_jobs();
        self.run("BGREWRITEAOF");
        self.wait_for_background_jobs();
        assert_eq!(self.info_field("aof_last_bgrewrite_status"), "ok");
    }
}
