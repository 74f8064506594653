//! A sorted set against a sorted vector.

use perdure_store::Random;
use perdure_store::types::sorted_set::Scored;
use perdure_store::types::{Collection, Frozen, Limits, SortedSet};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::strategies::{drain, limits, string};

type Model = Vec<(f64, Vec<u8>)>;

fn owned((member, score): Scored) -> (f64, Vec<u8>) {
    (score, member.to_vec())
}

fn sorted(mut model: Model) -> Model {
    model.sort_by(|a, b| a.partial_cmp(b).expect("no score is NaN"));
    model
}

fn thaw(frozen: Frozen) -> Model {
    match frozen {
        Frozen::PackedSortedSet(listpack) => {
            listpack.iter().pairs().map(|(member, score)| owned((member, score.double().expect("a score")))).collect()
        }
        Frozen::SortedSet(table) => sorted(drain(table, |member| {
            let score = member.bytes().and_then(|score| score.try_into().ok()).expect("eight bytes");
            (f64::from_le_bytes(score), member.key().to_vec())
        })),
        _ => panic!("not a sorted set"),
    }
}

const SCORES: &[f64] = &[f64::NEG_INFINITY, -1.5, -0.0, 0.0, 0.1, 1.0, 2.0, 1e17, 1e300, f64::INFINITY];

proptest! {
    #[test]
    fn a_sorted_set_behaves_as_a_sorted_vector_and_frozen_copies_stay_as_they_were(
        limits in limits(),
        steps in vec((0..14u8, string(), select(SCORES), 0..1000usize, 0..6usize), 0..120),
    ) {
        let (mut object, mut model, mut cuts) = (SortedSet::default().into_object(), Model::new(), Vec::new());
        for (kind, member, score, start, count) in steps {
            if kind == 0 {
                cuts.push((object.freeze(), model.clone()));
            }
            let set = SortedSet::of_mut(&mut object).unwrap();
            let (rank, start) = (model.iter().position(|(_, name)| *name == member), start % (model.len() + 1));
            let ranks = start..model.len().min(start + count);
            prop_assert_eq!(set.rank(&member), rank.map(|rank| (rank, model[rank].0)));
            prop_assert_eq!(set.count_scores(|other| other < score), model.partition_point(|other| other.0 < score));
            prop_assert!(set.range(ranks.clone()).rev().map(owned).eq(model[ranks.clone()].iter().rev().cloned()));
            match kind {
                1..=2 => prop_assert_eq!(set.remove(&member), rank.map(|rank| model.remove(rank)).is_some()),
                3 => {
                    set.remove_range(ranks.clone());
                    model.drain(ranks);
                }
                4 => *set = SortedSet::from_members(set.iter().rev(), &limits).unwrap(),
                _ => {
                    prop_assert_eq!(set.insert(&member, score, &limits), rank.map(|rank| model.remove(rank).0));
                    model.push((score, member));
                    model = sorted(model);
                }
            }
            prop_assert_eq!(&set.iter().map(owned).collect::<Model>(), &model);
        }
        for (frozen, expected) in cuts {
            prop_assert_eq!(thaw(frozen), expected);
        }
    }
}

/// At this size many members share a tag in the table, and its segments split and merge under the order's handles.
#[test]
fn the_order_finds_its_members_while_the_table_grows_is_copied_and_shrinks() {
    let (limits, mut random) = (Limits::default(), Random::with_seed(1));
    let mut object = SortedSet::default().into_object();
    let mut members: Model = (0..30_000).map(|index| (0.0, format!("member {index}").into_bytes())).collect();
    for round in 0..6 {
        let (frozen, before) = (object.freeze(), SortedSet::of(&object).unwrap().iter().map(owned).collect::<Model>());
        let set = SortedSet::of_mut(&mut object).unwrap();
        if round > 0 {
            random.shuffle(&mut members);
            members.drain(members.len() / 3..).for_each(|(_, member)| assert!(set.remove(&member)));
        }
        for (score, member) in &mut members {
            *score = random.u8(..50).into();
            set.insert(member, *score, &limits);
        }
        members = sorted(members);
        set.remove_range(members.len() / 2..members.len() * 3 / 5);
        members.drain(members.len() / 2..members.len() * 3 / 5);
        assert!(set.clone().iter().map(owned).eq(members.iter().cloned()));
        assert!(members.iter().enumerate().all(|(rank, (score, member))| set.rank(member) == Some((rank, *score))));
        assert!(thaw(frozen) == before);
    }
}
