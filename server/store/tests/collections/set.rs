//! A set against a plain one.

use std::collections::BTreeSet;

use perdure_formats::listpack::Element;
use perdure_store::Random;
use perdure_store::types::{Collection, Frozen, Set};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::strategies::{drain, integer, limits, string};

type Model = BTreeSet<Vec<u8>>;

fn thaw(frozen: Frozen) -> Model {
    match frozen {
        Frozen::IntegerSet(integers) => {
            assert!(integers.iter().is_sorted());
            integers.iter().map(|member| member.to_string().into_bytes()).collect()
        }
        Frozen::PackedSet(listpack) => listpack.iter().map(Element::to_vec).collect(),
        Frozen::Set(table) => drain(table, |member| member.key().to_vec()),
        _ => panic!("not a set"),
    }
}

proptest! {
    #[test]
    fn a_set_behaves_as_a_plain_one_and_frozen_copies_stay_as_they_were(
        limits in limits(),
        integer_steps in vec((0..10u8, integer()), 0..40),
        steps in vec((0..10u8, string()), 0..80),
    ) {
        let (mut object, mut model, mut cuts) = (Set::default().into_object(), Model::new(), Vec::new());
        let mut random = Random::with_seed(0);
        for (kind, member) in integer_steps.into_iter().chain(steps) {
            if kind == 0 {
                cuts.push((object.freeze(), model.clone()));
            }
            let set = Set::of_mut(&mut object).unwrap();
            prop_assert_eq!(set.contains(member.as_slice()), model.contains(&member));
            match kind {
                1..=2 => prop_assert_eq!(set.remove(&member), model.remove(&member)),
                3 => {
                    let mut popped = None;
                    set.pop(&mut random, |member| popped = Some(member.to_vec()));
                    prop_assert!(popped.map_or(model.is_empty(), |member| model.remove(&member)));
                }
                _ => prop_assert_eq!(set.insert(&member, &limits), model.insert(member)),
            }
            prop_assert_eq!(set.len(), model.len());
            prop_assert_eq!(&set.iter().map(Element::to_vec).collect::<Model>(), &model);
            prop_assert!(set.random(&mut random).map_or(model.is_empty(), |member| model.contains(&member.to_vec())));
        }
        for (frozen, expected) in cuts {
            prop_assert_eq!(thaw(frozen), expected);
        }
    }
}
