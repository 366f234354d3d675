//! Numbers as Redis reads and writes them.

/// Reads an integer in its one canonical spelling: no plus sign, no leading zero, no space.
#[inline]
pub fn parse_int(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if digits.len() > 19 || !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    let mut magnitude = 0u64;
    for digit in digits {
        magnitude = magnitude * 10 + u64::from(digit.checked_sub(b'0').filter(|&d| d < 10)?);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

/// Reads a double. Infinities pass when spelt out; NaN, overflow and underflow do not.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    let value: f64 = text.parse().ok()?;
    let mantissa = text.split(['e', 'E']).next().unwrap_or(text);
    let out_of_range = (value == 0.0 || value.is_infinite())
        && mantissa.bytes().any(|byte| matches!(byte, b'1'..=b'9'));
    (!value.is_nan() && !out_of_range).then_some(value)
}

/// The shortest text that reads back as the same double.
pub fn format_double(value: f64) -> String {
    if value.is_nan() {
        return "nan".into();
    }
    if !value.is_finite() || value == 0.0 {
        return value.to_string();
    }
    if value.fract() == 0.0 && value.abs() <= (i64::MAX / 2) as f64 {
        return itoa::Buffer::new().format(value as i64).into();
    }
    let scientific = format!("{value:e}");
    let (mantissa, exponent) = scientific.split_once('e').expect("the format has an exponent");
    let exponent: i32 = exponent.parse().expect("the exponent is an integer");
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let last_digit = exponent + 1 - digits;
    let plain =
        if last_digit >= 0 { last_digit < 8 } else { last_digit > -7 || exponent.abs() < 4 };
    if plain { value.to_string() } else { format!("{mantissa}e{exponent:+}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_have_one_spelling() {
        assert_eq!(parse_int(b"-9223372036854775808"), Some(i64::MIN));
        for text in ["", "-", "-0", "01", "+1", " 1", "1a", "9223372036854775808"] {
            assert_eq!(parse_int(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn doubles_out_of_range_are_refused() {
        assert_eq!(parse_double(b"+inf"), Some(f64::INFINITY));
        assert_eq!(parse_double(b"0e5"), Some(0.0));
        for text in ["", "nan", "1e999", "1e-999", " 1"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn doubles_are_written_short() {
        let written = [3.0, 0.1, 1e100, 1.5e-9, -0.0, f64::NEG_INFINITY].map(format_double);
        assert_eq!(written, ["3", "0.1", "1e+100", "1.5e-9", "-0", "-inf"]);
    }
}
