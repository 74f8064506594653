//! The one rule for starting: a cache never serves less than it is known to have had, unless a person has said so.
//!
//! Where the volumes are known to hold every acknowledged write, the election goes on from them and nothing is decided
//! here. For all else, [`decide`] names the best source that there is, and each reason to doubt it. A cache goes on by
//! itself only if there is none.

use jiff::Timestamp;
use perdure_election::{Member, Members, Position};

#[derive(Clone, Debug)]
pub struct Evidence {
    /// By the word of the status, the Lease, this volume or an archive.
    pub has_held_data: bool,
    /// The spec has not asked for the data to outlive what has happened to it.
    pub is_volatile: bool,
    pub volumes: Volumes,
    /// One for each target.
    pub archives: Vec<Archive>,
    pub wish: Wish,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Volumes {
    /// This pod's volume has data, which it got under a cache that has been deleted.
    Inherited(Member),
    /// None is known to have every acknowledged write. `best` is the most advanced of those that have any data.
    Incomplete { unheard: Members, best: Option<(Member, Position)> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Archive {
    Unreadable,
    /// The service says that there is no such bucket.
    Absent,
    /// It holds no backup, or only those of a cache that had no key.
    Empty,
    /// It can be listed, but its latest state cannot be restored.
    Damaged,
    /// `is_anothers` if another cache has written to it since the one that this volume belonged to.
    Holds {
        as_of: Timestamp,
        end: Option<Position>,
        is_anothers: bool,
    },
}

/// What `spec.bootstrap` still asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wish {
    None,
    /// The cache's own latest.
    Latest,
    /// A backup, a time or another cache.
    Chosen,
    Import {
        cut_over: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Volume(Member),
    /// The latest state in the target with this index.
    Archive(usize),
    /// Whatever `bootstrap.restore` names.
    Bootstrap,
    Import,
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// A pod that does not answer may have newer data.
    Unheard,
    /// The best volume may lack acknowledged writes, and no archive is known to have all that it has.
    Volume,
    /// The target with this index may have newer data.
    Target(usize),
    /// Another cache has written to the target with this index since the volume was last used.
    OtherWriter(usize),
    NothingLeft,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    pub source: Source,
    pub doubts: Vec<Doubt>,
}

pub fn decide(evidence: &Evidence) -> Decision {
    let archives = || evidence.archives.iter().copied().enumerate();
    let (unheard, best) = match evidence.volumes {
        Volumes::Incomplete { unheard, best } => (unheard, best),
        Volumes::Inherited(member) => {
            let others = archives().filter(|(_, archive)| matches!(archive, Archive::Holds { is_anothers: true, .. }));
            let doubts = others.map(|(index, _)| Doubt::OtherWriter(index)).collect();
            return Decision { source: Source::Volume(member), doubts };
        }
    };
    let holdings = archives().filter_map(|(index, archive)| match archive {
        Archive::Holds { as_of, end, .. } => Some((as_of, index, end)),
        _ => None,
    });
    // Of two that are equally new, the first.
    let newest = holdings.rev().max_by_key(|(as_of, ..)| *as_of);
    let covers_volumes = newest.filter(|(.., end)| best.is_none_or(|(_, position)| *end >= Some(position)));
    let source = match (evidence.wish, covers_volumes, best) {
        (Wish::Chosen, ..) => Source::Bootstrap,
        (Wish::Import { cut_over: false }, _, None) => Source::Import,
        (_, Some((_, index, _)), _) => Source::Archive(index),
        (_, None, Some((member, _))) => Source::Volume(member),
        (Wish::Import { .. }, None, None) if !evidence.has_held_data => Source::Import,
        (Wish::Latest, None, None) if !evidence.has_held_data => Source::Bootstrap,
        (_, None, None) => Source::Nothing,
    };

    let is_new = !evidence.has_held_data && newest.is_none() && best.is_none();
    let may_be_newer = |archive: &Archive| match (archive, evidence.wish) {
        (Archive::Empty | Archive::Holds { .. }, _) => false,
        // A person has asked for other data than the latest. Only whether that has been done before is in question.
        (Archive::Damaged, Wish::Chosen) => false,
        // It serves no write before a person cuts over.
        (_, Wish::Import { cut_over: false }) if source == Source::Import => false,
        (Archive::Absent, _) => !is_new || source == Source::Bootstrap,
        (Archive::Unreadable | Archive::Damaged, _) => true,
    };
    let mut doubts = Vec::new();
    doubts.extend((!unheard.is_empty()).then_some(Doubt::Unheard));
    doubts.extend((best.is_some() && covers_volumes.is_none()).then_some(Doubt::Volume));
    doubts.extend(archives().filter(|(_, archive)| may_be_newer(archive)).map(|(index, _)| Doubt::Target(index)));
    let is_loss = source == Source::Nothing && evidence.has_held_data && !evidence.is_volatile;
    doubts.extend(is_loss.then_some(Doubt::NothingLeft));
    Decision { source, doubts }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NO_VOLUME: Volumes = Volumes::Incomplete { unheard: Members::NONE, best: None };

    fn at(offset: u64) -> Position {
        Position { term: 1, offset }
    }

    /// Data up to this offset, at as many seconds.
    fn holds(offset: u64) -> Archive {
        Archive::Holds { as_of: Timestamp::constant(offset as i64, 0), end: Some(at(offset)), is_anothers: false }
    }

    fn volume(offset: u64) -> Volumes {
        Volumes::Incomplete { unheard: Members::NONE, best: Some((Member::FIRST, at(offset))) }
    }

    /// Every combination, with up to two targets.
    fn all_evidence() -> Vec<Evidence> {
        let unplaced = Archive::Holds { as_of: Timestamp::constant(9, 0), end: None, is_anothers: true };
        let kinds = [Archive::Unreadable, Archive::Absent, Archive::Empty, Archive::Damaged, unplaced];
        let kinds = [&kinds[..], &[holds(1), holds(5), holds(7)]].concat();
        let mut targets = vec![vec![]];
        targets.extend(kinds.iter().map(|kind| vec![*kind]));
        targets.extend(kinds.iter().flat_map(|first| kinds.iter().map(|second| vec![*first, *second])));
        let mut all = Vec::new();
        let imports = [false, true].map(|cut_over| Wish::Import { cut_over });
        for wish in [Wish::None, Wish::Latest, Wish::Chosen].into_iter().chain(imports) {
            for unheard in [Members::NONE, Members::first(2).without(Member::FIRST)] {
                for best in [None, Some((Member::FIRST, at(5)))] {
                    for (has_held_data, is_volatile) in [(false, false), (false, true), (true, false), (true, true)] {
                        let volumes = Volumes::Incomplete { unheard, best };
                        let with = |archives| Evidence { has_held_data, is_volatile, volumes, archives, wish };
                        all.extend(targets.iter().cloned().map(with));
                    }
                }
            }
        }
        all
    }

    #[test]
    fn no_combination_goes_on_by_itself_with_less_than_there_is_or_may_be() {
        let mut free = 0;
        for evidence in all_evidence() {
            let (Decision { source, doubts }, archives) = (decide(&evidence), &evidence.archives);
            let Volumes::Incomplete { unheard, best } = evidence.volumes else { unreachable!() };
            if !doubts.is_empty() {
                continue;
            }
            free += 1;
            assert!(unheard.is_empty(), "{evidence:?}");
            let ends =
                || archives.iter().filter_map(|it| if let Archive::Holds { end, .. } = it { *end } else { None });
            assert!(best.is_none_or(|(_, position)| ends().any(|end| end >= position)), "{evidence:?}");
            if evidence.wish == (Wish::Import { cut_over: false }) && source == Source::Import {
                continue;
            }
            assert!(!archives.contains(&Archive::Unreadable), "{evidence:?}");
            if evidence.wish == Wish::Chosen {
                assert_eq!(source, Source::Bootstrap, "{evidence:?}");
                continue;
            }
            assert!(!archives.contains(&Archive::Damaged), "{evidence:?}");
            let time = |archive: &Archive| if let Archive::Holds { as_of, .. } = archive { Some(*as_of) } else { None };
            match (source, archives.iter().filter_map(time).max()) {
                (Source::Archive(index), newest) => {
                    assert!(time(&archives[index]) == newest && !archives.contains(&Archive::Absent), "{evidence:?}");
                }
                (Source::Bootstrap | Source::Import, None) => assert!(!evidence.has_held_data, "{evidence:?}"),
                (Source::Nothing, None) => assert!(!evidence.has_held_data || evidence.is_volatile, "{evidence:?}"),
                _ => panic!("{source:?} for {evidence:?}"),
            }
        }
        assert!(free > 500, "only {free} combinations start");
    }

    #[test]
    fn consent_never_starts_a_cache_empty_beside_data() {
        for evidence in all_evidence().into_iter().filter(|evidence| decide(evidence).source == Source::Nothing) {
            assert!(matches!(evidence.volumes, Volumes::Incomplete { best: None, .. }), "{evidence:?}");
            assert!(!evidence.archives.iter().any(|it| matches!(it, Archive::Holds { .. })), "{evidence:?}");
        }
    }

    #[test]
    fn each_known_case_has_its_outcome() {
        use Archive::{Absent, Empty, Unreadable};
        let (first, import) = (Member::FIRST, Wish::Import { cut_over: true });
        let anothers = Archive::Holds { as_of: Timestamp::UNIX_EPOCH, end: None, is_anothers: true };
        let inherited = Volumes::Inherited(first);
        for (has_held_data, volumes, archives, wish, source, doubts) in [
            (false, NO_VOLUME, vec![], Wish::None, Source::Nothing, vec![]),
            (false, NO_VOLUME, vec![Absent, Empty], Wish::None, Source::Nothing, vec![]),
            (false, NO_VOLUME, vec![holds(3)], Wish::None, Source::Archive(0), vec![]),
            (false, NO_VOLUME, vec![Unreadable], Wish::None, Source::Nothing, vec![Doubt::Target(0)]),
            (true, NO_VOLUME, vec![Empty], Wish::Latest, Source::Nothing, vec![Doubt::NothingLeft]),
            (true, NO_VOLUME, vec![Unreadable, holds(3)], Wish::None, Source::Archive(1), vec![Doubt::Target(0)]),
            (true, NO_VOLUME, vec![holds(3), holds(8)], Wish::Latest, Source::Archive(1), vec![]),
            (true, volume(5), vec![holds(8)], Wish::Latest, Source::Archive(0), vec![]),
            (true, volume(5), vec![holds(3)], Wish::Latest, Source::Volume(first), vec![Doubt::Volume]),
            (false, NO_VOLUME, vec![holds(3)], import, Source::Archive(0), vec![]),
            (false, NO_VOLUME, vec![Empty], import, Source::Import, vec![]),
            (true, NO_VOLUME, vec![], import, Source::Nothing, vec![Doubt::NothingLeft]),
            (true, inherited, vec![Unreadable, holds(9)], Wish::Chosen, Source::Volume(first), vec![]),
            (true, inherited, vec![anothers], Wish::None, Source::Volume(first), vec![Doubt::OtherWriter(0)]),
        ] {
            let evidence = Evidence { has_held_data, is_volatile: false, volumes, archives, wish };
            assert_eq!(decide(&evidence), Decision { source, doubts }, "{evidence:?}");
        }
    }
}
