//! The cache behind EVAL, EVALSHA and SCRIPT.

use std::collections::HashMap;
use std::rc::Rc;

use perdure_store::error::{Error, Result};

use crate::settings::{Kind, Settings};
use crate::vm::Vm;
use crate::{Flags, Memory, Script, Sha, failure};

/// How many scripts are kept that only EVAL has sent.
const MAX_EVALUATED: usize = 500;
const MAX_EVALUATED_BYTES: usize = 4 << 20;

struct Entry {
    script: Script,
    source: Box<[u8]>,
    last_use: u64,
}

pub struct Scripts {
    /// From SCRIPT LOAD: kept until a flush.
    loaded: HashMap<Sha, Entry>,
    /// From EVAL: the least recently used makes room.
    evaluated: HashMap<Sha, Entry>,
    uses: u64,
    evicted: u64,
    source_bytes: usize,
    vm: Rc<Vm>,
}

impl Scripts {
    pub(crate) fn new(settings: Settings) -> Self {
        let vm = Rc::new(Vm::new(Kind::Scripts, settings));
        Self { loaded: HashMap::new(), evaluated: HashMap::new(), uses: 0, evicted: 0, source_bytes: 0, vm }
    }

    /// SCRIPT LOAD.
    pub fn load(&mut self, source: &[u8]) -> Result<Sha> {
        let sha = Sha::of(source);
        if !self.loaded.contains_key(&sha) {
            let entry = self.evaluated.remove(&sha).map_or_else(|| self.compile(source), Ok)?;
            self.loaded.insert(sha, entry);
        }
        Ok(sha)
    }

    /// The script for EVAL, compiled unless it is cached.
    pub fn evaluate(&mut self, source: &[u8]) -> Result<Script> {
        let sha = Sha::of(source);
        if let Some(script) = self.touch(sha) {
            return Ok(script);
        }
        let entry = self.compile(source)?;
        let bytes = |evaluated: &HashMap<Sha, Entry>| evaluated.values().map(|entry| entry.source.len()).sum::<usize>();
        while self.evaluated.len() >= MAX_EVALUATED || bytes(&self.evaluated) > MAX_EVALUATED_BYTES {
            self.evict();
        }
        let script = entry.script.clone();
        self.evaluated.insert(sha, entry);
        Ok(script)
    }

    /// The script for EVALSHA.
    pub fn find(&mut self, sha: &[u8]) -> Option<Script> {
        self.touch(Sha::from_client(sha)?)
    }

    /// SCRIPT SHOW and SCRIPT EXISTS.
    pub fn source(&self, sha: &[u8]) -> Option<&[u8]> {
        let sha = Sha::from_client(sha)?;
        self.loaded.get(&sha).or_else(|| self.evaluated.get(&sha)).map(|entry| &*entry.source)
    }

    /// Forgets every script, and starts a new interpreter.
    pub fn flush(&mut self) {
        *self = Self { evicted: self.evicted, ..Self::new(self.vm.settings) };
    }

    pub fn count(&self) -> usize {
        self.loaded.len() + self.evaluated.len()
    }

    /// How many scripts have had to make room.
    pub fn evicted(&self) -> u64 {
        self.evicted
    }

    pub fn reset_evicted(&mut self) {
        self.evicted = 0;
    }

    pub fn memory(&self) -> Memory {
        Memory { vm_bytes: self.vm.used_bytes(), source_bytes: self.source_bytes }
    }

    fn touch(&mut self, sha: Sha) -> Option<Script> {
        self.uses += 1;
        let entry = self.loaded.get_mut(&sha).or_else(|| self.evaluated.get_mut(&sha))?;
        entry.last_use = self.uses;
        Some(entry.script.clone())
    }

    fn compile(&mut self, source: &[u8]) -> Result<Entry> {
        let (flags, code) = Flags::of_script(source)?;
        let code = self.vm.compile(code).and_then(|code| self.vm.lua.create_registry_value(code)).map_err(|error| {
            self.vm.reclaim();
            Error::new(format!("ERR Error compiling script (new function): {}", failure::message(&error)))
        })?;
        self.source_bytes += source.len();
        Ok(Entry { script: Script::new(&self.vm, code, flags), source: source.into(), last_use: self.uses })
    }

    fn evict(&mut self) {
        let oldest = self.evaluated.iter().min_by_key(|(_, entry)| entry.last_use).map(|(sha, _)| *sha);
        if let Some(entry) = oldest.and_then(|sha| self.evaluated.remove(&sha)) {
            self.source_bytes -= entry.source.len();
            self.evicted += 1;
        }
        self.vm.lua.expire_registry_values();
    }
}
