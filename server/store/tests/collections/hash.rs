//! A hash against a map.

use std::collections::BTreeMap;

use perdure_store::types::hash::Field;
use perdure_store::types::{Collection, Frozen, Hash};
use perdure_store::{Random, UnixMs};
use proptest::collection::vec;
use proptest::option::weighted;
use proptest::prelude::*;

use crate::strategies::{drain, limits, string};

type Stored = (Vec<u8>, Option<UnixMs>);
type Model = BTreeMap<Vec<u8>, Stored>;

fn owned(field: Field) -> (Vec<u8>, Stored) {
    (field.name.to_vec(), (field.value.to_vec(), field.expiry))
}

fn thaw(frozen: Frozen) -> Model {
    match frozen {
        Frozen::PackedHash(listpack) => {
            listpack.iter().pairs().map(|(name, value)| (name.to_vec(), (value.to_vec(), None))).collect()
        }
        Frozen::Hash(table) => {
            drain(table, |field| (field.key().to_vec(), (field.bytes().expect("a string").to_vec(), field.expiry())))
        }
        _ => panic!("not a hash"),
    }
}

proptest! {
    #[test]
    fn a_hash_behaves_as_a_map_and_frozen_copies_stay_as_they_were(
        limits in limits(),
        steps in vec((0..10u8, string(), string(), weighted(0.05, 0..100i64)), 0..120),
    ) {
        let (mut object, mut model, mut cuts) = (Hash::default().into_object(), Model::new(), Vec::new());
        let mut random = Random::with_seed(0);
        for (kind, name, value, expiry) in steps {
            if kind == 0 {
                cuts.push((object.freeze(), model.clone()));
            }
            let hash = Hash::of_mut(&mut object).unwrap();
            prop_assert_eq!(hash.field(&name).map(|field| owned(field).1), model.get(&name).cloned());
            match kind {
                1..=2 => prop_assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
                3 => {
                    hash.set_expiry(&name, expiry);
                    model.entry(name).and_modify(|stored| stored.1 = expiry);
                }
                _ => prop_assert_eq!(hash.set(&name, &value, expiry, &limits), model.insert(name, (value, expiry)).is_none()),
            }
            prop_assert_eq!(hash.len(), model.len());
            prop_assert_eq!(&hash.iter().map(owned).collect::<Model>(), &model);
            let picked = hash.random(&mut random).map(owned);
            prop_assert!(picked.map_or(model.is_empty(), |(name, stored)| model[&name] == stored));
            let earliest = model.values().filter_map(|stored| stored.1).min();
            prop_assert_eq!(object.field_deadline().is_some(), earliest.is_some());
            prop_assert!(object.field_deadline() <= earliest);
        }
        for (frozen, expected) in cuts {
            prop_assert_eq!(thaw(frozen), expected);
        }
    }
}
