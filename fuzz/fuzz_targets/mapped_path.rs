#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fareway_server_agent::invariants::mapped_path(bytes));
