//! `docs/reference/fields.md` is what the CRDs say. With PERDURE_WRITE_REFERENCE set, the test writes it.

use std::path::Path;
use std::{env, fs};

use serde_json::Value;

const HEAD: &str = "# Fields

<!-- Generated from the CRDs by `make reference`. Do not edit. -->

Every field of the two resources, as `kubectl explain` shows them.
[Kubernetes resources](kubernetes.md) says how they work together.
";
const TABLE: &str = "| Field | Type | Meaning |\n|---|---|---|\n";
/// Kubernetes's own types, and a map, whose insides are not listed.
const OPAQUE: [&str; 11] = [
    "affinity",
    "tolerations",
    "topologySpreadConstraints",
    "imagePullSecrets",
    "securityContext",
    "env",
    "volumes",
    "volumeMounts",
    "from",
    "conditions",
    "config",
];

fn kind(schema: &Value) -> String {
    match (schema["enum"].as_array(), schema["type"].as_str()) {
        (Some(words), _) => {
            words.iter().filter_map(Value::as_str).map(|word| format!("`{word}`")).collect::<Vec<_>>().join(", ")
        }
        (_, Some("array")) => "list".into(),
        (_, Some("string")) if schema["format"] == "date-time" => "time".into(),
        (_, Some("object")) if schema["additionalProperties"].is_object() => "map".into(),
        (_, Some("integer")) if schema["maximum"].as_f64().is_some_and(|most| most < f64::from(i32::MAX)) => {
            let [least, most] = ["minimum", "maximum"].map(|bound| schema[bound].as_f64().unwrap_or_default());
            format!("{least} to {most}")
        }
        (_, other) => other.unwrap_or("quantity").into(),
    }
}

fn rows(schema: &Value, path: &str, page: &mut String) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let is_required = schema["required"].as_array().is_some_and(|names| names.iter().any(|it| it == name));
        let default =
            Some(&field["default"]).filter(|value| !value.is_null() && !value.is_object() && !value.is_array());
        let default =
            default.map(|value| format!("; default `{}`", value.as_str().map_or(value.to_string(), Into::into)));
        let note = if is_required { "; required".to_owned() } else { default.unwrap_or_default() };
        let meaning = field["description"].as_str().unwrap_or_else(|| panic!("{path}{name} has no description"));
        let meaning = meaning.replace('\n', " ").replace('|', "\\|").replace('*', "\\*");
        page.push_str(&format!("| `{path}{name}` | {}{note} | {meaning} |\n", kind(field)));
        if !OPAQUE.contains(&name.as_str()) || field["type"] == "string" {
            rows(field, &format!("{path}{name}."), page);
            rows(&field["items"], &format!("{path}{name}[]."), page);
        }
    }
}

#[test]
fn the_field_reference_is_current() {
    let mut page = HEAD.to_owned();
    for crd in perdure_api::crd::all() {
        for part in ["spec", "status"] {
            page.push_str(&format!("\n## {}: {part}\n\n{TABLE}", crd["spec"]["names"]["kind"].as_str().unwrap()));
            rows(&crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"][part], "", &mut page);
        }
    }
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/reference/fields.md");
    if env::var_os("PERDURE_WRITE_REFERENCE").is_some() {
        fs::write(&path, &page).unwrap();
    }
    assert!(
        fs::read_to_string(path).is_ok_and(|stored| stored == page),
        "docs/reference/fields.md is stale: run `make reference`"
    );
}
