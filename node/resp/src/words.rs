//! Lines of quoted words, as in inline commands, redis.conf and ACL files.

use std::fmt::Write;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// Splits a line at white space. Double quotes allow backslash escapes; single quotes only `\'`.
pub fn split(mut line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Ok(words);
        }
        let ends_plain = |byte: &u8| byte.is_ascii_whitespace() || matches!(byte, b'"' | b'\'');
        let (plain, rest) = line.split_at(line.iter().position(ends_plain).unwrap_or(line.len()));
        let mut word = plain.to_vec();
        line = match rest {
            [quote @ (b'"' | b'\''), rest @ ..] => unquote(*quote, rest, &mut word)?,
            rest => rest,
        };
        words.push(word);
    }
}

fn unquote<'a>(
    quote: u8,
    mut rest: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, length) = match (quote, rest) {
            (_, []) => return Err(UnbalancedQuotes),
            (b'"', [b'\\', b'x', high, low, ..])
                if let (Some(high), Some(low)) = (hex(high), hex(low)) =>
            {
                (high << 4 | low, 4)
            }
            (b'"', [b'\\', b'n', ..]) => (b'\n', 2),
            (b'"', [b'\\', b'r', ..]) => (b'\r', 2),
            (b'"', [b'\\', b't', ..]) => (b'\t', 2),
            (b'"', [b'\\', b'b', ..]) => (8, 2),
            (b'"', [b'\\', b'a', ..]) => (7, 2),
            (b'"', [b'\\', byte, ..]) | (b'\'', [b'\\', byte @ b'\'', ..]) => (*byte, 2),
            (_, [byte, after @ ..]) if *byte == quote => {
                let ends_word = after.first().is_none_or(u8::is_ascii_whitespace);
                return if ends_word { Ok(after) } else { Err(UnbalancedQuotes) };
            }
            (_, [byte, ..]) => (*byte, 1),
        };
        word.push(byte);
        rest = &rest[length..];
    }
}

/// Writes any bytes as one double-quoted word that [`split`] reads back.
pub fn quote(word: &[u8]) -> String {
    let mut text = String::from('"');
    for &byte in word {
        match byte {
            b'\\' | b'"' => text.extend(['\\', char::from(byte)]),
            b'\n' => text.push_str("\\n"),
            b'\r' => text.push_str("\\r"),
            b'\t' => text.push_str("\\t"),
            7 => text.push_str("\\a"),
            8 => text.push_str("\\b"),
            b' '..=b'~' => text.push(char::from(byte)),
            _ => write!(text, "\\x{byte:02x}").expect("a string takes any text"),
        }
    }
    text + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_group_and_escape() {
        let words = split(br#" a "b c\x41\n" 'd\'\n' "" "#).unwrap();
        assert_eq!(words, [&b"a"[..], b"b cA\n", br"d'\n", b""]);
        assert_eq!(split(br#""a"b"#), Err(UnbalancedQuotes));
        assert_eq!(split(b"'a"), Err(UnbalancedQuotes));
    }

    proptest::proptest! {
        #[test]
        fn any_quoted_word_reads_back(word: Vec<u8>) {
            assert_eq!(split(quote(&word).as_bytes()), Ok(vec![word]));
        }
    }
}
