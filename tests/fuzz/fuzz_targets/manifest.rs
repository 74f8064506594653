//! Any bytes as a manifest: what parses names no path, renders to the same, and can be continued.

#![no_main]

use perdure_formats::manifest::{BaseFormat, Manifest};
use perdure_fuzz as _;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(manifest) = Manifest::parse(file) else { return };
    for entry in manifest.files().chain(&manifest.history) {
        assert!(!entry.name.contains(['/', '\\', '\0']) && !["", ".", ".."].contains(&entry.name.as_str()));
    }
    assert_eq!(Manifest::parse(&manifest.render()).as_ref(), Ok(&manifest));
    assert!(!manifest.lists(&manifest.next_base("appendonly.aof", BaseFormat::Rdb).name));
    assert!(!manifest.lists(&manifest.next_increment("appendonly.aof").name));
});
