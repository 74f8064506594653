//! Shell completions, for `perdure` and for `kubectl perdure`.

use anyhow::Result;
use clap::Command;
use clap_complete::Shell;

use crate::output::display::{say, write};

/// kubectl runs a program of this name to complete `kubectl perdure`.
pub const KUBECTL_PROGRAM: &str = "kubectl_complete-perdure";
const EXAMPLES: &str = "Examples:
  perdure completion bash > ~/.local/share/bash-completion/completions/perdure
  perdure completion fish | source";

/// Print a shell's completion script
///
/// `kubectl perdure` is completed by kubectl's own script, given a link named kubectl_complete-perdure to this program
/// on PATH.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    shell: Shell,
}

pub fn print_script(args: &Args, mut command: Command) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "perdure", &mut script);
    Ok(write(&script)?)
}

/// The arguments are the words so far. The answer is a candidate a line, and then whether to offer files.
pub fn answer_kubectl(mut command: Command) -> Result<()> {
    command.build();
    let words: Vec<_> = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    let (partial, before) = words.split_last().map_or(("", &[][..]), |(last, before)| (last, before));
    let found: Vec<_> =
        candidates(&command, before, partial).into_iter().filter(|it| it.starts_with(partial)).collect();
    found.iter().try_for_each(say)?;
    Ok(say(if found.is_empty() { ":0" } else { ":4" })?)
}

fn candidates(root: &Command, before: &[String], partial: &str) -> Vec<String> {
    let command = before.iter().find_map(|word| root.find_subcommand(word)).unwrap_or(root);
    let awaiting = before.last().and_then(|word| {
        command.get_arguments().filter(|flag| flag.get_action().takes_values()).find(|flag| {
            let long = flag.get_long().is_some_and(|long| *word == format!("--{long}"));
            long || flag.get_short().is_some_and(|short| *word == format!("-{short}"))
        })
    });
    match awaiting {
        Some(flag) => flag.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect(),
        None if partial.starts_with('-') => {
            command.get_arguments().filter_map(|flag| Some(format!("--{}", flag.get_long()?))).collect()
        }
        None => command.get_subcommands().filter(|it| !it.is_hide_set()).map(|it| it.get_name().to_owned()).collect(),
    }
}
