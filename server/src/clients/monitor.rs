//! MONITOR: a line for each command that runs.

use std::time::Duration;

use perdure_store::context::Args;

use super::outbox::Outbox;
use super::{Client, ConnId};

#[derive(Default)]
pub struct Monitors(Vec<ConnId>);

impl Monitors {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn set(&mut self, client: &mut Client, is_on: bool) {
        if std::mem::replace(&mut client.is_monitor, is_on) != is_on {
            self.0.retain(|&conn| conn != client.conn());
            self.0.extend(is_on.then_some(client.conn()));
        }
    }

    pub fn show(&self, time: Duration, db: usize, source: &str, args: Args, outbox: &mut Outbox) {
        let mut line = format!("{}.{:06} [{db} {source}]", time.as_secs(), time.subsec_micros());
        for arg in args {
            write_quoted(&mut line, arg);
        }
        for &conn in &self.0 {
            outbox.write(conn, |monitor| monitor.reply().simple(&line));
        }
    }
}

fn write_quoted(line: &mut String, arg: &[u8]) {
    line.push_str(" \"");
    for &byte in arg {
        match byte {
            b'\'' => line.push('\''),
            7 => line.push_str("\\a"),
            8 => line.push_str("\\b"),
            _ => line.extend(byte.escape_ascii().map(char::from)),
        }
    }
    line.push('"');
}
