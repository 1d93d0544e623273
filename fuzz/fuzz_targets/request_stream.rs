#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fareway_proxy::invariants::request_stream(bytes));
