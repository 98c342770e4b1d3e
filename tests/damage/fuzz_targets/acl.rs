#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| amfs_damage::acl::parse(input));
