//! Reads the note that a server leaves when it refuses its files, and says what to do.

use std::fs;
use std::path::PathBuf;

use perdure_api::contract::control::LoadFailure;
use perdure_api::contract::pod::SIDECAR_CONTAINER;

use crate::inputs::Site;

const MAX_MESSAGE_CHARS: usize = 2000;

pub fn file(site: &Site) -> PathBuf {
    site.config_file.with_file_name("load-failure")
}

pub fn read(site: &Site) -> Option<LoadFailure> {
    let bytes = fs::read(file(site)).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    let (kind, message) = text.split_once('\n')?;
    let corrupt = kind == "corrupt";
    let advice =
        if corrupt { repair(site, message) } else { "The server starts by itself once that is put right.".to_owned() };
    Some(LoadFailure { corrupt, message: message.trim().chars().take(MAX_MESSAGE_CHARS).collect(), advice })
}

/// Whether the server failed after its config was last changed.
pub fn is_of_present_config(site: &Site) -> bool {
    let changed = |path: &PathBuf| fs::metadata(path).and_then(|metadata| metadata.modified()).ok();
    changed(&file(site)) > changed(&site.config_file)
}

fn repair(site: &Site, message: &str) -> String {
    let check = format!("perdure check {}", site.data_dir.display());
    let (command, discard) = match &site.pod {
        Some(pod) => (
            format!("kubectl --namespace {} exec {} -c {SIDECAR_CONTAINER} -- {check}", pod.namespace, pod.name),
            "delete the pod's claim and then the pod",
        ),
        None => (check, "move the directory away"),
    };
    let (finding, option) = match message.contains("cannot be replayed") {
        true => ("that command", "--truncate-to TIME"),
        false => ("the damage", "--fix"),
    };
    format!(
        "Nothing has been changed. `{command}` shows {finding}, and with {option} keeps the log up to it; the server \
         then starts by itself. To restore the latest backup instead, {discard}."
    )
}
