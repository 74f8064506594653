//! Writes the CustomResourceDefinitions as YAML.

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use serde_json::{Value, json};

const HEADER: &str = "# Generated from libs/api by `make crds`. Do not edit.\n";

/// Into each of `directories`, or to standard output if there is none.
pub fn write(directories: &[PathBuf]) -> anyhow::Result<()> {
    for crd in perdure_api::crd::all() {
        let file = format!("{}.yaml", crd["spec"]["names"]["plural"].as_str().context("a CRD has no plural")?);
        let yaml = render(crd)?;
        if directories.is_empty() {
            write!(std::io::stdout(), "---\n{yaml}")?;
        }
        for path in directories.iter().map(|directory| directory.join(&file)) {
            fs::write(&path, &yaml).with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    Ok(())
}

fn render(mut crd: Value) -> anyhow::Result<String> {
    // Deleting a CRD deletes every resource of its kind, so whatever removes the install must leave it.
    crd["metadata"]["annotations"] = json!({
        "helm.sh/resource-policy": "keep",
        "kustomize.toolkit.fluxcd.io/prune": "disabled",
        "argocd.argoproj.io/sync-options": "Prune=false,Delete=false",
    });
    // We write YAML 1.2, in which `no` is a string. kubectl and Helm read YAML 1.1, in which it is false.
    let yaml = serde_yaml::to_string(&crd)?.replace("- no\n", "- 'no'\n");
    Ok(format!("{HEADER}{yaml}"))
}
