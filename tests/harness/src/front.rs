//! An HTTP server that stands before a real one, and makes it behave as a cloud's service is documented to.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};

use percent_encoding::percent_decode_str;

use crate::Port;

/// A request or a reply.
#[derive(Clone, Debug, Default)]
pub struct Message {
    /// Such as `GET /bucket/key?query HTTP/1.1`, or `HTTP/1.1 200 OK`.
    pub line: String,
    /// The names are in lower case.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    /// The connection is closed after so many bytes of the body.
    pub cut_after: Option<usize>,
}

impl Message {
    pub fn request(method: &str, target: &str) -> Message {
        Message { line: format!("{method} {target} HTTP/1.1"), ..Message::default() }
    }

    pub fn reply(status: u16, body: impl Into<Vec<u8>>) -> Message {
        Message { line: format!("HTTP/1.1 {status} Front"), body: body.into(), ..Message::default() }
    }

    /// An error as S3, GCS and Azure word theirs.
    pub fn error(status: u16, code: &str, message: &str) -> Message {
        Message::reply(
            status,
            format!("<?xml version=\"1.0\"?>\n<Error><Code>{code}</Code><Message>{message}</Message></Error>"),
        )
    }

    /// In place of a reply, the connection is closed.
    pub fn hang_up() -> Message {
        Message::default()
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Message {
        self = self.without(name);
        self.headers.push((name.to_owned(), value.to_string()));
        self
    }

    pub fn without(mut self, name: &str) -> Message {
        self.headers.retain(|(found, _)| found != name);
        self
    }

    pub fn with_body(self, body: impl Into<Vec<u8>>) -> Message {
        Message { body: body.into(), ..self }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(found, _)| found == name).map(|(_, value)| value.as_str())
    }

    pub fn method(&self) -> &str {
        self.word(0)
    }

    pub fn status(&self) -> u16 {
        self.word(1).parse().expect("a reply has a status")
    }

    /// Decoded, and without the query.
    pub fn path(&self) -> String {
        decode(self.word(1).split('?').next().unwrap_or_default())
    }

