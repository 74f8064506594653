//! A web server on loopback that stands in for a service.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};

/// Gives one answer to every request, and keeps the requests.
pub struct Mock {
    pub address: SocketAddr,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Mock {
    pub fn start(status: u16, body: impl Into<String>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a port is free");
        let mock = Self { address: listener.local_addr().expect("it has an address"), requests: Arc::default() };
        let (requests, body) = (mock.requests.clone(), body.into());
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let (mut reader, mut request) = (BufReader::new(&stream), String::new());
                while reader.read_line(&mut request).is_ok_and(|count| count > 2) {}
                let length = request.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
                if reader.take(length.unwrap_or(0)).read_to_string(&mut request).is_err() || request.is_empty() {
                    continue;
                }
                requests.lock().expect("no thread panics").push(request);
                let head = format!("HTTP/1.1 {status} Mock\r\nConnection: close\r\nContent-Length: {}", body.len());
                let _ = stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes());
            }
        });
        mock
    }

    /// Asserts that there were so many requests, each with all these texts.
    #[track_caller]
    pub fn saw(&self, count: usize, texts: &[&str]) {
        let requests = self.requests.lock().expect("no thread panics").clone();
        let complete = requests.iter().all(|request| texts.iter().all(|text| request.contains(text)));
        assert!(requests.len() == count && complete, "{requests:#?}");
    }
}
