//! The flags of scripts and functions, and the `#!lua` line that a script declares them in.

use perdure_formats::text;
use perdure_store::error::{Error, Result, quoted};

/// What a script says about itself. The server enforces it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    /// True for a function and for a script with a shebang. Any other script has no flags, and is judged one
    /// command at a time.
    pub declared: bool,
    pub no_writes: bool,
    pub allow_oom: bool,
    pub allow_stale: bool,
    pub no_cluster: bool,
    pub allow_cross_slot_keys: bool,
}

impl Flags {
    pub(crate) fn none_declared() -> Self {
        Self { declared: true, ..Self::default() }
    }

    fn by_name(&mut self) -> [(&'static str, &mut bool); 5] {
        [
            ("no-writes", &mut self.no_writes),
            ("allow-oom", &mut self.allow_oom),
            ("allow-stale", &mut self.allow_stale),
            ("no-cluster", &mut self.no_cluster),
            ("allow-cross-slot-keys", &mut self.allow_cross_slot_keys),
        ]
    }

    /// Sets a flag. False if there is none of that name.
    pub(crate) fn set(&mut self, name: &[u8]) -> bool {
        let flag = self.by_name().into_iter().find(|(known, _)| known.as_bytes() == name);
        flag.map(|(_, flag)| *flag = true).is_some()
    }

    pub(crate) fn names(mut self) -> Vec<&'static str> {
        self.by_name().into_iter().filter(|(_, is_set)| **is_set).map(|(name, _)| name).collect()
    }

    /// Splits a script into its flags and its code.
    pub(crate) fn of_script(source: &[u8]) -> Result<(Self, &[u8])> {
        if !source.starts_with(b"#!") {
            return Ok((Self::default(), source));
        }
        let (line, code) = split_first_line(source).ok_or(Error::fixed("ERR Invalid script shebang"))?;
        let shebang = Shebang::parse(line).ok_or(Error::fixed("ERR Invalid engine in script shebang"))?;
        if !shebang.is_lua() {
            return Err(Error::new(format!("ERR Could not find scripting engine '{}'", quoted(&shebang.engine))));
        }
        let mut flags = Self::none_declared();
        for option in &shebang.options {
            let Some(names) = option.strip_prefix(b"flags=") else {
                return Err(Error::new(format!("ERR Unknown lua shebang option: {}", quoted(option))));
            };
            if !names.is_empty()
                && let Some(name) = names.split(|&byte| byte == b',').find(|name| !flags.set(name))
            {
                return Err(Error::new(format!("ERR Unexpected flag in script shebang: {}", quoted(name))));
            }
        }
        Ok((flags, code))
    }
}

/// The words of a first line such as `#!lua flags=no-writes`.
pub(crate) struct Shebang {
    pub engine: Vec<u8>,
    pub options: Vec<Vec<u8>>,
}

impl Shebang {
    pub fn parse(line: &[u8]) -> Option<Self> {
        let mut words = text::split(line).ok()?.into_iter();
        Some(Self { engine: words.next()?.strip_prefix(b"#!")?.to_vec(), options: words.collect() })
    }

    pub fn is_lua(&self) -> bool {
        self.engine.eq_ignore_ascii_case(b"lua")
    }
}

/// The rest keeps the line break, so that line numbers stay right.
pub(crate) fn split_first_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    Some(source.split_at(source.iter().position(|&byte| byte == b'\n')?))
}
