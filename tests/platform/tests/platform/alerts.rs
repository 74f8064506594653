//! Each alert fires when it should, and has a runbook entry.

use std::collections::BTreeSet;
use std::process::Command;

use perdure_harness::tool;
use perdure_platform_tests::{ALERTS, alerts, document, items, path, read, text};

use crate::succeed;

const CASES: &str = "tests/platform/alert-cases.yaml";

#[test]
fn promtool_accepts_the_rules_and_their_cases() {
    succeed(Command::new(tool("promtool")).args(["check", "rules"]).arg(path(ALERTS)));
    succeed(Command::new(tool("promtool")).args(["test", "rules"]).arg(path(CASES)));
}

#[test]
fn each_alert_has_a_case_in_which_it_fires_and_one_in_which_it_does_not() {
    let cases = document(&read(CASES));
    for rule in alerts() {
        let selector = format!("alertname={}", rule["alert"]);
        let checks = items(&cases["tests"]).flat_map(|case| items(&case["promql_expr_test"]));
        let checks = checks.filter(|check| text(&check["expr"]).contains(&selector));
        let fired: BTreeSet<bool> = checks.map(|check| items(&check["exp_samples"]).next().is_some()).collect();
        assert_eq!(fired, [false, true].into(), "{selector}");
    }
}

#[test]
fn the_runbook_has_an_entry_for_each_alert_and_no_other() {
    let manual = read("docs/reference/alerts.md");
    let entries: Vec<_> = manual.split("\n### ").skip(1).filter_map(|entry| entry.split_once("\n\n")).collect();
    let rules = alerts();
    let names: Vec<_> = rules.iter().map(|rule| text(&rule["alert"])).collect();
    assert_eq!(entries.iter().map(|(name, _)| *name).collect::<Vec<_>>(), names);
    for (rule, (name, entry)) in rules.iter().zip(entries) {
        let delay = rule["for"].as_str().map_or("at once".to_owned(), |delay| format!("after {delay}"));
        let opening = format!("*{}, {delay}.*", text(&rule["labels"]["severity"]));
        assert!(entry.starts_with(&opening), "the entry of {name} should begin with {opening}");
    }
}
