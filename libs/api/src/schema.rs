//! Checks a `spec` against the CRD's own schema, as an API server would, so that the two cannot disagree.

use std::collections::HashMap;
use std::sync::{LazyLock, Mutex, PoisonError};

use regex::Regex;
use serde_json::{Map, Value};

use crate::crd;
use crate::invalid::{Invalid, unknown_field};

static SPEC_SCHEMA: LazyLock<Value> = LazyLock::new(|| crd::cache_schema()["properties"]["spec"].take());
static PATTERNS: LazyLock<Mutex<HashMap<&'static str, Regex>>> = LazyLock::new(Mutex::default);

/// Refuses what the schema refuses, unknown fields included. On the way it gives `spec` the form in which kubectl and
/// the API server would store it: keys with no value go, and `yes` and `no` become booleans where one is expected.
pub(crate) fn check_spec(spec: &mut Value) -> Result<(), Invalid> {
    let mut invalid = Invalid::default();
    check(&SPEC_SCHEMA, spec, "spec", &mut invalid);
    invalid.or(())
}

pub(crate) fn matches(pattern: &'static str, text: &str) -> bool {
    let mut compiled = PATTERNS.lock().unwrap_or_else(PoisonError::into_inner);
    compiled.entry(pattern).or_insert_with(|| Regex::new(pattern).expect("our patterns are valid")).is_match(text)
}

fn check(schema: &'static Value, value: &mut Value, path: &str, invalid: &mut Invalid) {
    if let Some(allowed) = schema["enum"].as_array() {
        if !allowed.contains(value) {
            let words: Vec<_> = allowed.iter().filter_map(Value::as_str).collect();
            invalid.add(path, format!("must be one of {}", words.join(", ")));
        }
        return;
    }
    match (schema["type"].as_str(), &mut *value) {
        // Only `config` is open, and `validate` knows better what to say of its entries.
        (Some("object"), Value::Object(_)) if schema["x-kubernetes-preserve-unknown-fields"] == true => {}
        (Some("object"), Value::Object(fields)) => check_object(schema, fields, path, invalid),
        (Some("array"), Value::Array(items)) => {
            if let Some(most) = schema["maxItems"].as_u64().filter(|most| items.len() as u64 > *most) {
                return invalid.add(path, format!("must have at most {most} items"));
            }
            for (index, item) in items.iter_mut().enumerate() {
                check(&schema["items"], item, &format!("{path}[{index}]"), invalid);
            }
        }
        (Some("string") | None, Value::String(text)) => check_text(schema, text, path, invalid),
        (Some("integer") | None, Value::Number(number)) if number.is_i64() => {
            if number.as_f64() < schema["minimum"].as_f64() {
                invalid.add(path, format!("must be at least {}", schema["minimum"].as_f64().unwrap_or_default()));
            } else if let Some(most) = schema["maximum"].as_f64().filter(|most| number.as_f64() > Some(*most)) {
                invalid.add(path, format!("must be at most {most}"));
            }
        }
        (Some("boolean"), Value::Bool(_)) => {}
        (Some("boolean"), Value::String(word)) if matches("^(?i:y|yes|on)$", word) => *value = true.into(),
        (Some("boolean"), Value::String(word)) if matches("^(?i:n|no|off)$", word) => *value = false.into(),
        (Some(expected), _) => invalid.add(path, format!("must be of type {expected}")),
        (None, _) => invalid.add(path, "must be an integer or a string; put a fraction in quotes"),
    }
}

fn check_object(schema: &'static Value, fields: &mut Map<String, Value>, path: &str, invalid: &mut Invalid) {
    let properties = &schema["properties"];
    let field_schema = |name: &str| properties.get(name).or_else(|| schema.get("additionalProperties"));
    fields.retain(|name, value| !value.is_null() || field_schema(name).is_none());
    if let Some(most) = schema["maxProperties"].as_u64().filter(|most| fields.len() as u64 > *most) {
        return invalid.add(path, format!("must have at most {most} entries"));
    }
    for name in schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str) {
        if !fields.contains_key(name) {
            invalid.add(format!("{path}.{name}"), "is required");
        }
    }
    for (name, value) in fields {
        let path = format!("{path}.{}", name.escape_debug());
        match field_schema(name) {
            Some(schema) => check(schema, value, &path, invalid),
            None => {
                let known = properties.as_object().into_iter().flat_map(Map::keys).map(String::as_str);
                invalid.add(path, unknown_field(name, &known.collect::<Vec<_>>()));
            }
        }
    }
}

fn check_text(schema: &'static Value, text: &str, path: &str, invalid: &mut Invalid) {
    let length = text.chars().count() as u64;
    if let Some(most) = schema["maxLength"].as_u64().filter(|most| length > *most) {
        invalid.add(path, format!("must be at most {most} characters long"));
    } else if let Some(least) = schema["minLength"].as_u64().filter(|least| length < *least) {
        invalid.add(path, format!("must be at least {least} characters long"));
    } else if let Some(pattern) = schema["pattern"].as_str().filter(|pattern| !matches(pattern, text)) {
        invalid.add(path, format!("must match {pattern}"));
    } else if schema["format"] == "date-time" && text.parse::<jiff::Timestamp>().is_err() {
        invalid.add(path, "must be a time that exists, as in 2026-12-21T09:30:00Z");
    }
}
