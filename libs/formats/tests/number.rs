//! Numbers are read and printed as Valkey does it.

use perdure_formats::number::{Digits, format_double, parse_double, parse_integer};
use perdure_harness::{Kind, Random, Server};

#[test]
fn a_text_is_an_integer_exactly_when_it_prints_back_the_same() {
    let mut random = Random::from_env();
    let edges = [
        "",
        "-",
        "0",
        "-0",
        "9223372036854775807",
        "9223372036854775808",
        "-9223372036854775808",
        "-9223372036854775809",
        "9999999999999999999",
        "18446744073709551617",
    ];
    let alphabet: Vec<char> = "01234567890123456789012345678901234567890123456789-+ /:".chars().collect();
    let drawn = (0..50_000).map(|_| (0..random.below(22)).map(|_| random.pick(&alphabet)).collect::<String>());
    for text in edges.map(String::from).into_iter().chain(drawn) {
        let expected = text.parse::<i64>().ok().filter(|value| value.to_string() == text);
        assert_eq!(parse_integer(text.as_bytes()), expected, "{text:?}");
        if let Some(value) = expected {
            assert_eq!(&*Digits::new(value), text.as_bytes());
        }
    }
    assert_eq!(&*Digits::unsigned(u64::MAX), b"18446744073709551615");
}

#[test]
fn the_scores_that_valkey_accepts_are_accepted_and_no_others() {
    let server = Server::new(Kind::Valkey).started();
    let mut client = server.client();
    let texts = "|0|-0|+1|+-1|--1|.5|5.|.|1e|e1|1e+3|1E-3|007| 1|1 |1_0|1,5|0x10|1e400|-1e400|1e-400|0e999|0.0e-999|\
                 5e-324|1e-310|1.7976931348623157e308|1.8e308|9007199254740993|9223372036854775807|inf|+inf|-iNf|\
                 infinity|-Infinity|infi|nan|-nan|1\0|١";
    for text in texts.split('|') {
        let accepted = !client.call(&["ZADD", "z", text, "m"]).is_error();
        let expected = accepted.then(|| client.run("ZSCORE z m").text().parse::<f64>().unwrap());
        assert_eq!(parse_double(text.as_bytes()), expected, "{text:?}");
    }
}

fn some_double(random: &mut Random) -> f64 {
    let magnitude = match random.below(4) {
        0 => f64::from_bits(random.next_u64() % f64::INFINITY.to_bits()),
        1 => (random.next_u64() >> random.below(64)) as f64,
        _ => {
            let text = format!("{}e{}", random.next_u64() >> random.below(64), random.within(-30..=12));
            text.parse().expect("a number")
        }
    };
    if magnitude != 0.0 && random.one_in(2) { -magnitude } else { magnitude }
}

#[test]
fn scores_print_as_in_valkey() {
    let mut random = Random::from_env();
    let mut scores = vec![0.0, 1e23, f64::MAX, f64::MIN, 5e-324, f64::INFINITY, f64::NEG_INFINITY];
    let powers_of_two = (1..2047).map(|exponent| f64::from_bits(exponent << 52));
    scores.extend(powers_of_two.flat_map(|power| [power.next_down(), power, power.next_up()]));
    scores.extend((0..40_000).map(|_| some_double(&mut random)));

    let server = Server::new(Kind::Valkey).started();
    let commands = scores
        .iter()
        .enumerate()
        .map(|(index, score)| ["ZINCRBY".into(), format!("z{index}"), format!("{score:e}"), "m".into()]);
    for (&score, printed) in scores.iter().zip(server.client().pipeline(commands)) {
        assert_eq!(String::from_utf8_lossy(&format_double(score)), printed.text());
        assert_eq!(parse_double(printed.bytes()), Some(score));
    }
    assert_eq!(&*format_double(-0.0), b"-0");
}
