//! What the codec writes, the `age` and `zstd` programs read; what is damaged or locked, it refuses.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{fs, io};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use perdure_archive::codec::{self, DecodeError, Keys, KeysError, Usage};
use perdure_archive::target::TargetError;
use perdure_harness::{Random, tool};

const PASSPHRASE: &str = "correct horse ' battery";

async fn encode(plain: &[u8], keys: &Keys, usage: Usage) -> Vec<u8> {
    let chunks = stream::iter(plain.chunks(100_001)).map(|chunk| Ok(Bytes::copy_from_slice(chunk))).boxed();
    let stored = codec::encode(chunks, Some(plain.len() as u64), keys, usage);
    stored.try_collect::<Vec<_>>().await.expect("it can be encoded").concat()
}

async fn decode(stored: &[u8], encrypted: bool, keys: &Keys) -> Result<Vec<u8>, DecodeError> {
    let chunks = stream::iter(stored.chunks(50_021)).map(|chunk| Ok(Bytes::copy_from_slice(chunk))).boxed();
    Ok(codec::decode(chunks, encrypted, keys).try_collect::<Vec<_>>().await?.concat())
}

fn new_identity() -> String {
    let output = Command::new(tool("age-keygen")).output().expect("age-keygen runs");
    String::from_utf8(output.stdout).expect("a key is text")
}

fn keys_of(identities: &str) -> Keys {
    Keys::from_identities(identities).expect("they are keys")
}

fn passphrases(current: &str, previous: &[&str]) -> Keys {
    Keys::from_passphrases(current, previous).expect("they are passphrases")
}

/// Runs a script in a terminal, at which the passphrase is typed.
fn shell(dir: &Path, script: &str) {
    let path = format!("{}:/usr/bin:/bin", tool("age").parent().expect("it is in a directory").display());
    let mut terminal = Command::new(tool("script"));
    terminal.current_dir(dir).env("PATH", path).env("SHELL", "/bin/sh");
    terminal.args(["--quiet", "--return", "--command", &format!("set -e\n{script}"), "/dev/null"]);
    let mut child = terminal.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("script runs");
    let mut keyboard = child.stdin.take().expect("its input is piped");
    writeln!(keyboard, "{PASSPHRASE}").expect("the terminal takes input");
    let output = child.wait_with_output().expect("it ends");
    assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stdout));
}

#[tokio::test]
async fn the_steps_in_the_manual_open_every_kind_of_object() {
    let manual = include_str!("../../../../docs/reference/targets.md");
    let section = manual.split_once("### Opening an object by hand").unwrap().1;
    let scripts: Vec<_> =
        section.split("```sh\n").skip(1).filter_map(|block| Some(block.split_once("```")?.0)).collect();
    let (identity, plain) = (new_identity(), Random::from_env().bytes(600_000));
    for (script, keys, usage) in [
        (scripts[0], keys_of(&identity), Usage::Segment),
        (scripts[1], passphrases(PASSPHRASE, &[]), Usage::Base),
        (scripts[2], passphrases(PASSPHRASE, &[]), Usage::Segment),
    ] {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("identity"), &identity).unwrap();
        fs::write(dir.path().join("object.zst.age"), encode(&plain, &keys, usage).await).unwrap();
        shell(dir.path(), script);
        assert!(fs::read(dir.path().join("object")).unwrap() == plain, "{script}");
    }
}

#[tokio::test]
async fn what_the_programs_write_is_read() {
    let (dir, identity, plain) = (tempfile::tempdir().unwrap(), new_identity(), Random::from_env().bytes(600_000));
    fs::write(dir.path().join("identity"), &identity).unwrap();
    fs::write(dir.path().join("plain"), &plain).unwrap();
    shell(dir.path(), "zstd -c plain | age -e -i identity -o stored");
    assert!(decode(&fs::read(dir.path().join("stored")).unwrap(), true, &keys_of(&identity)).await.unwrap() == plain);
}

#[tokio::test]
async fn every_size_comes_back() {
    for keys in [Keys::default(), keys_of(&new_identity())] {
        for bytes in [0, 1, 64 << 10, 256 << 10, (1 << 20) + 1] {
            let plain = Random::from_env().bytes(bytes);
            let stored = encode(&plain, &keys, Usage::Base).await;
            assert_eq!(stored.starts_with(b"age-encryption.org/v1\n"), keys.encrypts());
            assert!(decode(&stored, keys.encrypts(), &keys).await.unwrap() == plain);
        }
    }
}

