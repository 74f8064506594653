//! Asks the server's program, which need not be running, about options.

use std::collections::BTreeMap;
use std::io;
use std::process::{Output, Stdio};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::file::FileError;
use crate::programs::{self, ProgramError};

const TIMEOUT: Duration = Duration::from_secs(20);
const STDIN: &str = "/dev/stdin";

#[derive(Clone)]
pub struct OptionFacts {
    pub needs_restart: bool,
    pub default: String,
}

pub type OptionTable = BTreeMap<String, OptionFacts>;

pub async fn list_options() -> Result<OptionTable, ProgramError> {
    let output = run(&["--list-options"], "").await?;
    let row = |line: &str| {
        let (name, rest) = line.split_once('\t')?;
        let (when, default) = rest.split_once('\t')?;
        Some((name.to_owned(), OptionFacts { needs_restart: when == "startup", default: default.to_owned() }))
    };
    let table: OptionTable = String::from_utf8_lossy(&output.stdout).lines().filter_map(row).collect();
    if table.is_empty() { Err(ProgramError::Unintelligible("--list-options")) } else { Ok(table) }
}

/// The options that are accepted and have no effect.
pub async fn list_ignored() -> Result<Vec<String>, ProgramError> {
    let output = run(&["--list-ignored"], "").await?;
    let names: Vec<_> = String::from_utf8_lossy(&output.stdout).lines().map(str::to_owned).collect();
    if names.is_empty() { Err(ProgramError::Unintelligible("--list-ignored")) } else { Ok(names) }
}

/// Why a server would not start with these lines in its config, if it would not.
pub async fn find_fault(lines: &str) -> Result<Option<String>, ProgramError> {
    let output = run(&["--check-config", STDIN], lines).await?;
    match output.status.code() {
        Some(0) => Ok(None),
        Some(_) => Ok(Some(without_place(&String::from_utf8_lossy(&[output.stdout, output.stderr].concat())))),
        None => Err(ProgramError::Unintelligible("--check-config")),
    }
}

/// The user has never seen the file whose line the server names.
fn without_place(message: &str) -> String {
    let problem =
        message.split_once(STDIN).and_then(|(_, rest)| rest.split_once(": ")).map_or(message, |(_, rest)| rest);
    problem.split(". WARNING").next().unwrap_or(problem).trim().to_owned()
}

async fn run(arguments: &[&str], input: &str) -> Result<Output, ProgramError> {
    let program = programs::find("perdure-server")?;
    let exchange = async {
        let mut command = Command::new(&program);
        command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.kill_on_drop(true).spawn()?;
        if let Some(mut stdin) = child.stdin.take() {
            // A program that stops reading says why.
            let _ = stdin.write_all(input.as_bytes()).await;
        }
        child.wait_with_output().await
    };
    let output = tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
    Ok(output.map_err(FileError::of("run", &program))?)
}
