//! Any bytes are refused, or give statements with keys, on lines that only go forward.
#![no_main]

use libfuzzer_sys::fuzz_target;
use redistinto_client::script::Script;

fuzz_target!(|source: &[u8]| {
    let Ok(script) = Script::parse("fuzz", source) else {
        return;
    };
    let mut last_line = 0;
    for statement in script.statements() {
        assert!(statement.line > last_line && !statement.key.is_empty());
        last_line = statement.line;
    }
    assert_eq!(script.statements().count(), script.len());
});
