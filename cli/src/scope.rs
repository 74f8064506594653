//! kubectl's flags, and whether an argument means a cache in a cluster or a file.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster options", about = None, long_about = None)]
pub struct Scope {
    /// The cache's namespace [default: the context's or the manifest's]
    #[arg(short, long, global = true, value_parser = namespace)]
    pub namespace: Option<String>,
    /// The kubeconfig's context to use
    #[arg(long, global = true, value_name = "NAME")]
    pub context: Option<String>,
    /// The kubeconfig to use [default: $KUBECONFIG, or ~/.kube/config]
    #[arg(long, global = true, value_name = "FILE")]
    pub kubeconfig: Option<PathBuf>,
}

impl Scope {
    pub fn names_cluster(&self) -> bool {
        self.context.is_some() || self.kubeconfig.is_some()
    }

    /// The cache that an argument names, unless it means a file. `./NAME` always means a file.
    pub fn cache_in<'a>(&self, argument: &'a Path) -> Option<&'a str> {
        let name = argument.to_str().filter(|text| cache_name(text).is_ok())?;
        (is_plugin() || self.names_cluster() || !argument.exists()).then_some(name)
    }

    /// Ends the program if any of the flags was given, so that no one takes a local result for a cluster's.
    pub fn refuse(&self, what: &str) {
        if self.names_cluster() || self.namespace.is_some() {
            misuse(format!("--namespace, --context and --kubeconfig do not go with {what}"));
        }
    }
}

/// Ends the program as clap does for bad usage.
pub fn misuse(message: impl Display) -> ! {
    clap::Error::raw(ErrorKind::ArgumentConflict, format!("{message}\n")).exit()
}

pub fn is_called(name: &str) -> bool {
    std::env::args_os().next().is_some_and(|path| Path::new(&path).ends_with(name))
}

pub fn is_plugin() -> bool {
    is_called("kubectl-perdure")
}

fn is_label(text: &str, longest: usize) -> bool {
    (1..=longest).contains(&text.len()) && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

fn namespace(text: &str) -> Result<String, &'static str> {
    is_label(text, 63).then(|| text.to_owned()).ok_or("must be at most 63 lower-case letters, digits and hyphens")
}

/// For clap.
pub fn cache_name(text: &str) -> Result<String, &'static str> {
    let is_name = is_label(text, 52) && text.starts_with(char::is_alphabetic) && !text.ends_with('-');
    let rule = "must be at most 52 lower-case letters, digits and hyphens, from a letter to a letter or digit";
    is_name.then(|| text.to_owned()).ok_or(rule)
}

/// All of a cache's backup targets, or the one that `--target` names.
pub fn choose_targets(owner: &str, names: Vec<String>, wanted: Option<&str>) -> anyhow::Result<Vec<String>> {
    match wanted {
        _ if names.is_empty() => anyhow::bail!("{owner} has no spec.backup.targets"),
        None => Ok(names),
        Some(name) if names.iter().any(|known| known == name) => Ok(vec![name.to_owned()]),
        Some(name) => anyhow::bail!("there is no backup target named {name:?}; the manifest has {}", names.join(", ")),
    }
}
