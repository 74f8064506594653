//! A list against a vector.

use perdure_formats::listpack::Element;
use perdure_store::types::list::End;
use perdure_store::types::{Collection, Frozen, Limits, List};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::strategies::{limits, string};

fn thaw(frozen: Frozen) -> Vec<Vec<u8>> {
    match frozen {
        Frozen::PackedList(listpack) => listpack.iter().map(Element::to_vec).collect(),
        Frozen::List(chunks) => {
            assert!(chunks.iter().all(|chunk| !chunk.is_empty()));
            chunks.iter().flat_map(|chunk| chunk.iter().map(Element::to_vec)).collect()
        }
        _ => panic!("not a list"),
    }
}

fn remove_equal(model: &mut Vec<Vec<u8>>, element: &[u8], from: End, most: usize) -> usize {
    let matches: Vec<usize> = (0..model.len()).filter(|&index| model[index] == element).collect();
    matches[from.span(most, matches.len())].iter().rev().map(|&index| model.remove(index)).count()
}

proptest! {
    #[test]
    fn a_list_behaves_as_a_vector_and_frozen_copies_stay_as_they_were(
        limits in limits(),
        steps in vec((0..14u8, string(), 0..1000usize, 0..12usize, any::<bool>()), 0..150),
    ) {
        let (mut object, mut model, mut cuts) = (List::default().into_object(), Vec::new(), Vec::new());
        for (kind, element, index, count, is_head) in steps {
            if kind == 0 {
                cuts.push((object.freeze(), model.clone()));
            }
            let list = List::of_mut(&mut object).unwrap();
            let (index, end) = (index % (model.len() + 1), if is_head { End::Head } else { End::Tail });
            let range = index..model.len().min(index + count);
            prop_assert!(list.range(range.clone()).rev().map(Element::to_vec).eq(model[range.clone()].iter().rev().cloned()));
            prop_assert_eq!(list.get(index).map(Element::to_vec), model.get(index).cloned());
            match kind {
                1 => {
                    list.remove(range.clone(), &limits);
                    model.drain(range);
                }
                2 => {
                    let removed = list.remove_equal(&element, end, count, &limits);
                    prop_assert_eq!(removed, remove_equal(&mut model, &element, end, count));
                }
                3..=4 if index < model.len() => {
                    list.set(index, &element, &limits);
                    model[index] = element;
                }
                5..=8 => {
                    list.insert(index, &element, &limits);
                    model.insert(index, element);
                }
                _ => {
                    list.push(end, &element, &limits);
                    model.insert(if is_head { 0 } else { model.len() }, element);
                }
            }
            prop_assert_eq!(list.len(), model.len());
            prop_assert!(list.iter().map(Element::to_vec).eq(model.iter().cloned()));
        }
        for (frozen, expected) in cuts {
            prop_assert_eq!(thaw(frozen), expected);
        }
    }
}

#[test]
fn insertions_and_removals_in_the_middle_leave_chunks_well_filled() {
    let (limits, mut list) = (Limits { list_listpack_size: 20, ..Limits::default() }, List::default());
    let chunk_count = |list: &List| match list.clone().into_object().freeze() {
        Frozen::List(chunks) => chunks.len(),
        _ => 1,
    };
    for step in 0..2000 {
        list.insert(step * 7919 % (step + 1), if step % 10 == 0 { b"stays" } else { b"goes" }, &limits);
    }
    assert!(chunk_count(&list) <= 2000 / 10);
    assert_eq!(list.remove_equal(b"goes", End::Tail, usize::MAX, &limits), 1800);
    assert!(chunk_count(&list) <= 200 / 10);
}
