//! The 80-bit floats in which Redis does INCRBYFLOAT, so that 0.1 + 0.2 is 0.3 here as well.

use rustc_apfloat::ieee::{Double, X87DoubleExtended as LongDouble};
use rustc_apfloat::{Float, FloatConvert, Round, Status};

use crate::{Outcome, fail};

const MAX_TEXT: usize = 5 * 1024;

pub fn parse(text: &[u8]) -> Option<LongDouble> {
    let mut text =
        str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT)?.to_ascii_lowercase();
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
    if matches!(unsigned, "inf" | "infinity") {
        return Some(if text.starts_with('-') {
            -LongDouble::INFINITY
        } else {
            LongDouble::INFINITY
        });
    }
    if unsigned.starts_with("0x") {
        text += if text.contains('p') { "" } else { "p0" };
    } else if text.parse::<f64>().ok()?.is_nan() {
        return None;
    }
    let parsed = LongDouble::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    let lost = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
    (parsed.value.is_finite() && !lost).then_some(parsed.value)
}

pub fn to_double(value: LongDouble) -> f64 {
    let double: Double = value.convert(&mut false).value;
    f64::from_bits(double.to_bits() as u64)
}

/// The sum with 17 decimals, less its trailing zeros.
pub fn add(first: LongDouble, second: LongDouble) -> Outcome<String> {
    let sum = (first + second).value;
    if !sum.is_finite() {
        return fail("ERR increment would produce NaN or Infinity");
    }
    let (mantissa, exponent) =
        (sum.to_bits() as u64, (sum.to_bits() >> 64 & 0x7fff) as i32 - 16383 - 63);
    let digits = if exponent >= 0 {
        whole(mantissa, exponent)
    } else {
        fractional(mantissa, exponent.unsigned_abs())
    };
    Ok(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
}

fn whole(mantissa: u64, exponent: i32) -> String {
    const BASE: u64 = 1_000_000_000_000_000_000;
    let mut limbs = vec![mantissa % BASE, mantissa / BASE];
    for _ in 0..exponent {
        let mut carry = 0;
        for limb in &mut limbs {
            (*limb, carry) = ((*limb * 2 + carry) % BASE, (*limb * 2 + carry) / BASE);
        }
        limbs.extend((carry > 0).then_some(carry));
    }
    let digits: String = limbs.iter().rev().map(|limb| format!("{limb:018}")).collect();
    digits.trim_start_matches('0').into()
}

fn fractional(mantissa: u64, shift: u32) -> String {
    const SCALE: u128 = 100_000_000_000_000_000;
    let (exact, shift) = (u128::from(mantissa) * SCALE, shift.min(127));
    let (floor, rest, half) = (exact >> shift, exact & ((1 << shift) - 1), 1 << (shift - 1));
    let scaled = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
    let digits = format!("{}.{:017}", scaled / SCALE, scaled % SCALE);
    digits.trim_end_matches('0').trim_end_matches('.').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(first: &str, second: &str) -> String {
        add(parse(first.as_bytes()).unwrap(), parse(second.as_bytes()).unwrap()).unwrap()
    }

    #[test]
    fn sums_read_as_in_redis() {
        assert_eq!(sum("0.1", "0.2"), "0.3");
        assert_eq!(sum("5.0e3", "-5000"), "0");
        assert_eq!(sum("-1.5", "0x10"), "14.5");
        assert_eq!(sum("1e20", "0"), "100000000000000000000");
    }

    #[test]
    fn what_is_no_number_is_refused() {
        for text in ["", "nan", " 1", "1 ", "1e99999", ".", "1e", "0x"] {
            assert_eq!(parse(text.as_bytes()), None, "{text}");
        }
    }
}
