//! Finding who is interested in a name by what it starts with, without asking each of them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

/// A set of members for each prefix.
pub struct Prefixes<T> {
    members: HashMap<Vec<u8>, BTreeSet<T>>,
    /// How many prefixes there are of each length.
    lengths: BTreeMap<usize, usize>,
}

impl<T> Default for Prefixes<T> {
    fn default() -> Self {
        Self { members: HashMap::new(), lengths: BTreeMap::new() }
    }
}

impl<T: Ord> Prefixes<T> {
    pub fn count(&self) -> usize {
        self.members.len()
    }

    pub fn members(&self, prefix: &[u8]) -> impl Iterator<Item = &T> + use<'_, T> {
        self.members.get(prefix).into_iter().flatten()
    }

    pub fn add(&mut self, prefix: &[u8], member: T) {
        let members = self.members.entry(prefix.to_vec()).or_default();
        if members.is_empty() {
            *self.lengths.entry(prefix.len()).or_default() += 1;
        }
        members.insert(member);
    }

    pub fn remove(&mut self, prefix: &[u8], member: &T) {
        if self.members.get_mut(prefix).is_some_and(|members| members.remove(member) && members.is_empty()) {
            self.members.remove(prefix);
            let count = self.lengths.remove(&prefix.len()).map(|count| count - 1);
            self.lengths.extend(count.filter(|&count| count > 0).map(|count| (prefix.len(), count)));
        }
    }

    /// The prefixes that the name starts with, and their members. It costs a look-up for each length in use.
    pub fn of<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = (&'a [u8], &'a BTreeSet<T>)> {
        let prefixes = self.lengths.keys().map_while(|&len| name.get(..len));
        prefixes.filter_map(|prefix| Some((prefix, self.members.get(prefix)?)))
    }
}

#[cfg(test)]
mod tests {
    use super::Prefixes;

    #[test]
    fn a_name_finds_the_members_of_all_its_prefixes_until_they_are_removed() {
        let all = ["", "a", "a", "b", "ab", "abc", "abcd"].map(str::as_bytes);
        let mut prefixes = Prefixes::default();
        all.iter().zip(0..).for_each(|(prefix, member)| prefixes.add(prefix, member));
        for (gone, prefix) in all.iter().enumerate() {
            let found: Vec<usize> = prefixes.of(b"abc").flat_map(|(_, members)| members).copied().collect();
            assert_eq!(found, [0, 1, 2, 4, 5].into_iter().filter(|&member| member >= gone).collect::<Vec<_>>());
            prefixes.remove(prefix, &gone);
        }
        assert!(prefixes.count() == 0 && prefixes.lengths.is_empty());
    }
}
