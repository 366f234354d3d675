//! Glob patterns, matched without recursion and in linear time.

/// Matching can take pattern × text steps. A pair that needs more than this many for each of its
/// bytes, and more than [`FREE_STEPS`], was made to stall the server, and counts as no match.
const STEPS_PER_BYTE: usize = 64;
const FREE_STEPS: usize = 1_000_000;

pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut pattern_at, mut text_at) = (0, 0);
    // Only the latest star ever needs to take more: earlier ones could not help where it cannot.
    let mut star = None;
    let mut steps_left = FREE_STEPS + STEPS_PER_BYTE * (pattern.len() + text.len());
    while text_at < text.len() {
        if pattern.get(pattern_at) == Some(&b'*') {
            pattern_at += 1;
            if pattern_at == pattern.len() {
                return true;
            }
            star = Some((pattern_at, text_at));
            continue;
        }
        let (accepted, length) = match_one(&pattern[pattern_at..], text[text_at]);
        let Some(left) = steps_left.checked_sub(length) else { return false };
        steps_left = left;
        if accepted {
            pattern_at += length;
            text_at += 1;
        } else if let Some((after_star, taken)) = &mut star {
            *taken += 1;
            (pattern_at, text_at) = (*after_star, *taken);
        } else {
            return false;
        }
    }
    pattern[pattern_at..].iter().all(|&byte| byte == b'*')
}

pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches(&pattern.to_ascii_lowercase(), &text.to_ascii_lowercase())
}

/// Whether the pattern's first element accepts the byte, and that element's length.
fn match_one(pattern: &[u8], byte: u8) -> (bool, usize) {
    match pattern {
        [] => (false, 0),
        [b'?', ..] => (true, 1),
        [b'[', b'^', class @ ..] => {
            let (found, length) = match_class(class, byte);
            (!found, length + 2)
        }
        [b'[', class @ ..] => {
            let (found, length) = match_class(class, byte);
            (found, length + 1)
        }
        [b'\\', literal, ..] => (*literal == byte, 2),
        [literal, ..] => (*literal == byte, 1),
    }
}

fn match_class(class: &[u8], byte: u8) -> (bool, usize) {
    let (mut at, mut found) = (0, false);
    loop {
        let (member, length) = match class[at..] {
            [] => return (found, at),
            [b']', ..] => return (found, at + 1),
            [b'\\', literal, ..] => (literal == byte, 2),
            [from, b'-', to, ..] => ((from.min(to)..=from.max(to)).contains(&byte), 3),
            [literal, ..] => (literal == byte, 1),
        };
        found |= member;
        at += length;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_element_matches_its_kind() {
        for pattern in ["*", "h?llo", "h*o", "h[a-f]llo", "h[^x]ll[no]", r"\hello", "*l*l*"] {
            assert!(matches(pattern.as_bytes(), b"hello"), "{pattern}");
        }
        for pattern in ["", "h?lo", "h*x", "h[^e]llo", "hello?", "h[]llo"] {
            assert!(!matches(pattern.as_bytes(), b"hello"), "{pattern}");
        }
    }

    #[test]
    fn many_stars_do_not_explode() {
        assert!(!matches(format!("{}b", "a*".repeat(500)).as_bytes(), &[b'a'; 2000]));
    }
}
