#![no_main]

libfuzzer_sys::fuzz_target!(init: jube_fuzz::keep_freed_memory(), |input: &[u8]| jube::fuzzing::header(input));
