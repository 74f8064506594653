//! `perdure convert`: turns a redis.conf into a PersistentCache.

mod access;
mod fields;
mod lines;

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result};
use perdure_api::Manifest;
use perdure_api::cache::OWNED_OPTIONS;
use perdure_formats::conf;
use perdure_runtime::server_options::{self, OptionTable};
use serde_json::{Value, json};

use crate::output::display::note;
use crate::output::structured::Format;
use crate::scope::{Scope, cache_name};
use lines::Line;

/// Print the PersistentCache that is equivalent to a redis.conf
///
/// What it leaves out, and the Secrets that the cache needs, are named on standard error. No password is printed.
/// It asks perdure-server, from beside this program or from PATH, about the options.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  perdure convert /etc/redis/redis.conf --name carts -n shop > carts.yaml")]
pub struct Args {
    /// A config file of Redis or Valkey
    file: PathBuf,
    /// The cache's name
    #[arg(long, default_value = "cache", value_parser = cache_name)]
    name: String,
    /// The manifest's format
    #[arg(short, long, value_name = "FORMAT", default_value = "yaml")]
    output: Format,
}

/// A cache in the making.
struct Draft {
    name: String,
    spec: Value,
    /// What has to be in each Secret that the spec names.
    secrets: BTreeMap<String, String>,
    /// Options, by the reason why they are not in the spec.
    left_out: BTreeMap<String, Vec<String>>,
}

impl Draft {
    fn leave_out(&mut self, what: &str, reason: impl Into<String>) {
        let names = self.left_out.entry(reason.into()).or_default();
        if !names.iter().any(|name| name == what) {
            names.push(what.to_owned());
        }
    }
}

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    let lines = lines::read(&args.file)?;
    // Save points with no `appendonly` ask for snapshots alone, here as in Redis.
    let has_save_points = lines.iter().any(|line| line.name == "save");
    let spec = json!({"persistence": {"aof": {"enabled": !has_save_points}}});
    let mut draft = Draft { name: args.name, spec, secrets: BTreeMap::new(), left_out: BTreeMap::new() };
    let (known, foreign) = (server_options::list_options().await?, server_options::list_ignored().await?);
    for line in lines {
        place(&mut draft, &line, &known, &foreign).await.with_context(|| line.place.clone())?;
    }
    drop_defaults(&mut draft, &known);
    let mut cache = json!({"apiVersion": "perdure.dev/v1", "kind": "PersistentCache", "spec": draft.spec});
    cache["metadata"]["name"] = json!(draft.name);
    if let Some(namespace) = &scope.namespace {
        cache["metadata"]["namespace"] = json!(namespace);
    }
    Manifest::parse(&cache.to_string()).context("a PersistentCache cannot say what the file says")?;
    args.output.print(&cache)?;
    explain(&draft);
    Ok(())
}

async fn place(draft: &mut Draft, line: &Line, known: &OptionTable, foreign: &[String]) -> Result<()> {
    let name = line.name.as_str();
    let fault = async || {
        let mut text = Vec::new();
        conf::write_directive(&mut text, name, &line.args);
        server_options::find_fault(&String::from_utf8_lossy(&text)).await
    };
    let owner = OWNED_OPTIONS.iter().find(|(_, options)| options.contains(&name)).map(|(owner, _)| owner);
    if let Some(error) = &line.error {
        draft.leave_out(&line.place, error);
    } else if foreign.iter().any(|option| option == name) {
        let fault = fault().await?.map(|fault| fault.trim_start_matches(&format!("'{name}': ")).to_owned());
        draft.leave_out(name, fault.unwrap_or("No effect in Perdure".into()));
    } else if access::place(draft, line) {
    } else if fields::OPTIONS.contains(&name) {
        fault().await?.map_or(Ok(()), |fault| Err(anyhow::Error::msg(fault)))?;
        fields::place(&mut draft.spec, name, &line.text());
    } else if let Some(owner) = owner {
        draft.leave_out(name, format!("Decided by {owner}"));
    } else if known.contains_key(name) && (name.ends_with("-file") || name.ends_with("-pass")) {
        draft.leave_out(name, "Names a file or its password, which the pod would not have");
    } else if let Some(fault) = fault().await? {
        // The name of an unknown option may be a password on a line of its own, which the server's words leave out.
        draft.leave_out(&line.place, fault);
    } else {
        let earlier = draft.spec["config"][name].as_str().filter(|_| name == "client-output-buffer-limit");
        draft.spec["config"][name] = json!(earlier.map_or(line.text(), |earlier| format!("{earlier} {}", line.text())));
    }
    Ok(())
}

/// A stock file spells out some sixty defaults.
fn drop_defaults(draft: &mut Draft, known: &OptionTable) {
    let normal = |value: &str| -> Vec<String> {
        let word =
            |word: &str| conf::parse_memory(word.as_bytes()).map_or(word.to_lowercase(), |bytes| bytes.to_string());
        value.split_whitespace().map(word).map(|word| if word == "slave" { "replica".into() } else { word }).collect()
    };
    let Some(Value::Object(mut config)) = draft.spec.as_object_mut().and_then(|spec| spec.remove("config")) else {
        return;
    };
    config.retain(|name, value| {
        let is_default =
            known.get(name).is_some_and(|it| normal(&it.default) == normal(value.as_str().unwrap_or_default()));
        if is_default {
            draft.leave_out(name, "The same as Perdure's default");
        }
        !is_default
    });
    if !config.is_empty() {
        draft.spec["config"] = config.into();
    }
}

fn explain(draft: &Draft) {
    if !draft.left_out.is_empty() {
        note("Left out:");
        draft.left_out.iter().for_each(|(reason, names)| note(format!("  {reason}: {}", names.join(", "))));
    }
    note("Before you apply it:");
    draft.secrets.iter().for_each(|(name, content)| note(format!("  Create the Secret {name}, {content}.")));
    if draft.spec["auth"]["passwordSecret"].is_null() {
        note(format!("  Clients will need a password. One is generated, in the Secret {}-auth.", draft.name));
    }
    if draft.spec["persistence"]["aof"]["enabled"] == false {
        note("  The log is off, as in the file. With persistence.aof.enabled, a crash loses no write.");
    }
    note("  Add storage.size, resources and backup.targets, which a redis.conf does not have.");
}
