//! Turns settings into the server's options, and those into redis.conf.

use std::os::unix::ffi::OsStrExt;

use perdure_api::contract::settings::Settings;
use perdure_formats::text::quote;

use crate::inputs::Site;

pub const SAVE: &str = "save";
pub const PASSWORD: &str = "requirepass";

/// The options that change with a plain CONFIG SET, spelt as CONFIG GET gives them back.
pub fn live_options(settings: &Settings, password: Option<&str>) -> Vec<(&'static str, String)> {
    let persistence = &settings.persistence;
    let points: Vec<_> = persistence.save_points.iter().map(|at| format!("{} {}", at.seconds, at.changes)).collect();
    vec![
        ("appendfsync", persistence.appendfsync.to_string()),
        ("auto-aof-rewrite-percentage", persistence.rewrite.percentage.to_string()),
        ("auto-aof-rewrite-min-size", persistence.rewrite.min_size_bytes.to_string()),
        ("aof-rewrite-max-bandwidth", persistence.rewrite.max_bytes_per_second.to_string()),
        ("maxmemory", settings.maxmemory_bytes.to_string()),
        (SAVE, points.join(" ")),
        (PASSWORD, password.unwrap_or_default().to_owned()),
    ]
}

/// The config for the server's next start.
///
/// While the newest data is in the log, the log is on whatever the settings say: a server that started with it off
/// would load an older snapshot, or nothing. The other way round needs no such care, because a server with the log on
/// loads the snapshot if that is where the data is.
pub fn render(site: &Site, settings: &Settings, password: Option<&str>, log_is_current: bool) -> String {
    let mut lines = vec![
        "# Written by perdure-sidecar from the PersistentCache. Edits here are undone.".to_owned(),
        format!("dir {}", quote(site.data_dir.as_os_str().as_bytes())),
        format!("port {}", site.port),
        format!("unixsocket {}", quote(site.socket_file.as_os_str().as_bytes())),
        "unixsocketperm 600".to_owned(),
        format!("appendonly {}", if settings.persistence.appendonly || log_is_current { "yes" } else { "no" }),
    ];
    lines.extend(site.bind.map(|address| format!("bind {address}")));
    lines.extend(live_options(settings, password).into_iter().map(|(name, value)| match name {
        SAVE if !value.is_empty() => format!("{name} {value}"),
        _ => format!("{name} {}", quote(value.as_bytes())),
    }));
    lines.join("\n") + "\n"
}
