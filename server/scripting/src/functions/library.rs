//! One library: running its body, and describing what that registered.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::time::{Duration, Instant};

use perdure_formats::resp::{Protocol, ReplyBuffer};
use perdure_store::error::{Error, Result};

use super::stored::{checked_name, split_library};
use crate::host::{self, Host, RunState};
use crate::register::{Registration, collect_registrations};
use crate::vm::Vm;
use crate::{Script, failure};

pub struct Library {
    pub name: String,
    pub source: Box<[u8]>,
    /// By their names in lower case.
    pub functions: BTreeMap<Vec<u8>, Function>,
}

pub struct Function {
    pub name: String,
    description: Option<Vec<u8>>,
    pub script: Script,
}

impl Library {
    pub fn load(vm: &Rc<Vm>, source: &[u8], time_limit: Option<Duration>) -> Result<Self> {
        let (name, code) = split_library(source)?;
        let registrations = run_body(vm, code, time_limit).inspect_err(|_| vm.reclaim())?;
        if registrations.is_empty() {
            return Err(Error::fixed("ERR No functions registered"));
        }
        let mut functions = BTreeMap::new();
        for Registration { name, description, callback, flags } in registrations {
            let script = Script::new(vm, callback, flags);
            let function = Function { name: checked_name("Function", &name)?, description, script };
            // Valkey takes names that differ only in case, so its snapshots may hold them. The last one is called.
            if functions.insert(name.to_ascii_lowercase(), function).is_some_and(|old| old.name.as_bytes() == name) {
                return Err(Error::fixed("ERR Function already exists in the library"));
            }
        }
        Ok(Self { name, source: source.into(), functions })
    }

    /// Its element of the reply to FUNCTION LIST.
    pub fn write_description(&self, with_code: bool, reply: &mut ReplyBuffer) {
        reply.map(3 + usize::from(with_code));
        for text in ["library_name", &self.name, "engine", "LUA", "functions"] {
            reply.bulk(text.as_bytes());
        }
        reply.array(self.functions.len());
        for function in self.functions.values() {
            reply.map(3);
            for text in ["name", &function.name, "description"] {
                reply.bulk(text.as_bytes());
            }
            reply.bulk_or_null(function.description.as_deref());
            reply.bulk(b"flags");
            let flags = function.script.flags().names();
            reply.set(flags.len());
            flags.into_iter().for_each(|flag| reply.simple(flag));
        }
        if with_code {
            reply.bulk(b"library_code");
            reply.bulk(&self.source);
        }
    }
}

fn run_body(vm: &Vm, code: &[u8], time_limit: Option<Duration>) -> Result<Vec<Registration>> {
    let body = vm
        .compile(code)
        .map_err(|error| Error::new(format!("ERR Error compiling function: {}", failure::message(&error))))?;
    let mut loader = Loader { deadline: time_limit.map(|limit| Instant::now() + limit) };
    let mut state = RunState { kill_text: "ERR FUNCTION LOAD timeout", ..RunState::default() };
    let (outcome, registrations) =
        collect_registrations(&vm.lua, || host::lend(&mut loader, &mut state, || vm.run_library(body)));
    outcome.map_err(|failure| Error::new(format!("ERR Error registering functions: {}", failure.text)))?;
    Ok(registrations)
}

/// The host of a library's body, which has a clock and no server.
struct Loader {
    deadline: Option<Instant>,
}

impl Host for Loader {
    fn call(&mut self, _: &[&[u8]], _: Protocol) -> &[u8] {
        b"-ERR Commands cannot be called while a library loads\r\n"
    }

    fn may_call(&mut self, _: &[&[u8]]) -> Option<bool> {
        Some(false)
    }

    fn poll(&mut self) -> ControlFlow<()> {
        match self.deadline {
            Some(deadline) if Instant::now() > deadline => ControlFlow::Break(()),
            _ => ControlFlow::Continue(()),
        }
    }
}
