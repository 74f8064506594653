//! The listpack behaves as a vector of strings, and has Redis's bytes.

use perdure_formats::listpack::{Element, Error, Listpack};
use perdure_formats::rdb::{Dump, Value};
use perdure_harness::{Kind, Random, Server};

type Model = Vec<Vec<u8>>;

/// Strings and integers on both sides of every change of encoding.
fn edge_elements() -> Model {
    let bounds = [0, 7, 12, 15, 23, 31, 63].into_iter().flat_map(|bits| [1i128 << bits, -1 << bits]);
    let integers = bounds.flat_map(|bound| [bound - 1, bound, bound + 1]).map(|value| value.to_string().into_bytes());
    let strings = [0, 1, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379].map(|len| vec![b'x'; len]);
    integers.chain(strings).chain([b"007".to_vec(), b"-0".to_vec(), b"+1".to_vec()]).collect()
}

fn pack(model: &[Vec<u8>]) -> Listpack {
    model.iter().map(Vec::as_slice).collect()
}

fn assert_matches(listpack: &Listpack, model: &[Vec<u8>]) {
    assert_eq!((listpack.len(), listpack.is_empty()), (model.len(), model.is_empty()));
    assert_eq!(listpack.iter().map(Element::to_vec).collect::<Model>(), model);
    let (mut forwards, mut backwards) = (listpack.iter(), listpack.iter());
    let from_front = Vec::from_iter(std::iter::from_fn(|| Some((forwards.position(), forwards.next()?))));
    let from_back = std::iter::from_fn(|| backwards.next_back().map(|element| (backwards.back_position(), element)));
    assert!(from_back.eq(from_front.into_iter().rev()));
    assert_eq!(listpack.as_bytes(), pack(model).as_bytes());
    assert_eq!(listpack.byte_len(), 7 + listpack.iter().map(Element::encoded_len).sum::<usize>());
    assert_eq!(Listpack::from_bytes(listpack.as_bytes()).as_ref(), Ok(listpack));
}

fn edit(listpack: &mut Listpack, model: &mut Model, elements: &Model, random: &mut Random) {
    let index = random.below(model.len() + 1);
    let end = model.len().min(index + random.below(4));
    let (at, element) = (listpack.seek(index), elements[random.below(elements.len())].clone());
    assert_eq!(listpack.backward(listpack.seek(end), end - index), at);
    match random.below(9) {
        0 => {
            listpack.push_back(&element[..]);
            model.push(element);
        }
        1 => {
            listpack.push_front(&element[..]);
            model.insert(0, element);
        }
        2 => {
            listpack.insert(at, &element[..]);
            model.insert(index, element);
        }
        3 if index < model.len() => {
            listpack.replace(at, &element[..]);
            model[index] = element;
        }
        4 => {
            listpack.remove(at, end - index);
            model.drain(index..end);
        }
        5 => {
            let several: Model = (0..random.below(5)).map(|_| elements[random.below(elements.len())].clone()).collect();
            listpack.splice(at..listpack.seek(end), several.iter().map(Vec::as_slice));
            model.splice(index..end, several);
        }
        6 => {
            let (mut tail, mut model_tail) = (listpack.split_off(at), model.split_off(index));
            assert_matches(&tail, &model_tail);
            tail.append(listpack);
            model_tail.append(model);
            (*listpack, *model) = (tail, model_tail);
        }
        7 => {
            let before = model.len();
            model.retain(|kept| *kept != element);
            assert_eq!(listpack.retain(|kept| kept != element[..]), before - model.len());
        }
        _ => {
            let stride = 1 + random.below(3);
            let expected = (0..model.len()).step_by(stride).find(|&index| model[index] == element);
            assert_eq!(listpack.find(&element, stride), expected.map(|index| listpack.seek(index)));
        }
    }
}

