//! The `perdure` command.

#![forbid(unsafe_code)]

mod backup;
mod backups;
mod control;
mod display;
mod restore;
mod run;
mod selection;

use std::io::{IsTerminal, Write, stderr};
use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::EnvFilter;

/// Runs a Perdure cache on this machine, and works with its backups and its files.
#[derive(Parser)]
#[command(name = "perdure", version)]
enum Command {
    Run(run::Args),
    Backup(backup::Args),
    Backups(backups::Args),
    Restore(restore::Args),
    Check(perdure_check::CheckArgs),
    Log(perdure_check::LogArgs),
    #[command(hide = true, name = run::TETHER_COMMAND)]
    Tether(run::TetherArgs),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(args) => block_on(run::run(args)),
        Command::Backup(args) => block_on(backup::run(args)),
        Command::Backups(args) => block_on(backups::run(args)),
        Command::Restore(args) => block_on(restore::run(args)),
        Command::Check(args) => return perdure_check::run_check(&args),
        Command::Log(args) => return perdure_check::run_log(&args),
        Command::Tether(args) => run::tether(args),
    };
    outcome.map_or_else(
        |error| {
            // With the terminal gone, the exit code is all that is left.
            let _ = writeln!(stderr(), "perdure: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Runs on the main thread: the children of `perdure run` live only as long as the thread that started them.
fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let filter = EnvFilter::try_from_env("PERDURE_LOG").unwrap_or_else(|_| "info,object_store=warn".into());
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
    logger.with_writer(stderr).with_ansi(stderr().is_terminal()).init();
    perdure_sidecar::install_tls_provider();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_background();
    outcome
}
