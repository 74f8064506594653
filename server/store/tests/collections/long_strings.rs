//! Strings in chunks against plain bytes, and long values of every type through files.

use perdure_formats::resp::write_bulk;
use perdure_store::room::Room;
use perdure_store::save::{self, Format};
use perdure_store::shared::copied_bytes;
use perdure_store::types::string::{CHUNK_BYTES, MEDIUM_MAX};
use perdure_store::types::{Limits, Object};
use perdure_store::{Random, digest, load};

use crate::files::{RDB, load, save};
use crate::session::{Session, split_commands};

fn bulk(bytes: &[u8]) -> Vec<u8> {
    let mut encoded = Vec::new();
    write_bulk(&mut encoded, bytes);
    encoded
}

/// Most places are at the edge of a chunk, or where a string changes its form.
fn place(random: &mut Random) -> usize {
    match random.u8(..8) {
        0 => random.usize(..5 * CHUNK_BYTES),
        1 => MEDIUM_MAX + random.usize(..4) - 2,
        _ => (random.usize(..6) * CHUNK_BYTES + random.usize(..20)).saturating_sub(10),
    }
}

/// Runs of zeros, of ones and of noise.
fn bytes(random: &mut Random, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    for run in bytes.chunks_mut(random.usize(1..3 * CHUNK_BYTES)) {
        match random.u8(..3) {
            0 => random.fill(run),
            1 => run.fill(0xff),
            _ => {}
        }
    }
    bytes
}

fn overwrite(model: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    model.resize(model.len().max(offset + bytes.len()), 0);
    model[offset..][..bytes.len()].copy_from_slice(bytes);
}

fn bit(model: &[u8], offset: usize) -> bool {
    model.get(offset / 8).is_some_and(|byte| byte & 0x80 >> (offset % 8) != 0)
}

fn set_bit(model: &mut Vec<u8>, offset: usize, is_set: bool) {
    model.resize(model.len().max(offset / 8 + 1), 0);
    model[offset / 8] ^= if bit(model, offset) == is_set { 0 } else { 0x80 >> (offset % 8) };
}

fn write(session: &mut Session, model: &mut Vec<u8>, random: &mut Random) {
    let (at, len) = (place(random), if random.bool() { random.usize(1..20) } else { place(random) / 3 + 1 });
    let (offset, new) = (8 * at + random.usize(..8), bytes(random, len));
    match random.u8(..5) {
        0 => {
            *model = bytes(random, at + 1);
            session.reply_to(&[b"SET", &b"k"[..], model]);
        }
        1 => {
            model.extend(&new);
            assert_eq!(session.reply_to(&[b"APPEND", &b"k"[..], &new]), format!(":{}\r\n", model.len()).as_bytes());
        }
        2 => {
            overwrite(model, at, &new);
            session.reply_to(&[b"SETRANGE", &b"k"[..], at.to_string().as_bytes(), &new]);
        }
        3 => {
            let (was_set, is_set) = (u8::from(bit(model, offset)), random.bool());
            set_bit(model, offset, is_set);
            assert_eq!(session.run(&format!("SETBIT k {offset} {}", u8::from(is_set))), format!(":{was_set}"));
        }
        _ => {
            let old = (offset..offset + 64).fold(0, |old, offset| old << 1 | i64::from(bit(model, offset)));
            let new = random.i64(..);
            (0..64).for_each(|index| set_bit(model, offset + index, new >> (63 - index) & 1 == 1));
            assert_eq!(session.run(&format!("BITFIELD k SET i64 {offset} {new}")), format!("*1 :{old}"));
        }
    }
}

fn read(session: &mut Session, model: &[u8], random: &mut Random) {
    assert!(session.reply_to(&["GET", "k"]) == bulk(model));
    let [a, b] = [(); 2].map(|()| (8 * place(random) + random.usize(..8)).min(8 * model.len() - 1));
    let (first, last, wanted) = (a.min(b), a.max(b), random.bool());
    let range = session.reply_to(&["GETRANGE", "k", &(first / 8).to_string(), &(last / 8).to_string()]);
    assert!(range == bulk(&model[first / 8..=last / 8]));
    assert_eq!(session.run(&format!("GETBIT k {last}")), format!(":{}", u8::from(bit(model, last))));
    let count = (first..=last).filter(|&offset| bit(model, offset)).count();
    assert_eq!(session.run(&format!("BITCOUNT k {first} {last} BIT")), format!(":{count}"));
    let found = (first..=last).find(|&offset| bit(model, offset) == wanted).map_or(-1, |offset| offset as i64);
    assert_eq!(session.run(&format!("BITPOS k {} {first} {last} BIT", u8::from(wanted))), format!(":{found}"));
}

#[test]
fn a_string_behaves_as_plain_bytes_across_its_chunks() {
    let (mut session, mut model, mut random) = (Session::new(), Vec::new(), Random::with_seed(1));
    for _ in 0..300 {
        write(&mut session, &mut model, &mut random);
        read(&mut session, &model, &mut random);
        let entry = session.keyspace.table(0).get(b"k").unwrap();
        assert_eq!(matches!(entry.object(), Some(Object::LongString(_))), model.len() > MEDIUM_MAX);
    }
}

