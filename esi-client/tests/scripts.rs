//! Scripts as people save them, and as they get them wrong.

use proptest::prelude::*;
use redistinto_client::script::{MAX_LINE_BYTES, MAX_SCRIPT_BYTES, Script, ScriptError};

const CLEAN: &str = "# menú\nGET año\n\nSET año ñoquis  #2 €\nSTORE año\n";
const MEANING: [&str; 3] = ["2 GET año|", "4 SET año|ñoquis  #2 €", "5 STORE año|"];

fn meaning(script: &Script) -> Vec<String> {
    let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
    let statements = script.statements().map(|s| {
        let verb = s.verb().as_str_name();
        format!("{} {verb} {}|{}", s.line, text(&s.key), text(&s.value))
    });
    statements.collect()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

fn refusal(source: impl AsRef<[u8]>) -> ScriptError {
    Script::parse("a.esi", source).unwrap_err()
}

#[test]
fn every_encoding_and_line_ending_means_the_same() {
    for ending in ["\n", "\r\n", "\r", "\r\r\n", "\u{2028}"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", CLEAN.replace('\n', ending));
            let little = utf16(&text, u16::to_le_bytes);
            let big = utf16(&text, u16::to_be_bytes);
            for bytes in [text.into_bytes(), little, big] {
                let script = Script::parse("a.esi", &bytes).unwrap();
                assert_eq!(meaning(&script), MEANING, "{bytes:?}");
                assert_eq!(script.warning(), None);
            }
        }
    }
}

#[test]
fn windows_1252_is_read_with_a_warning() {
    let script = Script::parse("a.esi", encoding_rs::WINDOWS_1252.encode(CLEAN).0).unwrap();
    assert_eq!(meaning(&script), MEANING);
    assert!(script.warning().unwrap().contains("Windows-1252"));
}

#[test]
fn a_stray_byte_leaves_the_rest_of_a_utf8_file_alone() {
    let script = Script::parse("a.esi", [CLEAN.as_bytes(), b"GET caf\xe9"].concat()).unwrap();
    assert_eq!(meaning(&script), [&MEANING[..], &["6 GET café|"]].concat());
    assert!(script.warning().unwrap().contains("line 6"));

    let by_chance = Script::parse("a.esi", b"SET CAF\xc9\xa0s\xed").unwrap();
    assert_eq!(meaning(&by_chance), ["1 SET CAFÉ|sí"]);
}

#[test]
fn spacing_and_the_case_of_keywords_do_not_matter() {
    for source in [
        "  # menú\n\tget\taño \n \u{a0}\nSet\u{a0}año \u{202f}ñoquis  #2 €\u{a0}\nstore  año",
        "#\n\u{feff}GET año\n\x0c\n\u{200b}SET año ñoquis  #2 €\nSTORE año\n\n\x1a",
    ] {
        assert_eq!(meaning(&Script::parse("a.esi", source).unwrap()), MEANING);
    }
}

#[test]
fn a_syntax_error_shows_the_line_and_the_likely_fix() {
    for (line, fix) in [
        ("GTE a", "did you mean GET?"),
        ("stor a", "did you mean STORE?"),
        ("SET,a,1", "did you mean SET?"),
        ("DELETE a", "GET key, SET key value or STORE key"),
        ("// note", "starts with #"),
        ("GET", "has no key"),
        ("SET a", "has no value"),
        ("GET a b", "only SET takes a value"),
        ("STORE a # done", "a line of its own"),
    ] {
        let error = refusal(format!("GET a\r\n\r\n{line}\r\n")).to_string();
        assert!(error.starts_with("a.esi:3: "), "{error}");
        assert!(error.contains(line) && error.contains(fix), "{error}");
    }
    assert!(!refusal("\x1b[2J a").message.contains('\x1b'));
}

#[test]
fn what_is_not_a_script_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let message = |name| Script::load(folder.path().join(name)).unwrap_err().message;
    assert!(message("").contains("is a folder"));
    assert!(message("absent").contains("does not exist"));

    let huge = std::fs::File::create(folder.path().join("huge")).unwrap();
    huge.set_len(MAX_SCRIPT_BYTES + 1).unwrap();
    assert!(message("huge").contains("limit of 256 MiB"));

    for binary in [
        &b"\x7fELF\x02\x01\x01\0\0\0"[..],
        b"\xff\xd8\x01\x02",
        b"\0\0",
    ] {
        assert!(refusal(binary).message.contains("binary"), "{binary:?}");
    }
    assert!(refusal(b"\xff\xfeG\0E").message.contains("cut short"));
}

#[test]
fn a_line_holds_the_largest_value_but_has_a_limit() {
    let line = |size| format!("SET k {}", "v".repeat(size));
    let script = Script::parse("a.esi", line(16 << 20)).unwrap();
    assert_eq!(script.statement(0).unwrap().value.len(), 16 << 20);
    assert!(refusal(line(MAX_LINE_BYTES)).message.contains("64 MiB"));
}

#[test]
fn a_million_lines_parse() {
    let script = Script::parse("a.esi", "GET k\n".repeat(1_000_000)).unwrap();
    assert_eq!(script.statement(999_999).unwrap().line, 1_000_000);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(3),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_bytes_give_statements_with_keys_or_a_harmless_message(
        start in "(GET |SET a|\u{feff}|)",
        rest in any::<Vec<u8>>(),
    ) {
        match Script::parse("a.esi", [start.as_bytes(), &rest].concat()) {
            Ok(script) => prop_assert!(script.statements().all(|s| !s.key.is_empty())),
            Err(error) => prop_assert!(!error.message.contains(char::is_control)),
        }
    }
}
