#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fareway_client_agent::invariants::text(bytes));
