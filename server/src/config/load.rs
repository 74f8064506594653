//! Settings from a redis.conf and the command line.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use perdure_formats::{conf, text};
use perdure_store::glob;

use super::{Config, Setting};

const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    place: String,
    problem: String,
}

/// Reads `[redis.conf | -] [--option value ...]`. Also returns the names of the options that were ignored.
pub fn load(arguments: &[OsString]) -> Result<(Config, Vec<&'static str>), ConfigError> {
    let unknown = |error: io::Error| ConfigError { place: "working directory".into(), problem: error.to_string() };
    let mut loader = Loader::new(std::env::current_dir().map_err(unknown)?);
    let mut flags = arguments;
    if let [file, rest @ ..] = arguments
        && !file.as_bytes().starts_with(b"-")
    {
        loader.config.file = std::path::absolute(file).ok();
        loader.read_file(Path::new(file))?;
        flags = rest;
    }
    if let Some(rest) = flags.strip_prefix(&["-".into()]).or(flags.strip_suffix(&["-".into()])) {
        loader.read("standard input", io::stdin())?;
        flags = rest;
    }
    for (name, args) in split_flags(flags)? {
        loader.directive(&name, &args, 0, || format!("option --{name}"))?;
    }
    let ignored = loader.config.ignored.keys().copied().collect();
    Ok((loader.finish(), ignored))
}

/// What a file with this text alone says, read as it was when `config` was.
pub(super) fn reread(path: &Path, text: &[u8], config: &Config) -> Result<Config, ConfigError> {
    let mut loader = Loader::new(config.start_dir.clone());
    loader.read(&path.display().to_string(), text)?;
    Ok(loader.finish())
}

type Flag = (String, Vec<Vec<u8>>);

/// Groups arguments into options. A value may start with `--`, unless its option can also stand without one.
fn split_flags(arguments: &[OsString]) -> Result<Vec<Flag>, ConfigError> {
    let refuse = |problem: &str| ConfigError { place: "command line".into(), problem: problem.into() };
    let mut flags: Vec<Flag> = Vec::new();
    for argument in arguments.iter().map(|argument| argument.as_bytes()) {
        let needs_value = flags.last().is_some_and(|(name, args)| args.is_empty() && name != "save");
        match (argument.strip_prefix(b"--"), flags.last_mut()) {
            (Some(flag), _) if !needs_value => {
                let mut words = text::split(flag).map_err(|_| refuse("an option has unbalanced quotes"))?.into_iter();
                let name = String::from_utf8_lossy(&words.next().unwrap_or_default()).to_ascii_lowercase();
                flags.push((name, words.collect()));
            }
            (_, Some((_, args))) => args.push(argument.to_vec()),
            (_, None) => return Err(refuse("expected one config file, and then options that start with --")),
        }
    }
    Ok(flags)
}

struct Loader {
    config: Config,
    /// The first `save` replaces the default points; later ones add to it.
    has_save_points: bool,
    has_append_only: bool,
    depth: usize,
}

impl Loader {
    fn new(start_dir: PathBuf) -> Self {
        let mut config = Config { start_dir, ..Config::default() };
        config.persistence.dir.clone_from(&config.start_dir);
        Self { config, has_save_points: false, has_append_only: false, depth: 0 }
    }

    /// Whoever gives save points and no `appendonly` has chosen snapshots alone, as in Redis.
    fn finish(mut self) -> Config {
        if !self.has_append_only {
            let persistence = &mut self.config.persistence;
            (persistence.append_only, persistence.is_log_implied) = (!self.has_save_points, !self.has_save_points);
        }
        self.config
    }

    fn read_file(&mut self, path: &Path) -> Result<(), ConfigError> {
        let name = path.display().to_string();
        match fs::File::open(path) {
            Ok(file) => self.read(&name, file),
            Err(error) => Err(ConfigError { place: name, problem: format!("cannot open the config file: {error}") }),
        }
    }

