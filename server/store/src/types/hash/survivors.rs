//! Random fields of a hash that holds many expired ones, without removing those first.

use std::collections::HashSet;

use crate::table::{Cursor, Entry, Table};
use crate::{Random, UnixMs};

/// Where one field in this many is alive, blind picks are cheaper than a list.
const RARE: usize = 32;

/// The names of all fields that are alive, among them some that no longer are and some twice.
///
/// They are listed only while they are rare, and until the expired fields are gone.
#[derive(Clone, Default)]
pub(super) struct Survivors(Option<Vec<Box<[u8]>>>);

impl Survivors {
    /// Call when a field is new, or has another expiry.
    #[inline]
    pub(super) fn note(&mut self, name: &[u8], fields: usize) {
        if let Some(names) = &mut self.0 {
            names.push(name.into());
        }
        self.forget_if_common(fields);
    }

    #[inline]
    pub(super) fn forget_if_common(&mut self, fields: usize) {
        self.0.take_if(|names| names.len() >= fields / 2);
    }

    pub(super) fn forget(&mut self) {
        self.0 = None;
    }

    /// Picks `count` fields that are alive, or as many as there are.
    pub(super) fn pick<'a>(
        &mut self,
        table: &'a Table,
        count: usize,
        may_repeat: bool,
        now: UnixMs,
        random: &mut Random,
    ) -> Vec<&'a Entry> {
        let is_alive = |entry: &&Entry| entry.expiry().is_none_or(|expiry| expiry >= now);
        let (mut picked, mut seen) = (Vec::new(), HashSet::new());
        let mut is_wanted = |entry: &&'a Entry| is_alive(entry) && (may_repeat || seen.insert(entry.key()));
        if self.0.is_none() {
            let tries = std::iter::from_fn(|| table.random(random)).take(RARE * (count + 8));
            picked.extend(tries.filter(&mut is_wanted).take(count));
            if picked.len() == count {
                return picked;
            }
        }
        let names = self.0.get_or_insert_with(|| {
            let mut names = Vec::new();
            table.scan(Cursor::default(), usize::MAX, |entry| {
                names.extend(is_alive(&entry).then(|| entry.key().into()))
            });
            names
        });
        // The names from `untried` on are out of this draw.
        let mut untried = names.len();
        while picked.len() < count && untried > 0 {
            let index = random.usize(..untried);
            let entry = table.get(&names[index]).filter(is_alive);
            picked.extend(entry.filter(&mut is_wanted));
            if entry.is_none() || !may_repeat {
                untried -= 1;
                names.swap(index, untried);
            }
            if entry.is_none() {
                names.swap_remove(untried);
            }
        }
        picked
    }
}
