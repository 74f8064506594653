//! A picture of what can be restored, from the oldest backup until now.

use console::style;
use jiff::Timestamp;
use perdure_api::contract::backups::TargetCatalog;

const CELLS: i64 = 72;
const LEGEND: &str = "● a backup   ━ every moment   ╌ some moments   · nothing";

pub fn draw(catalog: &TargetCatalog, now: Timestamp) -> Vec<String> {
    let Some(oldest) = catalog.backups.iter().map(|backup| backup.summary.time).min() else { return Vec::new() };
    let paint = |cell| match cell {
        '·' => style(cell).dim(),
        '╌' => style(cell).yellow(),
        _ => style(cell).green(),
    };
    let bar = cells(catalog, oldest, now).map(|cell| paint(cell).to_string()).collect();
    let width = CELLS as usize - "now".len();
    vec![bar, format!("{:width$}now", format!("{oldest:.0}")), style(LEGEND).dim().to_string()]
}

/// A cell is drawn whole only if one window covers it, so no gap is too short to show.
fn cells(catalog: &TargetCatalog, oldest: Timestamp, now: Timestamp) -> impl Iterator<Item = char> {
    let backups: Vec<_> = catalog.backups.iter().map(|backup| backup.summary.time.as_millisecond()).collect();
    let windows: Vec<_> = catalog.windows.iter().map(|it| (it.from.as_millisecond(), it.to.as_millisecond())).collect();
    let start = oldest.as_millisecond();
    // This machine's clock may be behind the cache's.
    let end = backups.iter().copied().fold(now.as_millisecond(), i64::max);
    let length = (end + 1 - start).max(CELLS);
    (0..CELLS).map(move |index| {
        let (first, last) = (start + length * index / CELLS, start + length * (index + 1) / CELLS - 1);
        if backups.iter().any(|time| (first..=last).contains(time)) {
            '●'
        } else if windows.iter().any(|&(from, to)| from <= first && last <= to) {
            '━'
        } else if windows.iter().any(|&(from, to)| from <= last && first <= to) {
            '╌'
        } else {
            '·'
        }
    })
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::backups::{BackupSummary, ListedBackup, Window};

    use super::*;

    #[test]
    fn backups_windows_and_even_short_gaps_show() {
        let at = |ms| Timestamp::from_millisecond(ms).unwrap();
        let backup = |ms| {
            let summary = BackupSummary { id: "b".into(), time: at(ms), bytes: 1 };
            ListedBackup { summary, keys: 1, timeline: "t".into(), kept: None }
        };
        let windows = [(0, 2500), (2502, 4999), (7000, 8500)].map(|(from, to)| Window { from: at(from), to: at(to) });
        let catalog =
            TargetCatalog { backups: [0, 7000].map(backup).into(), windows: windows.into(), ..Default::default() };
        let picture: String = cells(&catalog, at(0), at(71_999)).collect();
        assert_eq!(picture, format!("●━╌━━··●╌{}", "·".repeat(63)));
        assert_eq!(cells(&catalog, at(0), at(-9000)).last(), Some('●'));
    }
}