    fn read(&mut self, name: &str, source: impl Read) -> Result<(), ConfigError> {
        let refuse = |problem: String| ConfigError { place: name.to_owned(), problem };
        let mut bytes = Vec::new();
        source
            .take(MAX_FILE_BYTES + 1)
            .read_to_end(&mut bytes)
            .map_err(|error| refuse(format!("cannot read: {error}")))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(refuse(format!("a config file may have at most {MAX_FILE_BYTES} bytes")));
        }
        for directive in conf::parse(&bytes).map_err(|error| refuse(error.to_string()))? {
            self.directive(&directive.name, &directive.args, directive.line, || {
                format!("{name}, line {}", directive.line)
            })?;
        }
        Ok(())
    }

    fn directive(
        &mut self,
        name: &str,
        args: &[Vec<u8>],
        line: usize,
        place: impl Fn() -> String,
    ) -> Result<(), ConfigError> {
        if name == "user" && !args.is_empty() {
            self.config.security.users.push((line, args.to_vec()));
            return Ok(());
        }
        let refuse = |problem: String| ConfigError { place: place(), problem };
        let ("include", [pattern]) = (name, args) else { return self.apply(name, args).map_err(refuse) };
        if self.depth == MAX_INCLUDE_DEPTH {
            return Err(refuse(format!(
                "includes are nested more than {MAX_INCLUDE_DEPTH} deep: does one include itself?"
            )));
        }
        self.depth += 1;
        for path in expand(&self.config.persistence.dir.join(OsStr::from_bytes(pattern))) {
            self.read_file(&path).map_err(|error| if self.depth > 1 { error } else { refuse(error.to_string()) })?;
        }
        self.depth -= 1;
        Ok(())
    }

    fn apply(&mut self, name: &str, args: &[Vec<u8>]) -> Result<(), String> {
        let setting = Setting::find(name.as_bytes()).ok_or_else(|| unknown_option(name))?;
        if args.len() != 1 && !setting.is_list() {
            return Err(format!("'{name}' takes one argument, not {}: quote a value that has spaces", args.len()));
        }
        self.has_append_only |= name == "appendonly";
        let mut value = args.join(&b' ');
        if name == "save" && std::mem::replace(&mut self.has_save_points, true) && !value.is_empty() {
            value = [setting.get(&self.config).unwrap_or_default(), value].join(&b' ');
        }
        setting.set(&mut self.config, &value).map_err(|problem| format!("'{name}': {problem}"))
    }
}

fn unknown_option(name: &str) -> String {
    if name == "include" || name == "user" {
        return format!("'{name}' has the wrong number of arguments");
    }
    // What resembles no option may be a password that slipped onto a line of its own, or behind an equals sign.
    let shown = name.split('=').next().unwrap_or_default();
    match text::nearest(shown, Setting::all().map(Setting::name).chain(["include", "user"])) {
        Some(nearest) if nearest == shown => format!("write a space between '{nearest}' and its value, not '='"),
        Some(nearest) => format!("unknown option '{shown}': did you mean '{nearest}'?"),
        None if shown.bytes().all(|byte| byte.is_ascii_lowercase() || b"-_".contains(&byte)) => {
            format!("unknown option '{shown}'")
        }
        None => "unknown option".into(),
    }
}

/// The files that an `include` names, in order. Its last part may be a glob pattern, which may match nothing.
fn expand(pattern: &Path) -> Vec<PathBuf> {
    let name = pattern.file_name().unwrap_or_default().as_bytes();
    if !name.iter().any(|byte| b"*?[".contains(byte)) {
        return vec![pattern.to_owned()];
    }
    let entries = pattern.parent().and_then(|parent| fs::read_dir(parent).ok()).into_iter().flatten().flatten();
    let is_match = |entry: &fs::DirEntry| {
        let found = entry.file_name();
        !found.as_bytes().starts_with(b".") && glob::matches(name, found.as_bytes())
    };
    let mut paths: Vec<_> = entries.filter(is_match).map(|entry| entry.path()).collect();
    paths.sort();
    paths
}
