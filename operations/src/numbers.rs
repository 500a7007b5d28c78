//! Values as counters, read and written exactly as Redis does on x86-64.

use num_bigint::BigUint;
use redistinto_proto::{Code, Error};
use rustc_apfloat::{Float, Round, Status, ieee::X87DoubleExtended as LongDouble};

/// Redis reads no number of this many bytes or more.
const FLOAT_TEXT_LIMIT: usize = 5 * 1024;
const DECIMALS: usize = 17;

/// The sum of a value, or 0 without one, and `by`.
pub(crate) fn add_integer(value: Option<&[u8]>, by: i64) -> Result<i64, Error> {
    let number = value.map_or(Some(0), parse_integer);
    let number = number
        .ok_or_else(|| Code::InvalidValue.error("value is not an integer or out of range"))?;
    number
        .checked_add(by)
        .ok_or_else(|| Code::InvalidValue.error("increment or decrement would overflow"))
}

/// Only the form in which the number would be written counts: no `+`, no leading zero, no `-0`.
fn parse_integer(text: &[u8]) -> Option<i64> {
    let canonical = matches!(text, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    canonical.then(|| str::from_utf8(text).ok()?.parse().ok())?
}

/// The sum of a value, or 0 without one, and `by`, as text.
pub(crate) fn add_float(value: Option<&[u8]>, by: &[u8]) -> Result<String, Error> {
    let parse = |text| {
        parse_float(text).ok_or_else(|| Code::InvalidValue.error("value is not a valid float"))
    };
    let sum = (value.map_or(Ok(LongDouble::ZERO), parse)? + parse(by)?).value;
    if !sum.is_finite() {
        return Err(Code::InvalidValue.error("increment would produce NaN or Infinity"));
    }
    Ok(format_float(sum))
}

/// What `strtold` reads whole, except NaN and what overflows or underflows to zero.
fn parse_float(text: &[u8]) -> Option<LongDouble> {
    let text = str::from_utf8(text)
        .ok()
        .filter(|text| text.len() < FLOAT_TEXT_LIMIT)?
        .to_ascii_lowercase();
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
    let magnitude = match unsigned {
        "inf" | "infinity" => LongDouble::INFINITY,
        _ => {
            let parsed =
                LongDouble::from_str_r(&normalise(unsigned)?, Round::NearestTiesToEven).ok()?;
            let vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
            (parsed.value.is_finite() && !vanished).then_some(parsed.value)?
        }
    };
    Some(if text.starts_with('-') {
        -magnitude
    } else {
        magnitude
    })
}

/// Checks the form of an unsigned decimal or hexadecimal number, and rewrites it as significant
/// digits and an exponent, which leaves the float parser no corner to differ in.
fn normalise(text: &str) -> Option<String> {
    let (prefix, radix, marker, digit_weight) = if text.starts_with("0x") {
        ("0x", 16, 'p', 4)
    } else {
        ("", 10, 'e', 1)
    };
    let (mantissa, exponent) = text[prefix.len()..]
        .split_once(marker)
        .unwrap_or((&text[prefix.len()..], "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let (digits, magnitude) = (
        format!("{whole}{fraction}"),
        exponent.strip_prefix(['+', '-']).unwrap_or(exponent),
    );
    let is_number = |text: &str, radix| !text.is_empty() && text.chars().all(|c| c.is_digit(radix));
    if !is_number(&digits, radix) || !is_number(magnitude, 10) {
        return None;
    }
    let significant = digits.trim_start_matches('0');
    if significant.is_empty() {
        return Some("0".into());
    }
    // Far enough out to overflow or vanish, whatever the digits are.
    let (magnitude, bound) = (
        magnitude.parse::<u32>().unwrap_or(u32::MAX),
        if radix == 16 { 38_000 } else { 11_000 },
    );
    let exponent = if exponent.starts_with('-') {
        -i64::from(magnitude)
    } else {
        magnitude.into()
    };
    let exponent = (exponent - digit_weight * fraction.len() as i64).clamp(-bound, bound / 2);
    Some(format!("{prefix}{significant}{marker}{exponent}"))
}

/// As `%.17Lf` prints it, without trailing zeros or the sign of a zero.
fn format_float(number: LongDouble) -> String {
    let bits = number.to_bits();
    // The mantissa is a 64-bit integer, so the exponent's bias of 16383 grows by 63.
    let exponent = ((bits >> 64) as i64 & 0x7fff).max(1) - 16383 - 63;
    let scaled = BigUint::from(bits as u64) * 10u64.pow(DECIMALS as u32);
    let units = match u64::try_from(-exponent) {
        Ok(shift @ 1..) => {
            let (floor, half) = (&scaled >> shift, scaled.bit(shift - 1));
            let exactly_half = scaled.trailing_zeros() == Some(shift - 1);
            let up = half && (!exactly_half || floor.bit(0));
            floor + u32::from(up)
        }
        _ => scaled << exponent,
    };
    let digits = format!("{units:0>width$}", width = DECIMALS + 1);
    let (whole, fraction) = digits.split_at(digits.len() - DECIMALS);
    let sign = if number.is_negative() && units != BigUint::ZERO {
        "-"
    } else {
        ""
    };
    match fraction.trim_end_matches('0') {
        "" => format!("{sign}{whole}"),
        fraction => format!("{sign}{whole}.{fraction}"),
    }
}
