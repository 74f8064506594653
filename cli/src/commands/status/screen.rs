//! Lays an overview out for a terminal.

use console::style;
use jiff::Timestamp;
use perdure_api::contract::control::{RestoreState, ServerState, Status};
use perdure_api::contract::role::PodRole;
use perdure_api::status::READY;

use super::overview::{Overview, Target};
use crate::cluster::{Instance, condition};
use crate::output::display::{size, span, table};

const NONE: &str = "-";

pub fn draw(overview: &Overview) -> Vec<String> {
    let heading = |text: &str| style(text).bold().to_string();
    let mut pods = vec![["POD", "ROLE", "NODE", "LAG", "KEYS", "MEMORY", "DISK", "LOG"].map(heading)];
    pods.extend(overview.instances.iter().map(pod_row));
    let mut targets = vec![["TARGET", "LAST BACKUP", "NEXT", "LOG SHIPPED", "LAST DRILL"].map(heading)];
    targets.extend(overview.targets.iter().map(|target| target_row(target, overview.time)));
    let losses = &overview.would_lose;
    let subjects = match overview.name {
        Some(_) => ["  the primary's pod", "  its node", "  the cluster"],
        None => ["  the server", "  the machine", ""],
    };
    let losses = subjects.into_iter().zip([&losses.pod, &losses.node, &losses.cluster]);
    let losses: Vec<_> =
        losses.filter(|(it, _)| !it.is_empty()).map(|(it, loss)| [it.to_owned(), loss.clone()]).collect();
    let problems = overview.problems.iter().map(|text| format!("  {}", text.replace(char::is_control, " ")));

    let mut parts = vec![title(overview), table(&pods)];
    parts.extend((targets.len() > 1).then(|| table(&targets)));
    parts.push([heading("What would be lost now with")].into_iter().chain(table(&losses)).collect());
    if !overview.problems.is_empty() {
        parts.push([style("Problems").red().bold().to_string()].into_iter().chain(problems).collect());
    }
    let notes = overview.targets.iter().filter_map(|it| Some(format!("Target {}: {}", it.name, it.note.as_ref()?)));
    parts.push(notes.map(|note| note.replace(char::is_control, " ")).collect());
    parts.retain(|part| !part.is_empty());
    parts.join(&String::new())
}

fn title(overview: &Overview) -> Vec<String> {
    let Some((name, namespace)) = overview.name.as_ref().zip(overview.namespace.as_ref()) else { return Vec::new() };
    let state = match condition(&overview.conditions, READY) {
        Some(ready) if ready.status == "True" => style(format!("Ready ({})", ready.reason)).green(),
        Some(ready) => style(format!("not Ready ({})", ready.reason)).red(),
        None => style("not Ready".to_owned()).red(),
    };
    let is_quorum = overview.instances.iter().filter_map(Instance::role).any(|role| role.is_primary() && role.quorum);
    let mode = overview.persistence.as_ref().map(|mode| {
        format!("Persistence: {mode}, acknowledged by {}", if is_quorum { "a majority" } else { "the primary" })
    });
    [format!("Cache {} in {namespace}: {state}", style(name).bold())].into_iter().chain(mode).collect()
}

fn pod_row(instance: &Instance) -> [String; 8] {
    let status = instance.sidecar.clone().unwrap_or_default();
    let lag = instance.role().filter(|role| role.role == PodRole::Replica).map(|role| size(role.lag_bytes));
    let memory = status.memory.map(|memory| match memory.max_bytes {
        0 => size(memory.used_bytes),
        limit => share(memory.used_bytes, limit),
    });
    let is_rewriting = status.rewrite.as_ref().is_some_and(|state| state.running);
    let log = status.log.map(|log| size(log.size_bytes) + if is_rewriting { ", rewriting" } else { "" });
    let cells = [
        Some(instance.name.clone()),
        Some(instance.sidecar.as_ref().map_or(style("no answer").red().to_string(), role)),
        instance.node.clone(),
        lag,
        status.memory.map(|memory| memory.keys.to_string()),
        memory,
        status.disk.map(|disk| share(disk.size_bytes.saturating_sub(disk.free_bytes), disk.size_bytes)),
        log.or(status.snapshot.map(|_| "off".to_owned())),
    ];
    cells.map(|cell| cell.unwrap_or(NONE.into()))
}

fn percent(part: u64, whole: u64) -> u128 {
    u128::from(part) * 100 / u128::from(whole.max(1))
}

fn share(used: u64, limit: u64) -> String {
    let text = style(format!("{}% of {}", percent(used, limit), size(limit)));
    if percent(used, limit) >= 90 { text.red() } else { text }.to_string()
}

fn role(status: &Status) -> String {
    let role = status.role.role;
    let word = match (status.server, &status.restore, role) {
        (_, Some(RestoreState::Running { bytes_done, bytes_total }), _) => {
            style(format!("restoring {}%", percent(*bytes_done, *bytes_total))).yellow()
        }
        (ServerState::Loading, ..) => {
            let loading = status.loading.unwrap_or_default();
            style(format!("loading {}%", percent(loading.bytes_done, loading.bytes_total))).yellow()
        }
        (ServerState::Down | ServerState::Unknown, ..) => style("down".into()).red(),
        (.., PodRole::Sole | PodRole::Primary) => style("primary".into()).green(),
        (.., PodRole::Replica) => style("replica".into()),
        (.., other) => style(format!("{other:?}").to_lowercase()).yellow(),
    };
    word.to_string()
}

fn target_row(target: &Target, now: Timestamp) -> [String; 5] {
    let ago = |time| format!("{} ago", span(time, now));
    let drill = target.last_drill.as_ref().map(|drill| match drill.passed {
        true => format!("{} {}", style("passed").green(), ago(drill.time)),
        false => format!("{} {}", style("FAILED").red(), ago(drill.time)),
    });
    [
        target.name.clone(),
        target.last_backup.map_or(style("none").red().to_string(), ago),
        target
            .next_backup
            .map_or(NONE.into(), |time| if time > now { format!("in {}", span(now, time)) } else { "due".into() }),
        target.archived_until.map_or(NONE.into(), ago),
        drill.unwrap_or("never".into()),
    ]
}
