//! A compiled script or function, and running it.

use std::rc::Rc;

use mlua::{LuaString, RegistryKey};
use perdure_formats::resp::ReplyBuffer;
use perdure_store::error::Result;

use crate::failure::Failure;
use crate::flags::Flags;
use crate::headroom::making;
use crate::host::{self, Budget, Host, RunState, with_run};
use crate::settings::Kind;
use crate::to_reply::ReplyWriter;
use crate::vm::Vm;

/// A cheap handle. It stays valid when the script is flushed or its library is replaced.
#[derive(Clone)]
pub struct Script(Rc<Compiled>);

struct Compiled {
    /// Not an `mlua::Function`, of which only a few thousand can be held at once.
    code: RegistryKey,
    flags: Flags,
    vm: Rc<Vm>,
}

impl Script {
    pub(crate) fn new(vm: &Rc<Vm>, code: RegistryKey, flags: Flags) -> Self {
        Self(Rc::new(Compiled { code, flags, vm: Rc::clone(vm) }))
    }

    pub fn flags(&self) -> Flags {
        self.0.flags
    }

    /// Writes one reply, or writes nothing and returns the error that the script raised or returned.
    pub fn run(&self, keys: &[&[u8]], argv: &[&[u8]], host: &mut dyn Host, reply: &mut ReplyBuffer) -> Result {
        let vm = &self.0.vm;
        let kill_text = match vm.kind {
            Kind::Scripts => "ERR Script killed by user with SCRIPT KILL.",
            Kind::Functions => "ERR Script killed by user with FUNCTION KILL.",
        };
        let start = reply.len();
        let mut state = RunState { kill_text, ..RunState::default() };
        vm.fit_to_room();
        let result = host::lend(host, &mut state, || self.run_lent(keys, argv, reply));
        vm.reclaim();
        result.map_err(|failure| {
            reply.truncate(start);
            failure.into_reply()
        })
    }

    fn run_lent(&self, keys: &[&[u8]], argv: &[&[u8]], reply: &mut ReplyBuffer) -> std::result::Result<(), Failure> {
        let Compiled { code, vm, .. } = &*self.0;
        let list = |items: &[&[u8]]| vm.lua.create_sequence_from(items.iter().map(LuaString::wrap));
        let bytes = keys.iter().chain(argv).map(|item| item.len() + 1).sum();
        let (keys, argv) =
            making(&vm.lua, bytes, || Ok((list(keys)?, list(argv)?))).map_err(|error| Failure::of(&error))?;
        let value = vm.run((code, keys, argv))?;
        let mut writer = ReplyWriter {
            tags: &vm.tags,
            script_protocol: with_run(|run| run.state.protocol),
            budget: Budget::new(vm.settings.memory_limit_bytes),
            start: reply.len(),
            reply,
        };
        writer.value(&value, 0).map_err(|error| Failure::of(&error))
    }
}
