//! Chooses the target that a new cache is restored from, or says why none will do.

use anyhow::{Result, bail};
use jiff::Timestamp;
use perdure_api::contract::backups::{TargetCatalog, TargetState};
use perdure_archive::Wanted;

use crate::output::display::time;

/// An idle cache records its idleness only every 30 s, so its newest window is about to grow this far.
pub fn extend_to_shipped(catalogs: &mut [TargetCatalog], states: &[TargetState]) {
    for catalog in catalogs {
        let state = states.iter().find(|state| state.name == catalog.name);
        let shipped = state.and_then(|state| state.shipping.as_ref()?.archived_until);
        if let Some((window, shipped)) = catalog.windows.iter_mut().max_by_key(|window| window.to).zip(shipped) {
            window.to = window.to.max(shipped);
        }
    }
}

/// Of the targets that have what is wanted, the one with the newest data.
pub fn choose<'a>(catalogs: &'a [TargetCatalog], wanted: Wanted<'_>) -> Result<&'a str> {
    let able = catalogs.iter().filter(|catalog| lack(catalog, wanted).is_none());
    if let Some(best) = able.rev().max_by_key(|catalog| newest(catalog)) {
        return Ok(&best.name);
    }
    let lacks = catalogs.iter().filter_map(|it| Some(format!("\ntarget {}: {}", it.name, lack(it, wanted)?)));
    bail!("nothing was restored{}", lacks.collect::<String>())
}

fn newest(catalog: &TargetCatalog) -> Option<Timestamp> {
    catalog.backups.iter().map(|backup| backup.summary.time).chain(catalog.windows.iter().map(|it| it.to)).max()
}

fn lack(catalog: &TargetCatalog, wanted: Wanted<'_>) -> Option<String> {
    let (backups, windows) = (&catalog.backups, &catalog.windows);
    match wanted {
        _ if catalog.error.is_some() => catalog.error.clone(),
        _ if backups.is_empty() => Some("it holds no backup".into()),
        Wanted::Latest | Wanted::LatestOf(_) => None,
        Wanted::Named(name) if backups.iter().any(|backup| backup.summary.id == name) => None,
        Wanted::Named(name) => Some(format!("it holds no backup named {name:?}")),
        _ if windows.is_empty() => Some("it holds no log, which `continuous` would ship; use --backup".into()),
        Wanted::Time(moment) if !windows.iter().any(|window| (window.from..=window.to).contains(&moment)) => {
            let spans: Vec<_> = windows.iter().map(|it| format!("{} to {}", time(it.from), time(it.to))).collect();
            Some(format!("it does not cover {}, only {}", time(moment), spans.join(", ")))
        }
        Wanted::Time(_) | Wanted::BeforeLastFlush => None,
    }
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::backups::{BackupSummary, ListedBackup, Shipping, Window};

    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn catalog(name: &str, backup: i64, log_until: Option<i64>) -> TargetCatalog {
        let summary = BackupSummary { id: format!("at-{backup}"), time: at(backup), bytes: 1 };
        TargetCatalog {
            name: name.into(),
            backups: vec![ListedBackup { summary, keys: 1, timeline: "t".into(), kept: None }],
            windows: log_until.map(|to| Window { from: at(backup), to: at(to) }).into_iter().collect(),
            ..TargetCatalog::default()
        }
    }

    #[test]
    fn the_target_that_has_it_is_chosen_and_each_lack_is_named() {
        let down = TargetCatalog { name: "down".into(), error: Some("refused".into()), ..TargetCatalog::default() };
        let mut catalogs = [down, catalog("log", 10, Some(20)), catalog("plain", 30, None)];
        let chosen = [Wanted::Latest, Wanted::Named("at-10"), Wanted::Time(at(20)), Wanted::BeforeLastFlush];
        assert_eq!(chosen.map(|wanted| choose(&catalogs, wanted).unwrap()), ["plain", "log", "log", "log"]);
        let refusal = choose(&catalogs, Wanted::Time(at(21))).unwrap_err().to_string();
        for lack in
            ["down: refused", "only 1970-01-01T00:00:10.000Z to 1970-01-01T00:00:20.000Z", "plain: it holds no log"]
        {
            assert!(refusal.contains(lack), "{refusal}");
        }

        let shipping = Some(Shipping { archived_until: Some(at(21)), ..Shipping::default() });
        extend_to_shipped(&mut catalogs, &[TargetState { name: "log".into(), shipping, ..TargetState::default() }]);
        assert_eq!(choose(&catalogs, Wanted::Time(at(21))).unwrap(), "log");
    }
}
