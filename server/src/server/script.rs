//! Running a script as one unit, and serving others while it runs too long.

use std::ops::ControlFlow;
use std::time::Duration;

use perdure_formats::resp::{Protocol, Storage};
use perdure_scripting::{Host, Script};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};
use perdure_store::room::{self, NO_ROOM};

use super::gate::Origin;
use super::{CommandEntry, Server};
use crate::clients::{Client, Output};
use crate::scripts::RunningScript;

/// A call of EVAL, FCALL or one of their kin.
pub(crate) struct Invocation<'a> {
    pub args: Args<'a>,
    pub key_count: usize,
    pub is_function: bool,
    pub is_read_only: bool,
}

/// The server as a script sees it. The caller's output is a scratch buffer meanwhile.
struct ScriptHost<'a> {
    server: &'a mut Server,
    client: &'a mut Client,
    call: Args<'a>,
    last_error: Option<Error>,
}

impl ScriptHost<'_> {
    fn reject(&mut self, entry: Option<&CommandEntry>, error: Error) -> Result {
        self.server.stats.count_rejection(entry.map(|entry| entry.id), error.text());
        self.client.reply().error(error.text());
        Err(error)
    }
}

impl Host for ScriptHost<'_> {
    fn call(&mut self, args: &[&[u8]], protocol: Protocol) -> &[u8] {
        self.client.reply().truncate(0);
        self.client.reply().set_protocol(protocol);
        let result = match self.server.commands.find(args[0], args.get(1).copied()) {
            Err(_) => self.reject(None, Error::fixed("ERR Unknown command called from script")),
            Ok(entry) => match self.server.admit(self.client, entry, args, Origin::Script) {
                Ok(_) => self.server.call_nested(self.client, entry, args),
                Err(error) => self.reject(Some(entry), error),
            },
        };
        self.last_error = result.err();
        if self.client.reply().has_overflowed() {
            self.client.reply().truncate(0);
            self.client.reply().error(NO_ROOM.text());
        }
        self.client.reply().as_bytes()
    }

    fn may_call(&mut self, args: &[&[u8]]) -> Option<bool> {
        let (entry, session) = (self.server.commands.find(args[0], args.get(1).copied()).ok()?, &self.client.session);
        Some(
            entry.spec.accepts(args.len())
                && self.server.access.acl().check(session.user, entry.id, args, session.db).is_ok(),
        )
    }

    fn poll(&mut self) -> ControlFlow<()> {
        let server = &mut *self.server;
        let (threshold, clock) = (Duration::from_millis(server.config.busy_threshold_ms), server.clock());
        let Some(script) = server.scripts.running_mut() else { return ControlFlow::Break(()) };
        if !threshold.is_zero() && clock.saturating_sub(script.started) >= threshold {
            if script.call.is_empty() {
                log::warn!("A script has run for {} ms. Other clients now get BUSY", threshold.as_millis());
                script.call = self.call.iter().map(|arg| arg.to_vec()).collect();
            }
            if let Some(driver) = server.driver.clone() {
                driver.serve_others(server);
            }
        }
        match server.scripts.running() {
            Some(script) if !script.is_killed => ControlFlow::Continue(()),
            _ => ControlFlow::Break(()),
        }
    }
}

impl Server {
    pub(crate) fn run_script(&mut self, client: &mut Client, script: &Script, invocation: Invocation) -> Result {
        let (Invocation { args, key_count, is_function, is_read_only }, flags) = (invocation, script.flags());
        if is_read_only && flags.declared && !flags.no_writes {
            return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
        }
        *self.scripts.running_mut() = Some(RunningScript {
            caller: client.conn(),
            is_function,
            is_read_only: is_read_only || flags.no_writes,
            is_judged: flags.declared,
            started: self.now.monotonic,
            call: Vec::new(),
            has_written: false,
            is_killed: false,
        });
        let db = client.session.db;
        let mut output = client.replace_output(Output::new(Storage { has_room: room::has, ..Storage::default() }));
        let (result, last_error) = self.nest(|server| {
            let mut host = ScriptHost { server, client, call: args, last_error: None };
            let (keys, argv) = args[3..].split_at(key_count);
            (script.run(keys, argv, &mut host, output.reply()), host.last_error)
        });
        client.replace_output(output);
        client.session.db = db;
        *self.scripts.running_mut() = None;
        // A command's error that ends the script is one error, not two.
        if let (Err(error), Some(last)) = (&result, last_error)
            && error.text().starts_with(last.text())
        {
            self.stats.uncount_error(last.text());
        }
        result
    }
}
