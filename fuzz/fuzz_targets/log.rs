//! A log of any changes, with any damage, gives its intact start or is refused.
#![no_main]

#[path = "../../instance/tests/log_reader/trial.rs"]
mod trial;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    trial::trial(data);
});
