//! The reasons for which a backup may outlast the calendar: it was asked for, or a flush followed it.

use jiff::Timestamp;

use crate::{Base, Catalog, Keep};

/// Whether a backup is of a kind that retention holds on to.
pub(crate) fn may_outlive_its_log(catalog: &Catalog, base: &Base, next: &Base) -> bool {
    keep(catalog, base).is_some() || flush_between(catalog, base, next).is_some()
}

pub(crate) fn keep(catalog: &Catalog, base: &Base) -> Option<Keep> {
    catalog.remarks.get(&base.id)?.keep
}

/// From when to count, if data may have been flushed between two backups. The loss of most keys counts as a flush too,
/// since no era is known of a stock server.
pub(crate) fn flush_between(catalog: &Catalog, earlier: &Base, later: &Base) -> Option<Timestamp> {
    let era = |base: &Base| catalog.remarks.get(&base.id)?.era.as_ref();
    match era(later).filter(|new| era(earlier).is_none_or(|old| old.id != new.id)) {
        _ if earlier.keys == 0 => None,
        Some(new) => Some(new.since.max(earlier.cut.time)),
        None => (later.keys.saturating_mul(2) < earlier.keys).then_some(earlier.cut.time),
    }
}
