//! Checks the text that is handed on to the server: `spec.config` and `spec.auth.users`.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::cache::rules::{NO_PASSWORD_RULE, PASSWORD_RULE_WORD, TAKEN_USER, TAKEN_USER_RULE};
use crate::cache::{Config, PersistentCacheSpec, User};
use crate::invalid::Invalid;
use crate::schema::matches;

const MAX_OPTIONS: usize = 128;
const MAX_VALUE_BYTES: usize = 4096;

pub(super) fn config(config: &Config, invalid: &mut Invalid) -> BTreeMap<String, String> {
    if config.0.len() > MAX_OPTIONS {
        invalid.add("spec.config", format!("must have at most {MAX_OPTIONS} options"));
        return BTreeMap::new();
    }
    let mut options = BTreeMap::new();
    for (name, value) in config.0.iter().filter(|(_, value)| !value.is_null()) {
        match option(name, value) {
            Ok(text) => drop(options.insert(name.clone(), text)),
            Err(message) => invalid.add(format!("spec.config.{}", name.escape_debug()), message),
        }
    }
    options
}

fn option(name: &str, value: &Value) -> Result<String, String> {
    if !matches("^[a-z][a-z0-9-]{0,63}$", name) {
        return Err("must be the name of an option: lower-case letters, digits and hyphens".into());
    }
    Config::refusal(name).map_or(Ok(()), Err)?;
    match value {
        Value::Bool(on) => Ok(if *on { "yes" } else { "no" }.into()),
        Value::Number(number) => Ok(number.to_string()),
        Value::String(text) if text.len() > MAX_VALUE_BYTES => Err(format!("must be at most {MAX_VALUE_BYTES} bytes")),
        Value::String(text) if text.contains(char::is_control) => Err("must be text on one line".into()),
        Value::String(text) => Ok(text.clone()),
        _ => Err("must be a text, a number, yes or no".into()),
    }
}

pub(super) fn users(spec: &PersistentCacheSpec, invalid: &mut Invalid) -> Vec<User> {
    let users = spec.auth.as_ref().map(|auth| auth.users.clone()).unwrap_or_default();
    for (index, user) in users.iter().enumerate() {
        let path = format!("spec.auth.users[{index}]");
        if users[..index].iter().any(|earlier| earlier.name == user.name) {
            invalid.add(&path, format!("repeats the name {}", user.name));
        }
        if matches(TAKEN_USER, &user.name) {
            invalid.add(format!("{path}.name"), TAKEN_USER_RULE);
        }
        if matches(PASSWORD_RULE_WORD, &user.rules) {
            invalid.add(format!("{path}.rules"), NO_PASSWORD_RULE);
        }
    }
    users
}
