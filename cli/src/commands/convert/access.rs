//! Passwords, users and TLS, which become references to Secrets.

use serde_json::json;

use super::Draft;
use super::lines::Line;

/// False if the line is about something else.
pub fn place(draft: &mut Draft, line: &Line) -> bool {
    let words = line.words();
    match (line.name.as_str(), words.as_slice()) {
        ("requirepass", [password]) if !password.is_empty() => default_password(draft, line),
        ("tls-port", [port]) if port != "0" => {
            let secret = format!("{}-tls", draft.name);
            draft.spec["tls"]["secret"] = json!(secret);
            draft.secrets.insert(secret, "of type kubernetes.io/tls; the cache then serves only TLS".into());
        }
        ("user", [name, rules @ ..]) if name == "default" => {
            if rules.iter().any(|rule| rule.starts_with(['>', '#'])) {
                default_password(draft, line);
            }
            draft.leave_out("user default", "The default user has every right");
        }
        ("user", [name, rules @ ..]) => user(draft, line, name, rules),
        _ => return false,
    }
    true
}

fn password_from(line: &Line) -> String {
    format!("with the key `password` for the password of {}", line.place)
}

fn default_password(draft: &mut Draft, line: &Line) {
    let secret = format!("{}-password", draft.name);
    draft.spec["auth"]["passwordSecret"] = json!(secret);
    draft.secrets.insert(secret, password_from(line));
}

fn user(draft: &mut Draft, line: &Line, name: &str, rules: &[String]) {
    let is = |rule: &str, words: &[&str]| words.iter().any(|word| rule.eq_ignore_ascii_case(word));
    // A reset undoes all before it, and a user is off until it is turned on.
    let rules = rules.rsplit(|rule| is(rule, &["reset"])).next().unwrap_or_default();
    if !rules.iter().rfind(|rule| is(rule, &["on", "off"])).is_some_and(|rule| is(rule, &["on"])) {
        return draft.leave_out(&format!("user {name}"), "Turned off");
    }
    let is_right =
        |rule: &&String| !rule.starts_with(['>', '<', '#', '!']) && !is(rule, &["on", "off", "nopass", "resetpass"]);
    let rights: Vec<_> = rules.iter().filter(is_right).map(String::as_str).collect();
    let mut users = draft.spec["auth"]["users"].as_array().cloned().unwrap_or_default();
    let label = name.to_lowercase().replace(|character: char| !character.is_ascii_alphanumeric(), "-");
    let mut secret = format!("{}-user-{}", draft.name, label.trim_matches('-'));
    if draft.secrets.contains_key(&secret) {
        secret = format!("{secret}-{}", users.len());
    }
    let rules = if rights.is_empty() { "-@all".to_owned() } else { rights.join(" ") };
    users.push(json!({"name": name, "rules": rules, "passwordSecret": secret}));
    draft.spec["auth"]["users"] = users.into();
    draft.secrets.insert(secret, password_from(line));
}
