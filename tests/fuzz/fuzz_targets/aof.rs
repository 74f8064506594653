//! Any bytes as a log.

#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    perdure_fuzz::check_log(file);
});
