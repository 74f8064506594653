//! Runs the health checks of `deploy/argocd-health.yaml` in Argo CD's interpreter, through `tests/platform/argo`.

use std::process::Command;

use perdure_harness::tool;
use serde_json::Value;

use crate::{document, read, text};

/// The health of a resource, and the message.
pub fn argo_health(object: &Value) -> (String, String) {
    let key = format!("resource.customizations.health.perdure.dev_{}", text(&object["kind"]));
    let patch = document(&read("deploy/argocd-health.yaml"));
    let mut command = Command::new(tool("argo-health"));
    let output = command.args([text(&patch["data"][&key]), &object.to_string()]).output().expect("argo-health starts");
    assert!(output.status.success(), "{key} fails on {object}: {}", String::from_utf8_lossy(&output.stderr));
    let health: Value = serde_json::from_slice(&output.stdout).expect("it prints JSON");
    (text(&health["status"]).to_owned(), text(&health["message"]).to_owned())
}
