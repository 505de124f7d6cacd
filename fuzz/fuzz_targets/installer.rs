#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| savnet_fuzz::installer::check(bytes));
