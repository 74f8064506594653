//! Keeps out of a report whatever may hold a secret or a user's data.

use k8s_openapi::api::core::v1::Pod;
use perdure_api::contract::role::RECORD_ANNOTATION;
use serde_json::Value;

const HIDDEN: &str = "(left out)";
/// How the server marks what a script logs, which may be any value.
const SCRIPT_MARK: &str = "A script says: ";
/// Webhooks add containers, of whose logs and arguments nothing is known.
const OWN_CONTAINERS: [&str; 4] = ["server", "sidecar", "drill", "operator"];

pub fn object(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(object),
        Value::Object(fields) => {
            fields.remove("managedFields");
            for (name, field) in fields {
                match name.as_str() {
                    "annotations" => hide(field, |key| key != RECORD_ANNOTATION),
                    "config" => hide(field, |option| option.ends_with("pass") || option.ends_with("auth")),
                    "env" => variables(field),
                    "containers" | "initContainers" | "ephemeralContainers" => items(field).for_each(container),
                    _ => object(field),
                }
            }
        }
        _ => {}
    }
}

fn container(container: &mut Value) {
    if !OWN_CONTAINERS.iter().any(|name| container["name"] == *name) {
        return hide(container, |field| !["name", "image", "resources"].contains(&field));
    }
    container.get_mut("env").into_iter().for_each(variables);
}

/// A proxy's address, for one, may hold its password.
fn variables(list: &mut Value) {
    for variable in items(list) {
        let is_ours = variable["name"].as_str().is_some_and(|name| name.starts_with("PERDURE_"));
        hide(variable, |field| field == "value" && !is_ours);
    }
}

fn items(list: &mut Value) -> impl Iterator<Item = &mut Value> {
    list.as_array_mut().into_iter().flatten()
}

fn hide(map: &mut Value, is_secret: impl Fn(&str) -> bool) {
    let secrets = map.as_object_mut().into_iter().flatten().filter(|(key, _)| is_secret(key));
    secrets.for_each(|(_, value)| *value = HIDDEN.into());
}

/// The containers whose logs are taken, each with whether it is the run before the last restart.
pub fn own_logs(pod: &Pod) -> Vec<(String, bool)> {
    let states = pod.status.iter().flat_map(|it| it.init_container_statuses.iter().chain(&it.container_statuses));
    let own = states.flatten().filter(|state| OWN_CONTAINERS.contains(&state.name.as_str()));
    let runs = own.flat_map(|state| {
        [Some(false), (state.restart_count > 0).then_some(true)].map(|run| Some((state.name.clone(), run?)))
    });
    runs.flatten().collect()
}

pub fn log(text: &str) -> String {
    let line = |line: &str| match line.split_once(SCRIPT_MARK) {
        Some((head, _)) => format!("{head}{SCRIPT_MARK}{HIDDEN}\n"),
        None => format!("{line}\n"),
    };
    text.lines().map(line).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_others_put_into_a_pod_is_left_out_and_our_own_is_kept() {
        let variables = json!([{"name": "TOKEN", "value": "secret"}, {"name": "PERDURE_NODE", "value": "kept"}]);
        let mut pod = json!([{
            "metadata": {"annotations": {"a": "secret", RECORD_ANNOTATION: "kept"}, "managedFields": ["secret"]},
            "spec": {
                "pod": {"env": [{"name": "HTTPS_PROXY", "value": "http://me:secret@proxy"}]},
                "config": {"tls-client-key-file-pass": "secret", "maxclients": "kept"},
                "containers": [{"name": "server", "env": variables}, {"name": "mesh", "args": ["secret"], "image": "kept"}],
            },
        }]);
        object(&mut pod);
        let text = pod.to_string();
        assert_eq!([text.matches("secret").count(), text.matches("kept").count()], [0, 4], "{text}");
        assert_eq!(log("ready\n1:M A script says: secret\n"), "ready\n1:M A script says: (left out)\n");
    }
}
