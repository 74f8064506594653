//! A TCP relay on loopback that throttles, resets, stalls, truncates and refuses, in an order and at places that a seed
//! decides.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::RangeInclusive;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use rustix::net::sockopt::{set_socket_linger, set_socket_recv_buffer_size};

use crate::Random;

const BUFFER_BYTES: usize = 64 << 10;
/// A throttle lets each of so many reads through after a pause.
const THROTTLED_READS: u32 = 10;
const THROTTLE_PAUSE: Duration = Duration::from_millis(40);
const SLOW_DOWN: &str =
    "HTTP/1.1 503 Slow Down\r\nConnection: close\r\nContent-Length: 36\r\n\r\n<Error><Code>SlowDown</Code></Error>";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Blow {
    Throttle,
    Reset,
    /// The connection stays open, and carries nothing ever again.
    Stall,
    /// The connection ends in good order, in the middle of a message.
    Truncate,
    /// As a truncation, and the next connection is turned away: with 503 SlowDown if it speaks HTTP.
    Refuse,
}

/// Dropping it closes it.
pub struct Storm {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// The last comes first, each after so many more bytes in either direction.
    blows: Vec<(u64, Blow)>,
    refuses_next: bool,
    bytes_per_second: Option<u64>,
    closed: bool,
}

impl Storm {
    /// It is calm at first.
    pub fn start(server: SocketAddr) -> Storm {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a port on loopback is free");
        // A slow link holds little. Loopback would hold megabytes.
        set_socket_recv_buffer_size(&listener, 2 * BUFFER_BYTES).expect("a buffer can be sized");
        let storm = Storm { address: listener.local_addr().expect("it has an address"), state: Arc::default() };
        let state = storm.state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !lock(&state).closed) {
                if std::mem::take(&mut lock(&state).refuses_next) {
                    thread::spawn(move || refuse(client));
                    continue;
                }
                let Ok(server) = TcpStream::connect(server) else { continue };
                let ends = Arc::new(([client, server], AtomicBool::new(false)));
                for from in 0..2 {
                    let (ends, state) = (ends.clone(), state.clone());
                    thread::spawn(move || carry(&ends.0, from, &ends.1, &state));
                }
            }
        });
        storm
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Deals one blow of each kind, each so many bytes after the one before.
    pub fn brew(&self, random: &mut Random, gaps: RangeInclusive<i64>) {
        let mut kinds = vec![Blow::Throttle, Blow::Reset, Blow::Stall, Blow::Truncate, Blow::Refuse];
        let mut draw = |left| (random.within(gaps.clone()) as u64, kinds.swap_remove(random.below(left)));
        let blows: Vec<_> = (1..=5).rev().map(&mut draw).collect();
        println!("the storm, from its end: {blows:?}");
        lock(&self.state).blows = blows;
    }

    /// Whether every blow has been dealt.
    pub fn is_over(&self) -> bool {
        lock(&self.state).blows.is_empty()
    }

    /// Makes each connection a steady, slow link.
    pub fn limit(&self, bytes_per_second: u64) {
        lock(&self.state).bytes_per_second = Some(bytes_per_second);
    }
}

impl Drop for Storm {
    fn drop(&mut self) {
        lock(&self.state).closed = true;
        // Wakes the listener.
        let _ = TcpStream::connect(self.address);
    }
}

impl State {
    /// How many of these bytes pass, and what comes after them.
    fn judge(&mut self, count: usize) -> (usize, Option<Blow>) {
        if let Some((left, blow)) = self.blows.pop_if(|(left, _)| *left < count as u64) {
            self.refuses_next |= blow == Blow::Refuse;
            return (if blow == Blow::Throttle { count } else { left as usize }, Some(blow));
        }
        self.blows.last_mut().into_iter().for_each(|(left, _)| *left -= count as u64);
        (count, None)
    }
}

/// `ends` are the client and the server.
fn carry(ends: &[TcpStream; 2], from: usize, is_stalled: &AtomicBool, state: &Mutex<State>) {
    let (mut source, mut sink, mut buffer, mut throttled) = (&ends[from], &ends[1 - from], vec![0; BUFFER_BYTES], 0);
    let _ = sink.set_nodelay(true);
    while let Ok(count @ 1..) = source.read(&mut buffer) {
        if is_stalled.load(SeqCst) {
            continue;
        }
        let (passing, blow) = lock(state).judge(count);
        let rate = lock(state).bytes_per_second;
        thread::sleep(rate.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(count as f64 / rate as f64)));
        if throttled > 0 {
            throttled -= 1;
            thread::sleep(THROTTLE_PAUSE);
        }
        let is_written = sink.write_all(&buffer[..passing]).is_ok();
        match blow {
            None if is_written => {}
            Some(Blow::Throttle) if is_written => throttled = THROTTLED_READS,
            Some(Blow::Stall) => is_stalled.store(true, SeqCst),
            Some(Blow::Reset) => {
                // The reset goes out when both directions have let go of the socket.
                let _ = set_socket_linger(&ends[0], Some(Duration::ZERO));
                is_stalled.store(true, SeqCst);
                let _ = (ends[0].shutdown(Shutdown::Read), ends[1].shutdown(Shutdown::Both));
                return;
            }
            _ => break,
        }
    }
    // The client of a stalled connection does not learn that the server has given up.
    for end in &ends[usize::from(is_stalled.load(SeqCst))..] {
        let _ = end.shutdown(Shutdown::Both);
    }
}

fn refuse(mut client: TcpStream) {
    let mut buffer = vec![0; BUFFER_BYTES];
    let count = client.read(&mut buffer).unwrap_or(0);
    if buffer[..count].windows(9).any(|word| word == b" HTTP/1.1") && client.write_all(SLOW_DOWN.as_bytes()).is_ok() {
        while let Ok(1..) = client.read(&mut buffer) {}
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().expect("no thread of the relay panics")
}
