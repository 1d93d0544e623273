#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fareway_proxy::invariants::header_value(bytes));
