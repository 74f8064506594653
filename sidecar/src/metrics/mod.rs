//! Prometheus metrics, worked out at each scrape from the server's INFO and the sidecar's status.

mod info;
mod status;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, fs};

use jiff::Timestamp;
use perdure_api::contract::control::Status;
use perdure_control::InfoFields;
use perdure_control::client::Client;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use tokio::sync::Mutex;

use crate::server::Access;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// Well within Prometheus's default timeout, so that a server that hangs shows as down.
const TIMEOUT: Duration = Duration::from_secs(3);

pub struct Scraper {
    /// Scrapes take turns, so that they cannot use up the server's connections. Each makes its own, because one that was
    /// kept might have been closed since, and show a server as down that is not.
    access: Mutex<Arc<Access>>,
}

impl Scraper {
    pub fn new(access: Arc<Access>) -> Self {
        Self { access: Mutex::new(access) }
    }

    pub async fn scrape(&self, status: Status, data_dir: &Path) -> Result<String, fmt::Error> {
        let info = async {
            let access = self.access.lock().await;
            access.connect().await?.info(&["default", "commandstats"]).await
        };
        let info = tokio::time::timeout(TIMEOUT, info).await.ok().and_then(Result::ok);
        render(info.as_ref(), &status, set_aside(data_dir), Timestamp::now())
    }
}

/// The files are counted, and not the events, so that a restart hides none and removing them ends the alert.
fn set_aside(data_dir: &Path) -> Option<usize> {
    let entries = fs::read_dir(data_dir).ok()?.flatten();
    Some(entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"diverged-")).count())
}

/// `info` is `None` if the server does not answer.
fn render(
    info: Option<&InfoFields>,
    status: &Status,
    set_aside: Option<usize>,
    now: Timestamp,
) -> Result<String, fmt::Error> {
    let mut page = Page::default();
    page.add("redis_up", "Whether the server answers.", Some(flag(info.is_some())));
    if let Some(info) = info {
        info::describe(&mut page, info);
    }
    page.add(
        "perdure_set_aside_files",
        "Files with writes that a primary lacked.",
        set_aside.map(|count| count as f64),
    );
    status::describe(&mut page, status, now);
    let (mut registry, mut out) = (Registry::default(), String::new());
    registry.register_collector(Box::new(page));
    text::encode(&mut out, &registry).map(|()| out)
}

fn flag(is_set: bool) -> f64 {
    u8::from(is_set).into()
}

type Labels = Vec<(&'static str, String)>;

#[derive(Debug, Default)]
struct Page(Vec<Family>);

/// A counter if its name ends in `_total`, or else a gauge.
#[derive(Debug)]
struct Family {
    name: &'static str,
    help: &'static str,
    samples: Vec<(Labels, f64)>,
}

impl Page {
    /// What is not known is left out, not given as zero.
    fn add(&mut self, name: &'static str, help: &'static str, value: Option<f64>) {
        self.add_all(name, help, value.map(|value| (Labels::new(), value)));
    }

    fn add_all(&mut self, name: &'static str, help: &'static str, samples: impl IntoIterator<Item = (Labels, f64)>) {
        self.0.push(Family { name, help, samples: samples.into_iter().collect() });
    }
}

impl Collector for Page {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        for Family { name, help, samples } in self.0.iter().filter(|family| !family.samples.is_empty()) {
            let stem = name.strip_suffix("_total");
            let kind = if stem.is_some() { MetricType::Counter } else { MetricType::Gauge };
            let mut family = out.encode_descriptor(stem.unwrap_or(name), help, None, kind)?;
            let write = |out: &mut MetricEncoder, value: &f64| match stem {
                Some(_) => out.encode_counter::<NoLabelSet, _, f64>(value, None),
                None => out.encode_gauge(value),
            };
            for (labels, value) in samples {
                if labels.is_empty() {
                    write(&mut family, value)?;
                } else {
                    write(&mut family.encode_family(labels)?, value)?;
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_that_is_down_gives_no_figures() {
        let page = render(None, &Status::default(), None, Timestamp::UNIX_EPOCH).unwrap();
        let names: Vec<_> = page.lines().filter(|line| line.starts_with("redis_")).collect();
        assert_eq!(names, ["redis_up 0.0"]);
    }

    #[test]
    fn a_label_stays_text() {
        let info = InfoFields::parse("errorstat_A\"}\\:count=2\r\n");
        let page = render(Some(&info), &Status::default(), None, Timestamp::UNIX_EPOCH).unwrap();
        assert!(page.contains(r#"redis_errors_total{err="A\"}\\"} 2.0"#), "{page}");
    }
}