#[tokio::test]
async fn old_keys_and_passphrases_open_old_objects_and_no_new_ones() {
    let (first, second) = (new_identity(), new_identity());
    for (old, new, both, usage) in [
        (keys_of(&first), keys_of(&second), keys_of(&format!("{second}\n{first}")), Usage::Base),
        (passphrases("old", &[]), passphrases("new", &[]), passphrases("new", &["old"]), Usage::Base),
        (passphrases("old", &[]), passphrases("new", &[]), passphrases("new", &["old"]), Usage::Segment),
        (passphrases("old", &[]), keys_of(&second), keys_of(&second).or(passphrases("old", &[])), Usage::Segment),
    ] {
        let (before, after) = (encode(b"before", &old, usage).await, encode(b"after", &both, usage).await);
        assert_eq!(decode(&before, true, &both).await.unwrap(), b"before");
        assert_eq!(decode(&after, true, &new).await.unwrap(), b"after");
        for keys in [old, Keys::default()] {
            assert!(matches!(decode(&after, true, &keys).await, Err(DecodeError::NoKey(_))));
        }
    }
}

#[tokio::test]
async fn segments_share_one_run_of_scrypt() {
    let mut stanzas = Vec::new();
    for _ in 0..2 {
        let stored = encode(b"x", &passphrases("shared", &[]), Usage::Segment).await;
        let text = String::from_utf8_lossy(&stored).into_owned();
        assert!(!text.contains("-> scrypt"));
        stanzas.push(text.lines().find(|line| line.starts_with("-> perdure-key ")).unwrap().to_owned());
    }
    assert_eq!(stanzas[0], stanzas[1]);
}

/// Another process wrote it, so its session key is in no memory here.
#[tokio::test]
async fn a_segment_of_the_first_release_opens_with_its_passphrase() {
    let stored = fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/targets/segment.zst.age")).unwrap();
    assert!(matches!(decode(&stored, true, &passphrases("wrong", &[])).await, Err(DecodeError::NoKey(_))));
    assert_eq!(decode(&stored, true, &passphrases("wrong", &["fixture"])).await.unwrap(), b"a segment");
}

#[tokio::test]
async fn a_flipped_bit_or_a_lost_end_is_an_error() {
    let mut random = Random::from_env();
    for keys in [Keys::default(), keys_of(&new_identity())] {
        let stored = encode(&random.bytes(200_000), &keys, Usage::Base).await;
        for at in [0, 1_000, stored.len() / 2, stored.len() - 1] {
            let mut flipped = stored.clone();
            flipped[at] ^= 1;
            for damaged in [&flipped, &stored[..at]] {
                assert!(matches!(decode(damaged, keys.encrypts(), &keys).await, Err(DecodeError::Damaged(_))), "{at}");
            }
        }
    }
}

#[tokio::test]
async fn a_header_cannot_ask_for_more_memory_than_the_sidecar_has() {
    let keys = passphrases(PASSPHRASE, &[]);
    let mut stored = encode(b"x", &keys, Usage::Base).await;
    let at = stored.windows(4).position(|window| window == b" 15\n").unwrap();
    stored[at + 1] = b'2';
    let error = decode(&stored, true, &keys).await.unwrap_err().to_string();
    assert!(error.contains("work factor is 25"), "{error}");
}

#[tokio::test]
async fn a_source_that_fails_or_is_short_is_the_error_that_comes_out() {
    let keys = keys_of(&new_identity());
    for (tail, cause) in [(Some(Err(io::Error::other("the disk broke"))), "the disk broke"), (None, "3 bytes, not 4")] {
        let source = stream::iter([Ok(Bytes::from("abc"))].into_iter().chain(tail)).boxed();
        let error = codec::encode(source, Some(4), &keys, Usage::Base).try_collect::<Vec<_>>().await.unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    let stored = encode(b"abc", &keys, Usage::Base).await;
    let source = stream::iter([Ok(stored.into()), Err(TargetError::Missing { location: "here".to_owned() })]).boxed();
    let outcome = codec::decode(source, true, &keys).try_collect::<Vec<_>>().await;
    assert!(matches!(outcome, Err(DecodeError::Target(_))), "{outcome:?}");
}

#[test]
fn bad_keys_are_refused_without_being_quoted() {
    let identity = new_identity();
    assert_eq!(Keys::from_identities(&format!("{identity}AGE-SECRET-KEY-1TYPO")).unwrap_err(), KeysError::NotAKey(4));
    assert_eq!(Keys::from_identities("# only a comment\n").unwrap_err(), KeysError::NoKey);
    for passphrase in ["", "two\nlines"] {
        assert_eq!(Keys::from_passphrases(passphrase, &[]).unwrap_err(), KeysError::BadPassphrase);
    }
    assert!(!format!("{:?}", keys_of(&identity)).contains("AGE-SECRET"));
}