#[test]
fn any_run_of_edits_matches_a_vector() {
    let (mut random, elements) = (Random::from_env(), edge_elements());
    for _ in 0..50 {
        let (mut listpack, mut model) = (Listpack::new(), Model::new());
        for _ in 0..100 {
            edit(&mut listpack, &mut model, &elements, &mut random);
            assert_matches(&listpack, &model);
        }
    }
}

#[test]
fn elements_compare_as_their_bytes() {
    let model = edge_elements();
    let listpack = pack(&model);
    for (element, bytes) in listpack.iter().zip(&model) {
        for (other, other_bytes) in listpack.iter().zip(&model) {
            assert_eq!(element.cmp(&other), bytes.cmp(other_bytes));
            assert_eq!(element == other, bytes == other_bytes);
            assert_eq!(element == other_bytes.as_slice(), bytes == other_bytes);
        }
    }
}

#[test]
fn pairs_come_in_stored_order_from_either_end() {
    let listpack = Listpack::from_iter(1..=4);
    let pair = |first, second| Some((Element::Integer(first), Element::Integer(second)));
    let mut pairs = listpack.iter().pairs();
    assert_eq!([pairs.next_back(), pairs.next(), pairs.next()], [pair(3, 4), pair(1, 2), None]);
}

#[test]
fn the_count_survives_outgrowing_the_header() {
    let mut listpack = Listpack::from_iter(0..65_534);
    for len in 65_535..65_538 {
        listpack.push_back(1);
        assert_eq!(Listpack::from_bytes(listpack.as_bytes()).unwrap().len(), len);
    }
    listpack.remove(listpack.start(), 3);
    assert_eq!(listpack, (3..65_534).chain([1, 1, 1]).collect());
}

#[test]
fn a_listpack_is_two_words_with_a_niche() {
    assert_eq!(size_of::<Option<Listpack>>(), 2 * size_of::<usize>());
}

#[test]
fn the_bytes_are_those_of_redis_and_valkeys_read_the_same() {
    let mut model = edge_elements();
    model.extend([2_097_145, 2_097_146, 2_097_147].map(|len| vec![b'y'; len]));
    for kind in [Kind::Redis, Kind::Valkey] {
        let server = Server::new(kind).with("rdbcompression", "no").with("hash-max-listpack-value", "4mb").started();
        let mut client = server.client();
        for element in &model {
            client.call(&[b"HSET", &b"h"[..], b"f", element]);
            let payload = client.run("DUMP h").bytes().to_vec();
            let ours = Listpack::from_iter([b"f", &element[..]]);
            let same_bytes = payload[..payload.len() - 10].ends_with(ours.as_bytes());
            assert_eq!(same_bytes, kind == Kind::Redis || ours.is_portable(), "{} bytes", element.len());
            let mut dump = Dump::open(&payload).unwrap();
            assert!(matches!(dump.value().unwrap(), Value::PackedHash(theirs) if theirs == ours));
        }
    }
}

#[test]
fn damage_is_refused_or_leaves_something_that_walks_both_ways() {
    let model: Model = edge_elements().into_iter().filter(|element| element.len() < 200).collect();
    let bytes = pack(&model).as_bytes().to_vec();
    for cut in 0..bytes.len() {
        assert_eq!(Listpack::from_bytes(&bytes[..cut]), Err(Error::Size));
    }
    for (at, bit) in (0..bytes.len()).flat_map(|at| (0..8).map(move |bit| (at, bit))) {
        let mut damaged = bytes.clone();
        damaged[at] ^= 1 << bit;
        if let Ok(listpack) = Listpack::from_bytes(damaged) {
            assert_eq!((listpack.iter().count(), listpack.iter().rev().count()), (model.len(), model.len()));
        }
    }
    assert_eq!(Listpack::from_bytes([9, 0, 0, 0, 2, 0, 5, 1, 0xff]), Err(Error::Count { stated: 2, found: 1 }));
    assert_eq!(Listpack::from_bytes([9, 0, 0, 0, 1, 0, 5, 2, 0xff]), Err(Error::Entry(6)));
}