    /// A parameter of the query, decoded.
    pub fn query(&self, name: &str) -> Option<String> {
        let pairs = self.word(1).split_once('?')?.1.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        pairs.into_iter().find(|(found, _)| *found == name).map(|(_, value)| decode(&value.replace('+', " ")))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Whether it asks S3, GCS or Azure for a listing.
    pub fn is_listing(&self) -> bool {
        self.query("list-type").is_some() || self.query("comp").as_deref() == Some("list")
    }

    /// Whether it asks S3, GCS or Azure to delete one object or many.
    pub fn is_deletion(&self) -> bool {
        (self.method() == "DELETE" && self.query("uploadId").is_none())
            || self.query("delete").is_some()
            || self.query("comp").as_deref() == Some("batch")
    }

    /// Sends a request to a server, and returns its reply. The host's name stays, so a signature holds.
    pub fn send(&self, server: SocketAddr) -> Message {
        let host = self.header("host").map_or(server.to_string(), str::to_owned);
        let exchange = || {
            let mut stream = TcpStream::connect(server)?;
            stream.set_nodelay(true)?;
            let closing = [("host", host), ("connection", "close".to_owned())];
            // A server may answer, and hang up, before it has read all.
            let _ = self.write(&mut stream, &closing, self.method() != "GET" && self.method() != "HEAD");
            Message::read(&mut BufReader::new(stream), self.method() != "HEAD")
        };
        exchange().map_or_else(|_| Message::hang_up(), |reply| reply.without("connection"))
    }

    fn word(&self, index: usize) -> &str {
        self.line.split(' ').nth(index).unwrap_or_default()
    }

    fn read(reader: &mut impl BufRead, has_body: bool) -> io::Result<Message> {
        let mut message = Message { line: read_line(reader)?, ..Message::default() };
        while let Some((name, value)) = read_line(reader)?.split_once(':') {
            message.headers.push((name.to_ascii_lowercase(), value.trim().to_owned()));
        }
        if has_body && message.header("transfer-encoding").is_some() {
            while let length @ 1.. = u64::from_str_radix(&read_line(reader)?, 16).map_err(io::Error::other)? {
                reader.take(length).read_to_end(&mut message.body)?;
                read_line(reader)?;
            }
        } else if let Some(length) = message.header("content-length").filter(|_| has_body) {
            message.body = vec![0; length.parse().map_err(io::Error::other)?];
            reader.read_exact(&mut message.body)?;
        }
        Ok(message.without("transfer-encoding"))
    }

    fn write(&self, stream: &mut TcpStream, more: &[(&str, String)], has_body: bool) -> io::Result<()> {
        let length = has_body.then(|| ("content-length", self.body.len().to_string()));
        let more: Vec<_> = more.iter().cloned().chain(length).collect();
        let own = self.headers.iter().filter(|(name, _)| more.iter().all(|(other, _)| other != name));
        let headers = own.map(|(name, value)| (name.as_str(), value.clone())).chain(more.iter().cloned());
        let head: String = headers.map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        stream.write_all(format!("{}\r\n{head}\r\n", self.line).as_bytes())?;
        let bytes = if has_body { self.body.len().min(self.cut_after.unwrap_or(usize::MAX)) } else { 0 };
        stream.write_all(&self.body[..bytes])
    }
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn read_line(reader: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    match reader.read_line(&mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(line.trim_end().to_owned()),
    }
}

/// Dropping it closes it.
pub struct Front {
    address: SocketAddr,
    _port: Option<Port>,
    state: Arc<Mutex<State>>,
    listener: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct State {
    requests: Vec<Message>,
    open: Vec<Option<TcpStream>>,
    closed: bool,
}

impl Front {
    pub fn start(answer: impl Fn(Message) -> Message + Send + Sync + 'static) -> Front {
        let port = Port::reserve();
        let mut front = Front::start_at((Ipv4Addr::LOCALHOST, port.number()).into(), answer);
        front._port = Some(port);
        front
    }

    /// The caller has reserved the port.
    pub(crate) fn start_at(address: SocketAddr, answer: impl Fn(Message) -> Message + Send + Sync + 'static) -> Front {
        let (state, answer) = (Arc::<Mutex<State>>::default(), Arc::new(answer));
        let listener = TcpListener::bind(address).expect("a reserved port is free");
        let shared = state.clone();
        let listener = thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !lock(&shared).closed) {
                let (state, answer) = (shared.clone(), answer.clone());
                let index = lock(&state).open.len();
                lock(&state).open.push(client.try_clone().ok());
                thread::spawn(move || {
                    let _ = serve(client, &*answer, &state);
                    lock(&state).open[index] = None;
                });
            }
        });
        Front { address, _port: None, state, listener: Some(listener) }
    }

    /// One that changes nothing, and only keeps the requests.
    pub fn watching(server: SocketAddr) -> Front {
        Front::start(move |request| request.send(server))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The requests since the last call, without their bodies.
    pub fn take_requests(&self) -> Vec<Message> {
        std::mem::take(&mut lock(&self.state).requests)
    }

    /// Ends the connections that there are, and refuses new ones.
    pub fn close(&mut self) {
        lock(&self.state).closed = true;
        if let Some(listener) = self.listener.take() {
            // Wakes the listener.
            let _ = TcpStream::connect(self.address());
            let _ = listener.join();
        }
        for stream in lock(&self.state).open.iter().flatten() {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Front {
    fn drop(&mut self) {
        self.close();
    }
}

fn serve(mut client: TcpStream, answer: &impl Fn(Message) -> Message, state: &Mutex<State>) -> io::Result<()> {
    client.set_nodelay(true)?;
    let mut reader = BufReader::new(client.try_clone()?);
    loop {
        let request = Message::read(&mut reader, true)?;
        let (has_body, is_last) = (request.method() != "HEAD", request.header("connection") == Some("close"));
        let head = Message { line: request.line.clone(), headers: request.headers.clone(), ..Message::default() };
        lock(state).requests.push(head);
        let reply = answer(request);
        if !reply.line.is_empty() {
            reply.write(&mut client, &[], has_body)?;
        }
        if reply.line.is_empty() || reply.cut_after.is_some() || is_last {
            return client.shutdown(Shutdown::Both);
        }
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
