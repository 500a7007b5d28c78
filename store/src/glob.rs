//! Redis's glob patterns: `*`, `?`, `[a-c]`, `[^a]` and `\` to escape.

/// Whether `key` matches, in time proportional to the product of the two lengths at worst.
pub fn matches(pattern: &[u8], key: &[u8]) -> bool {
    // Redis gives the empty key only to a lone star and to the empty pattern.
    if key.is_empty() {
        return matches!(pattern, b"" | b"*");
    }
    let (mut pattern, mut key) = (pattern, key);
    // Only the latest star ever needs to take more.
    let mut after_star: Option<(&[u8], &[u8])> = None;
    while let [byte, rest_of_key @ ..] = key {
        if let [b'*', rest @ ..] = pattern {
            (pattern, after_star) = (rest, Some((rest, rest_of_key)));
        } else if let Some(rest) = match_one(pattern, *byte) {
            (pattern, key) = (rest, rest_of_key);
        } else if let Some(retry) = after_star {
            (pattern, key) = retry;
            after_star = key.get(1..).map(|shorter| (pattern, shorter));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The rest of the pattern, if its first item matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (matched, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (member, rest) = match_class(class, byte);
            (!member, rest)
        }
        [b'[', class @ ..] => match_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    matched.then_some(rest)
}

/// A class that is never closed takes the rest of the pattern.
fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut member = false;
    loop {
        let (low, high, rest) = match class {
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] | rest @ [] => return (member, rest),
            [low, b'-', high, rest @ ..] => (low, high, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        // Redis compares signed characters.
        let (low, high) = (low.cast_signed(), high.cast_signed());
        member |= (low.min(high)..=low.max(high)).contains(&byte.cast_signed());
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns_match_as_in_redis() {
        let table = [
            ("*", "", true),
            ("**", "", false),
            ("h?llo", "hello", true),
            ("h?llo", "hllo", false),
            ("h*llo*", "hllo", true),
            ("*a*b", "xaxbxb", true),
            ("*a*b", "xaxbx", false),
            ("h[ae]llo", "hallo", true),
            ("h[^e]llo", "hello", false),
            ("[c-a]", "b", true),
            ("[]a", "a", false),
            ("[ab", "b", true),
            (r"[\]]", "]", true),
            (r"a\*", "a*", true),
            (r"a\*", "ab", false),
            (r"a\", r"a\", true),
        ];
        for (pattern, key, expected) in table {
            assert_eq!(
                matches(pattern.as_bytes(), key.as_bytes()),
                expected,
                "{pattern} on {key}"
            );
        }
    }

    #[test]
    fn many_stars_do_not_blow_up() {
        assert!(!matches(("a*".repeat(100) + "b").as_bytes(), &[b'a'; 250]));
    }
}
