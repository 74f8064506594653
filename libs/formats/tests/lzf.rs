//! LZF agrees with an independent implementation, and refuses what is malformed.

use perdure_formats::lzf::{Compressor, MAX_RATIO, decompress};
use perdure_harness::Random;

/// Noise, runs and copies of earlier parts, at distances and lengths on both sides of the format's limits.
fn some_input(random: &mut Random) -> Vec<u8> {
    let target = random.pick(&[0, 10, 100, 1000, 20_000]);
    let mut input = random.bytes(1);
    while input.len() < target {
        let longest = random.pick(&[4, 12, 40, 600]);
        let len = random.below(longest);
        if random.one_in(3) {
            input.extend(random.bytes(len));
        } else {
            let any = 1 + random.below(input.len());
            let distance = random.pick(&[1, 2, 15, 16, 17, 8192, 8193, any, any]).min(input.len());
            (0..len).for_each(|_| input.push(input[input.len() - distance]));
        }
    }
    input
}

#[test]
fn each_side_decompresses_what_the_other_compressed() {
    let mut random = Random::from_env();
    let (mut compressor, mut ours_total, mut theirs_total) = (Compressor::new(), 0, 0);
    for _ in 0..500 {
        let input = some_input(&mut random);
        let (ours, theirs) = (compressor.compress(&input), lzf::compress(&input).ok());
        assert_eq!(ours, Compressor::new().compress(&input), "earlier inputs must not matter");
        if let Some(ours) = ours {
            assert!(ours.len() + 4 <= input.len());
            assert_eq!(lzf::decompress(ours, input.len()).unwrap(), input);
        }
        for compressed in [ours, theirs.as_deref()].into_iter().flatten() {
            let mut out = vec![0; input.len()];
            decompress(compressed, &mut out).unwrap();
            assert_eq!(out, input);
        }
        ours_total += ours.map_or(input.len(), <[u8]>::len);
        theirs_total += theirs.map_or(input.len(), |theirs| theirs.len());
    }
    assert!(ours_total < theirs_total * 3 / 2, "we made {ours_total} bytes where they made {theirs_total}");
}

#[test]
fn noise_is_left_alone() {
    let mut random = Random::from_env();
    for len in [0, 1, 3, 4, 64, 100_000] {
        assert_eq!(Compressor::new().compress(&random.bytes(len)), None);
    }
}

#[test]
fn the_best_case_is_within_the_stated_ratio() {
    let len = Compressor::new().compress(&[0; 1 << 20]).unwrap().len();
    assert!((len * (MAX_RATIO - 1)..=len * MAX_RATIO).contains(&(1 << 20)));
}

#[test]
fn a_cut_a_wrong_length_and_a_copy_from_before_the_start_are_refused() {
    let input = b"to be or not to be, ".repeat(40);
    let compressed = Compressor::new().compress(&input).unwrap().to_vec();
    for cut in 0..compressed.len() {
        assert!(decompress(&compressed[..cut], &mut vec![0; input.len()]).is_err(), "cut at {cut}");
    }
    for len in (0..input.len() + 50).filter(|&len| len != input.len()) {
        assert!(decompress(&compressed, &mut vec![0; len]).is_err(), "length {len}");
    }
    assert!(decompress(&[0x00, b'a', 0x20, 0], &mut [0; 4]).is_ok());
    assert!(decompress(&[0x00, b'a', 0x20, 1], &mut [0; 4]).is_err());
}
