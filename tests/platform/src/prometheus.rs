//! A real Prometheus on loopback, with our alerts loaded, and the queries that we ship for it.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};

use perdure_harness::{Port, Process, TIMEOUT, tool, wait_until, wait_within};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{document, items, path, read, text};

pub const ALERTS: &str = "charts/perdure/files/alerts.yaml";
const DASHBOARD: &str = "charts/perdure/files/dashboard.json";

/// Every alerting rule.
pub fn alerts() -> Vec<Value> {
    items(&document(&read(ALERTS))["groups"]).flat_map(|group| items(&group["rules"])).cloned().collect()
}

/// The names of the metrics that the alerts read.
pub fn alert_metrics() -> BTreeSet<String> {
    let rules = alerts();
    let words = rules.iter().flat_map(|rule| text(&rule["expr"]).split(|c: char| !c.is_alphanumeric() && c != '_'));
    words.filter(|word| word.starts_with("perdure_") || word.starts_with("redis_")).map(str::to_owned).collect()
}

/// The queries of the dashboard's panels and variables, as Grafana sends them for one cache.
pub fn dashboard_queries(namespace: &str, cache: &str) -> Vec<String> {
    let dashboard: Value = serde_json::from_str(&read(DASHBOARD)).expect("the dashboard is JSON");
    let panels = items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"]));
    let panels = panels.map(|target| text(&target["expr"]).to_owned());
    let variables = items(&dashboard["templating"]["list"]).filter(|variable| variable["type"] == "query");
    let variables = variables.map(|variable| {
        let call = text(&variable["query"]).strip_prefix("label_values(").and_then(|call| call.strip_suffix(')'));
        let (series, label) = call.and_then(|call| call.rsplit_once(", ")).expect("label_values(series, label)");
        // Those of the series that have the label.
        format!("{series} unless on ({label}) vector(1)")
    });
    let fill = |query: String| {
        query.replace("$namespace", namespace).replace("$cache", cache).replace("$__rate_interval", "1m")
    };
    panels.chain(variables).map(fill).collect()
}

pub struct Prometheus {
    _process: Process,
    port: Port,
    _home: TempDir,
}

impl Prometheus {
    /// It scrapes `jobs`, which are `scrape_configs`, every three seconds.
    pub fn start(jobs: &[Value]) -> Self {
        let (home, port) = (TempDir::with_prefix("perdure-prometheus-").expect("a directory"), Port::reserve());
        let config = json!({
            "global": {"scrape_interval": "3s", "scrape_timeout": "3s", "evaluation_interval": "3s"},
            "rule_files": [path(ALERTS)],
            "scrape_configs": jobs,
        });
        fs::write(home.path().join("config.yaml"), config.to_string()).expect("the config can be written");
        let mut command = Command::new(tool("prometheus"));
        command.current_dir(home.path()).args(["--config.file=config.yaml", "--storage.tsdb.path=data"]);
        let mut process = Process::spawn(command.arg(format!("--web.listen-address=127.0.0.1:{port}")));
        wait_until("Prometheus is ready", || {
            assert_eq!(process.exit_status(), None, "Prometheus has ended");
            process.log().contains("Server is ready")
        });
        Self { _process: process, port, _home: home }
    }

    /// The samples of an instant query, each with its `metric` and `value`.
    pub fn query(&self, query: &str) -> Vec<Value> {
        let escaped: String = query.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let mut stream = TcpStream::connect(("127.0.0.1", self.port.number())).expect("Prometheus listens");
        stream.set_read_timeout(Some(TIMEOUT)).expect("a timeout can be set");
        let request = format!("GET /api/v1/query?query={escaped} HTTP/1.0\r\n\r\n");
        stream.write_all(request.as_bytes()).expect("the request is read");
        let mut response = String::new();
        stream.read_to_string(&mut response).expect("Prometheus answers");
        let (_, body) = response.split_once("\r\n\r\n").expect("an HTTP response");
        let answer: Value = serde_json::from_str(body).unwrap_or_else(|_| panic!("{query}: {response}"));
        assert_eq!(answer["status"], "success", "{query}: {body}");
        items(&answer["data"]["result"]).cloned().collect()
    }

    /// Waits until each query has returned a number. `meanwhile` is called between rounds.
    #[track_caller]
    pub fn wait_for_data(&self, mut queries: Vec<String>, mut meanwhile: impl FnMut()) {
        assert!(!queries.is_empty());
        let (started, limit) = (Instant::now(), 2 * TIMEOUT);
        wait_within(Duration::MAX, "every query returns data", || {
            meanwhile();
            queries.retain(|query| self.query(query).iter().all(|sample| sample["value"][1] == "NaN"));
            assert!(
                queries.is_empty() || started.elapsed() < limit,
                "no data for {queries:#?}\n{:?}",
                self.query("up")
            );
            queries.is_empty().then_some(())
        });
    }
}
