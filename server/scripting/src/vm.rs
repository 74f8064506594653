//! One sandboxed Lua interpreter.

use std::cell::Cell;

use mlua::chunk::ChunkMode;
use mlua::{Function, HookTriggers, IntoLuaMulti, Lua, LuaOptions, StdLib, Table, Value, VmState};
use perdure_store::room;

use crate::failure::{self, Failure, SANDBOX};
use crate::host::{self, with_run};
use crate::settings::{Kind, Settings};
use crate::to_reply::Tags;
use crate::{modules, register};

const INSTRUCTIONS_PER_POLL: u32 = 100_000;
/// What a script may leave behind.
const GARBAGE_BYTES: usize = 2 << 20;
const SMALL_HEAP_BYTES: usize = 256 << 10;

pub struct Vm {
    pub kind: Kind,
    pub settings: Settings,
    pub tags: Tags,
    environment: Table,
    run: Function,
    run_library: Function,
    /// The size of the heap after the last full collection.
    collected_to: Cell<usize>,
    pub lua: Lua,
}

impl Vm {
    pub fn new(kind: Kind, settings: Settings) -> Self {
        Self::build(kind, settings).expect("the sandbox is constant, and is built before memory is limited")
    }

    fn build(kind: Kind, settings: Settings) -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        let native = modules::random::module(&lua)?;
        native.raw_set("caught", lua.create_function(failure::caught)?)?;
        native.raw_set("record", lua.create_function(failure::record)?)?;
        native.raw_set("poll", lua.create_function(|_, ()| host::poll())?)?;
        let library_api = modules::server::basics(&lua, settings.log)?;
        register::define_register_function(&lua, &library_api)?;

        let sandbox = lua.load(include_str!("sandbox.lua")).set_name(format!("={SANDBOX}"));
        let entries: Table = sandbox.call((native, modules::all(&lua, kind, settings)?, library_api))?;
        let vm = Self {
            kind,
            settings,
            tags: Tags::new(&lua)?,
            environment: entries.raw_get("environment")?,
            run: entries.raw_get(if kind == Kind::Scripts { "run_script" } else { "run_function" })?,
            run_library: entries.raw_get("run_library")?,
            collected_to: Cell::new(0),
            lua,
        };
        let triggers = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_POLL);
        vm.lua.set_global_hook(triggers, |_, _| host::poll().map(|()| VmState::Continue))?;
        vm.lua.gc_collect()?;
        vm.lua.set_memory_limit(settings.memory_limit_bytes)?;
        Ok(vm)
    }

    /// Compiles text, never bytecode.
    pub fn compile(&self, code: &[u8]) -> mlua::Result<Function> {
        self.fit_to_room();
        let name = if self.kind == Kind::Scripts { "@user_script" } else { "@user_function" };
        let chunk = self.lua.load(code).set_name(name).set_mode(ChunkMode::Text);
        chunk.set_environment(self.environment.clone()).into_function()
    }

    /// Runs a script or a function, given with its keys and arguments. The host must have been lent.
    pub fn run(&self, code_keys_argv: impl IntoLuaMulti) -> Result<Value, Failure> {
        outcome(self.run.call(code_keys_argv))
    }

    /// Runs the body of a library. The host must have been lent.
    pub fn run_library(&self, body: Function) -> Result<Value, Failure> {
        outcome(self.run_library.call(body))
    }

    /// The size of the heap. A small one is collected first, if it has changed, as up to half of it is garbage.
    pub fn used_bytes(&self) -> usize {
        if self.lua.used_memory() < SMALL_HEAP_BYTES && self.lua.used_memory() != self.collected_to.get() {
            self.collect();
        }
        self.lua.used_memory()
    }

    /// Limits the heap to what the server has left for now. Lua may hold as much garbage as it has data.
    pub fn fit_to_room(&self) {
        let limit = self.lua.used_memory().saturating_add((room::left(GARBAGE_BYTES) / 2).max(GARBAGE_BYTES));
        // Only an interpreter that someone else has made cannot be limited.
        let _ = self.lua.set_memory_limit(limit.min(self.settings.memory_limit_bytes));
    }

    /// Lua 5.1 does not collect when an allocation fails, so what one script left could starve the next, or evict keys.
    #[inline]
    pub fn reclaim(&self) {
        let garbage = GARBAGE_BYTES.min(self.settings.memory_limit_bytes / 4);
        if self.lua.used_memory() > 2 * self.collected_to.get() + garbage {
            self.collect();
        }
    }

    fn collect(&self) {
        // Only a finalizer could make this fail, and scripts cannot make one.
        let _ = self.lua.gc_collect();
        self.collected_to.set(self.lua.used_memory());
    }
}

fn outcome(returned: mlua::Result<(bool, Value)>) -> Result<Value, Failure> {
    match returned.map_err(|error| Failure::of(&error))? {
        (true, value) => Ok(value),
        // Lua calls no handler when it is out of memory, or out of stack for the handler.
        (false, error) => Err(with_run(|run| run.state.failure.take()).unwrap_or_else(|| {
            Failure::of(&match error {
                Value::Error(error) => *error,
                other => mlua::Error::runtime(other.to_string().unwrap_or_default()),
            })
        })),
    }
}
