//! What a platform team is given, tried with the real tools and no cluster. `tests/e2e` does the rest.

mod alerts;
mod argo;
mod chart;
mod links;
mod packages;
mod scraping;

use std::process::Command;

/// What it printed, or its complaint if it failed. It can find no cluster.
fn attempt(command: &mut Command) -> Result<String, String> {
    let output = command.env("KUBECONFIG", "/dev/null").output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let (out, err) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    if output.status.success() { Ok(out.into_owned()) } else { Err(format!("{err}{out}")) }
}

#[track_caller]
fn succeed(command: &mut Command) -> String {
    attempt(command).unwrap_or_else(|complaint| panic!("{command:?} failed:\n{complaint}"))
}
