//! Glob patterns, as KEYS, SCAN and CONFIG GET take them.

/// As in Valkey, a pattern with more stars that something follows matches nothing.
const MAX_DEPTH: usize = 1000;

/// Whether the text matches: `*`, `?`, `[a-z]`, `[^a]`, and `\` to escape. Takes at most pattern × text steps.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut at, mut read) = (0, 0);
    // Only the latest star needs another try: it can swallow whatever an earlier one could.
    let (mut retry, mut depth) = (None, 0);
    while read < text.len() {
        if pattern.get(at) == Some(&b'*') {
            at += 1;
            depth += usize::from(!matches!(pattern.get(at), None | Some(b'*')));
            if depth > MAX_DEPTH {
                return false;
            }
            retry = Some((at, read));
        } else if let Some(len) = match_one(&pattern[at..], text[read]) {
            (at, read) = (at + len, read + 1);
        } else if let Some((after_star, from)) = retry {
            (at, read) = (after_star, from + 1);
            retry = Some((at, read));
        } else {
            return false;
        }
    }
    pattern[at..].iter().all(|&byte| byte == b'*')
}

/// What every text that matches starts with: the pattern up to its first special byte.
pub fn literal_prefix(pattern: &[u8]) -> &[u8] {
    pattern.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default()
}

/// The length of the pattern's first element, if it matches this byte.
fn match_one(pattern: &[u8], byte: u8) -> Option<usize> {
    match *pattern {
        [] => None,
        [b'?', ..] => Some(1),
        [b'\\', escaped, ..] => (escaped == byte).then_some(2),
        [b'[', ..] => {
            let is_negated = pattern.get(1) == Some(&b'^');
            let (is_member, rest) = match_class(&pattern[1 + usize::from(is_negated)..], byte);
            (is_member != is_negated).then_some(pattern.len() - rest.len())
        }
        [literal, ..] => (literal == byte).then_some(1),
    }
}

/// Whether the byte is in the class, and what follows the class. One that is never closed ends with the pattern.
fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_member = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (is_member, class),
            [b'\\', escaped, rest @ ..] => (escaped, escaped, rest),
            [b']', rest @ ..] => return (is_member, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [single, rest @ ..] => (single, single, rest),
        };
        is_member |= (low..=high).contains(&&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn each_element_matches_what_the_manual_says() {
        let cases = [
            ("h?llo", "hello", "hllo"),
            ("h*llo", "heeello", "hell"),
            ("h[ae]llo", "hallo", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("h[b-a]llo", "hbllo", "hcllo"),
            (r"a\*", "a*", "ab"),
            (r"[\]]", "]", "\\"),
            ("*a*b", "xaxab", "xaxba"),
            ("a[bc", "ab", "a["),
        ];
        for (pattern, yes, no) in cases {
            assert!(matches(pattern.as_bytes(), yes.as_bytes()), "{pattern} {yes}");
            assert!(yes.as_bytes().starts_with(super::literal_prefix(pattern.as_bytes())), "{pattern} {yes}");
            assert!(!matches(pattern.as_bytes(), no.as_bytes()), "{pattern} {no}");
        }
    }

    #[test]
    fn too_deep_a_pattern_matches_nothing() {
        assert!(matches("*?".repeat(1000).as_bytes(), &[b'a'; 2000]));
        assert!(!matches("*?".repeat(1001).as_bytes(), &[b'a'; 2000]));
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        assert!(!matches(format!("{}b", "a*".repeat(200)).as_bytes(), &[b'a'; 2000]));
    }
}
