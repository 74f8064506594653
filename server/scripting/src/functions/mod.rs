//! The libraries behind FCALL and FUNCTION.

mod library;
mod stored;

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::Duration;

use perdure_formats::resp::ReplyBuffer;
use perdure_store::error::{Error, Result};
use perdure_store::glob;

use self::library::Library;
pub use self::stored::{libraries_of_dump, library_name};
use crate::settings::{Kind, Settings};
use crate::vm::Vm;
use crate::{Memory, Script};

/// How long the body of a library from a client may run.
const LOAD_TIME_LIMIT: Duration = Duration::from_millis(500);

/// What FUNCTION RESTORE does with the libraries that are there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RestorePolicy {
    Append,
    Replace,
    Flush,
}

pub struct Functions {
    catalog: Catalog,
    vm: Rc<Vm>,
}

impl Functions {
    pub(crate) fn new(settings: Settings) -> Self {
        Self { catalog: Catalog::default(), vm: Rc::new(Vm::new(Kind::Functions, settings)) }
    }

    /// The function for FCALL. Case does not matter.
    pub fn find(&self, name: &[u8]) -> Option<Script> {
        self.catalog.functions.get(&name.to_ascii_lowercase()).cloned()
    }

    /// FUNCTION LOAD. Returns the library's name. After an error nothing has changed.
    pub fn load(&mut self, source: &[u8], replace: bool) -> Result<String> {
        self.load_within(source, replace, Some(LOAD_TIME_LIMIT))
    }

    /// Loads or replaces a library from a snapshot or a log. It was accepted once, so a slow machine must not refuse it.
    pub fn load_stored(&mut self, source: &[u8]) -> Result<String> {
        self.load_within(source, true, None)
    }

    fn load_within(&mut self, source: &[u8], replace: bool, time_limit: Option<Duration>) -> Result<String> {
        let name = library_name(source)?;
        if !replace && self.catalog.libraries.contains_key(&name) {
            return Err(Error::new(format!("ERR Library '{name}' already exists")));
        }
        self.vm.lua.expire_registry_values();
        self.catalog.put(Library::load(&self.vm, source, time_limit)?)?;
        Ok(name)
    }

    pub fn delete(&mut self, name: &[u8]) -> Result {
        self.catalog.remove(&String::from_utf8_lossy(name)).ok_or(Error::fixed("ERR Library not found"))?;
        self.vm.lua.expire_registry_values();
        Ok(())
    }

    /// Forgets every library, and starts a new interpreter.
    pub fn flush(&mut self) {
        *self = Self::new(self.vm.settings);
    }

    /// The source of each library, in the order of their names.
    pub fn sources(&self) -> impl Iterator<Item = &[u8]> {
        self.catalog.libraries.values().map(|library| &*library.source)
    }

    /// The payload of FUNCTION DUMP.
    pub fn dump(&self) -> Vec<u8> {
        stored::dump(self.sources())
    }

    /// FUNCTION RESTORE: all of the payload, or none of it.
    pub fn restore(&mut self, payload: &[u8], policy: RestorePolicy) -> Result {
        let sources = libraries_of_dump(payload)?;
        let mut catalog = if policy == RestorePolicy::Flush { Catalog::default() } else { self.catalog.clone() };
        self.vm.lua.expire_registry_values();
        // A function may have moved from one replaced library to another, so all of those go first.
        if policy == RestorePolicy::Replace {
            for source in &sources {
                catalog.remove(&library_name(source)?);
            }
        }
        for source in &sources {
            let library = Library::load(&self.vm, source, Some(LOAD_TIME_LIMIT))?;
            if catalog.libraries.contains_key(&library.name) {
                return Err(Error::new(format!("ERR Library {} already exists", library.name)));
            }
            catalog.put(library)?;
        }
        self.catalog = catalog;
        Ok(())
    }

    /// The reply to FUNCTION LIST.
    pub fn write_list(&self, pattern: Option<&[u8]>, with_code: bool, reply: &mut ReplyBuffer) {
        let pattern = pattern.unwrap_or(b"*").to_ascii_lowercase();
        let matches = |library: &&Rc<Library>| glob::matches(&pattern, library.name.to_ascii_lowercase().as_bytes());
        let libraries: Vec<_> = self.catalog.libraries.values().filter(matches).collect();
        reply.array(libraries.len());
        for library in libraries {
            library.write_description(with_code, reply);
        }
    }

    /// The value of `engines` in the reply to FUNCTION STATS.
    pub fn write_engines(&self, reply: &mut ReplyBuffer) {
        reply.map(1);
        reply.bulk(b"LUA");
        reply.map(2);
        reply.bulk(b"libraries_count");
        reply.count(self.library_count());
        reply.bulk(b"functions_count");
        reply.count(self.function_count());
    }

    pub fn library_count(&self) -> usize {
        self.catalog.libraries.len()
    }

    pub fn function_count(&self) -> usize {
        self.catalog.functions.len()
    }

    pub fn memory(&self) -> Memory {
        Memory { vm_bytes: self.vm.used_bytes(), source_bytes: self.sources().map(<[u8]>::len).sum() }
    }
}

/// Libraries, no two of which have a function of the same name.
#[derive(Clone, Default)]
struct Catalog {
    libraries: BTreeMap<String, Rc<Library>>,
    /// By their names in lower case.
    functions: HashMap<Vec<u8>, Script>,
}

impl Catalog {
    /// Adds a library in place of its namesake, or changes nothing.
    fn put(&mut self, library: Library) -> Result {
        let replaced = self.libraries.get(&library.name);
        for (key, function) in &library.functions {
            if self.functions.contains_key(key) && !replaced.is_some_and(|old| old.functions.contains_key(key)) {
                return Err(Error::new(format!("ERR Function {} already exists", function.name)));
            }
        }
        self.remove(&library.name);
        self.functions.extend(library.functions.iter().map(|(key, function)| (key.clone(), function.script.clone())));
        self.libraries.insert(library.name.clone(), Rc::new(library));
        Ok(())
    }

    fn remove(&mut self, name: &str) -> Option<Rc<Library>> {
        let library = self.libraries.remove(name)?;
        for key in library.functions.keys() {
            self.functions.remove(key);
        }
        Some(library)
    }
}
