//! The `perdure` command, which is also `kubectl perdure`.

#![forbid(unsafe_code)]

mod arguments;
mod cluster;
mod commands;
mod interruption;
mod output;
mod scope;

use std::io::{Write, stderr};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::commands::{
    accept_loss, backup, backups, check, completion, console, convert, delete_backup, promote, replace, report,
    restore, rewrite, run, status, verify,
};
use crate::interruption::until_interrupted;
use crate::scope::Scope;

const EXAMPLES: &str = "Examples:
  kubectl perdure status carts -n shop
  kubectl perdure restore carts --time '10 minutes ago'
  perdure run cache.yaml --dir data";

/// Works with Perdure caches, in a cluster or on this machine, and with their backups and their files.
#[derive(Parser)]
#[command(name = "perdure", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    scope: Scope,
}

#[derive(Subcommand)]
enum Command {
    Status(status::Args),
    Backup(backup::Args),
    Backups(backups::Args),
    DeleteBackup(delete_backup::Args),
    Restore(restore::Args),
    Verify(verify::Args),
    Rewrite(rewrite::Args),
    Promote(promote::Args),
    Replace(replace::Args),
    AcceptLoss(accept_loss::Args),
    Console(console::Args),
    Check(check::Args),
    Log(perdure_check::LogArgs),
    Report(report::Args),
    Convert(convert::Args),
    Run(run::Args),
    Completion(completion::Args),
    #[command(hide = true, name = run::TETHER_COMMAND)]
    Tether(run::TetherArgs),
}

fn main() -> ExitCode {
    if scope::is_called(completion::KUBECTL_PROGRAM) {
        return finish(completion::answer_kubectl(Cli::command()));
    }
    let command = Cli::command().bin_name(if scope::is_plugin() { "kubectl perdure" } else { "perdure" });
    let Cli { command, scope } = Cli::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit());
    finish(match command {
        Command::Status(args) => block_on(status::run(args, &scope)),
        Command::Backup(args) => block_on(backup::run(args, &scope)),
        Command::Backups(args) => block_on(backups::run(args, &scope)),
        Command::DeleteBackup(args) => block_on(delete_backup::run(args, &scope)),
        Command::Restore(args) => block_on(until_interrupted(restore::run(args, &scope))),
        Command::Verify(args) => block_on(until_interrupted(verify::run(args, &scope))),
        Command::Rewrite(args) => block_on(rewrite::run(args, &scope)),
        Command::Promote(args) => block_on(promote::run(args, &scope)),
        Command::Replace(args) => block_on(replace::run(args, &scope)),
        Command::AcceptLoss(args) => block_on(accept_loss::run(args, &scope)),
        Command::Console(args) => block_on(console::run(args, &scope)),
        Command::Check(args) if args.is_local(&scope) => return check::here(&args),
        Command::Check(args) => {
            return block_on(check::in_pod(&args, &scope)).unwrap_or_else(|error| complain(&error, check::FAILED));
        }
        Command::Log(args) => {
            scope.refuse("`log`, which reads files");
            return perdure_check::run_log(&args);
        }
        Command::Report(args) => block_on(report::run(args, &scope)),
        Command::Convert(args) => block_on(convert::run(args, &scope)),
        Command::Run(args) => {
            scope.refuse("`run`, which uses no cluster");
            block_on(run::run(args))
        }
        Command::Completion(args) => completion::print_script(&args, Cli::command()),
        Command::Tether(args) => run::tether(args),
    })
}

fn finish(outcome: Result<()>) -> ExitCode {
    outcome.map_or_else(|error| complain(&error, 1), |()| ExitCode::SUCCESS)
}

fn complain(error: &anyhow::Error, code: u8) -> ExitCode {
    // With the terminal gone, the exit code is all that is left.
    let _ = writeln!(stderr(), "perdure: {error:#}");
    ExitCode::from(code)
}

/// Runs on the main thread: the children of `perdure run` live only as long as the thread that started them.
fn block_on<T>(command: impl Future<Output = Result<T>>) -> Result<T> {
    perdure_runtime::logging::init();
    perdure_runtime::install_tls_provider();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_examples_that_parse() {
        for command in Cli::command().get_subcommands().filter(|command| !command.is_hide_set()) {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let examples: Vec<_> = help.lines().filter_map(|line| line.split_once("perdure ")).collect();
            assert!(!examples.is_empty(), "{} has no example", command.get_name());
            for (_, example) in examples {
                let line = example.split(['|', '>', '#']).next().unwrap();
                let words = perdure_formats::text::split(format!("perdure {line}").as_bytes()).unwrap();
                let parsed = Cli::try_parse_from(words.into_iter().map(|word| String::from_utf8(word).unwrap()));
                assert!(parsed.is_ok(), "{example}: {}", parsed.err().unwrap());
            }
        }
    }
}