#[test]
fn bitop_takes_strings_of_any_forms() {
    let (mut session, mut random) = (Session::new(), Random::with_seed(2));
    for _ in 0..20 {
        let [a, b] = ["a", "b"].map(|key| {
            let len = place(&mut random) + 1;
            let value = bytes(&mut random, len);
            session.reply_to(&[b"SET", key.as_bytes(), &value]);
            value
        });
        let pairs = (0..a.len().max(b.len())).map(|index| [&a, &b].map(|it| it.get(index).copied().unwrap_or(0)));
        for (line, expected) in [
            ("BITOP AND d a b", pairs.clone().map(|[a, b]| a & b).collect::<Vec<_>>()),
            ("BITOP XOR d a none b", pairs.map(|[a, b]| a ^ b).collect()),
            ("BITOP NOT d a", a.iter().map(|byte| !byte).collect()),
        ] {
            assert_eq!(session.run(line), format!(":{}", expected.len()));
            assert!(session.reply_to(&["GET", "d"]) == bulk(&expected), "{line}");
        }
    }
}

#[test]
fn a_long_string_is_a_string_to_every_command() {
    let (mut session, long) = (Session::new(), "1".repeat(MEDIUM_MAX) + "2");
    session.run(&format!("MSET k {long} one 2 hll HYLL\x01{long}"));
    session.run("RPUSH list k");
    for (line, reply) in [
        ("TYPE k", "+string"),
        ("OBJECT ENCODING k", "raw"),
        ("INCR k", "-ERR value is not an integer or out of range"),
        ("INCRBYFLOAT k 1", "-ERR value is not a valid float"),
        ("PFADD k a", "-WRONGTYPE Key is not a valid HyperLogLog string value."),
        ("PFCOUNT hll none", "-INVALIDOBJ Corrupted HLL object detected"),
        ("LCS k one", "2"),
        ("MGET k list", &format!("*2 {long} $-1")),
        ("SORT list BY nosort GET *", &format!("*1 {long}")),
        ("COPY k other", ":1"),
        (&format!("DELIFEQ other {}", "1".repeat(long.len())), ":0"),
        (&format!("SET other x IFEQ {long} GET"), &long),
        (&format!("HSET hash field {long}"), ":1"),
        ("HGET hash field", &long),
        ("GETDEL k", &long),
    ] {
        assert!(session.run(line) == reply, "{line:.30}");
    }
}

#[test]
fn a_write_during_a_snapshot_copies_one_chunk() {
    let mut session = Session::new();
    session.run("SETBIT k 80000000 1");
    let (at_cut, before) = (session.digest(), copied_bytes());
    let (file, _) = save(&mut session, RDB, |session| drop(session.run("SETBIT k 7 1")));
    assert_eq!(copied_bytes() - before, CHUNK_BYTES);
    assert_eq!(load(&file, &Limits::default()).unwrap().0.digest(), at_cut);
    assert!(file.len() < 200_000);
}

/// Noise with a few zeros is not worth compressing, and much text is compressed twice.
#[test]
fn long_values_come_back_from_an_rdb_however_well_they_compress() {
    let mut random = Random::with_seed(3);
    let mut noise = vec![0; 1 << 20];
    random.fill(&mut noise[1000..]);
    let mut text = vec![0; 6 << 20];
    text.chunks_mut(100).for_each(|line| random.fill(&mut line[..50]));
    let lens = [MEDIUM_MAX + 1, 3 * CHUNK_BYTES, 2_097_146];
    for value in [noise, text].into_iter().chain(lens.map(|len| bytes(&mut random, len))) {
        let mut session = Session::new();
        for line in ["SET a #", "RPUSH b x # y", "HSETEX c PX 9 FIELDS 1 # #", "SADD d #", "ZADD e 1 #", "XADD f * f #"]
        {
            let args: Vec<_> = line.split(' ').map(|word| if word == "#" { &value } else { word.as_bytes() }).collect();
            assert_ne!(session.reply_to(&args)[0], b'-');
        }
        for format in [RDB, Format::Rdb { compress: false, checksum: true }] {
            let (file, _) = save(&mut session, format, |_| {});
            assert!(file.len() < 7 * value.len() + 300);
            assert_eq!(load(&file, &Limits::default()).unwrap().0.digest(), session.digest());
        }
        for entry in session.keyspace.table(0).iter() {
            let restored = load::restore(b"k", &save::dump(entry, true), None, &session.limits, Room::ANY).unwrap();
            assert_eq!(digest::of_entry(&restored), digest::of_entry(entry));
        }
    }
}

#[test]
fn commands_rebuild_long_values_and_a_long_string_a_megabyte_at_a_time() {
    let (mut session, long) = (Session::new(), "0123456789".repeat(20_000));
    for line in
        ["SET a # PX 9", "RPUSH b x # y", "HSETEX c PX 9 FIELDS 3 # x f # g y", "ZADD d 1 # 2 x", "XADD e * f #"]
    {
        session.run(&line.replace('#', &long));
    }
    session.run("SETRANGE a 3000000 x");
    let (file, _) = save(&mut session, Format::Commands, |_| {});
    assert_eq!(Session::replaying(&file).digest(), session.digest());
    assert!(split_commands(&file).iter().flatten().all(|arg| arg.len() <= 1 << 20));
}
