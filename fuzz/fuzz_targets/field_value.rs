#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fareway_shared::invariants::field_value(bytes));
