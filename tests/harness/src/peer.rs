//! Starting third-party servers and running their tools.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Stdio};

use crate::{Process, TIMEOUT, wait_until};

/// Runs a server, and waits until it listens.
pub(crate) fn serve(command: &mut Command, address: SocketAddr) -> Process {
    let name = command.get_program().to_string_lossy().into_owned();
    let mut process = Process::spawn(command);
    wait_until(&format!("{name} listens"), || {
        assert_eq!(process.exit_status(), None, "{name} exited");
        TcpStream::connect(address).is_ok()
    });
    process
}

/// What a command prints when it is given a short input. It must succeed.
pub(crate) fn output_of(command: &mut Command, input: &[u8]) -> Vec<u8> {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().expect("the tool starts");
    child.stdin.take().expect("its input is piped").write_all(input).expect("it takes its input");
    let output = child.wait_with_output().expect("a child can be waited for");
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// One HTTP request with a JSON body, which must succeed.
pub(crate) fn request(address: SocketAddr, method: &str, path: &str, body: &str) {
    let mut stream = TcpStream::connect(address).expect("the server accepts a connection");
    stream.set_read_timeout(Some(TIMEOUT)).expect("a timeout can be set");
    let headers = format!("Host: {address}\r\nConnection: close\r\nContent-Type: application/json");
    let text = format!("{method} {path} HTTP/1.1\r\n{headers}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(text.as_bytes()).expect("the request can be sent");
    let mut reply = String::new();
    stream.read_to_string(&mut reply).expect("the server replies");
    assert!(reply.starts_with("HTTP/1.1 2"), "{method} {path}: {reply}");
}
