//! The process's log, on standard error, as text or as one JSON object a line.

use std::io::{IsTerminal, stderr};
use std::sync::atomic::{AtomicBool, Ordering};

use perdure_api::contract::pod::LOG_FORMAT_VAR;
use perdure_api::contract::settings::LogFormat;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};

/// The Kubernetes client would log each failed call, which its caller reports with more to say.
const DEFAULT_LEVELS: &str = "info,object_store=warn,kube_client::client::builder=off";

static IS_JSON: AtomicBool = AtomicBool::new(false);

/// A program calls it once. `PERDURE_LOG` chooses the levels, and [`LOG_FORMAT_VAR`] the format until settings do.
pub fn init() {
    IS_JSON.store(std::env::var(LOG_FORMAT_VAR).is_ok_and(|format| format == "json"), Ordering::Relaxed);
    let levels = EnvFilter::try_from_env("PERDURE_LOG").unwrap_or_else(|_| DEFAULT_LEVELS.into());
    let text = fmt::layer().with_target(false).log_internal_errors(false).with_ansi(stderr().is_terminal());
    let json = fmt::layer().with_target(false).log_internal_errors(false).json().flatten_event(true);
    tracing_subscriber::registry()
        .with(levels)
        .with(text.with_writer(stderr).with_filter(dynamic_filter_fn(|_, _| !is_json())))
        .with(json.with_writer(stderr).with_filter(dynamic_filter_fn(|_, _| is_json())))
        .init();
}

pub fn is_json() -> bool {
    IS_JSON.load(Ordering::Relaxed)
}

pub fn set_format(format: LogFormat) {
    IS_JSON.store(format == LogFormat::Json, Ordering::Relaxed);
}
