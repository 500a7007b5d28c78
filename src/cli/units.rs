//! Sizes, durations, addresses and choices as people type them.

use std::{
    error::Error,
    ffi::OsStr,
    net::{SocketAddr, ToSocketAddrs},
    str::FromStr,
    time::Duration,
};

use clap::builder::{PossibleValuesParser, TypedValueParser};

/// Longer than anyone means, and short enough to add to any clock.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

pub fn size(text: &str) -> Result<u64, String> {
    parse_size::parse_size(text.trim())
        .map_err(|_| "write a number of bytes, or a size such as 64KiB, 16MiB or 1.5GB".into())
}

/// Whether an option was given something other than `off`, which undoes a variable, the file or
/// a default of `up`.
pub fn is_on(value: &impl AsRef<OsStr>) -> bool {
    !value.as_ref().eq_ignore_ascii_case("off")
}

/// A size, where `off` is none.
pub fn size_or_off(text: &str) -> Result<u64, String> {
    if is_on(&text) { size(text) } else { Ok(0) }
}

/// An address to listen on, or none.
#[derive(Clone, Copy)]
pub struct Port(pub Option<SocketAddr>);

pub fn address_or_off(text: &str) -> Result<Port, String> {
    is_on(&text).then(|| address(text)).transpose().map(Port)
}

/// A duration, where a bare number is seconds.
pub fn seconds(text: &str) -> Result<Duration, String> {
    duration(text, 1.0, "seconds")
}

/// A duration, where a bare number is milliseconds.
pub fn milliseconds(text: &str) -> Result<Duration, String> {
    duration(text, 1e-3, "milliseconds")
}

pub fn positive_seconds(text: &str) -> Result<Duration, String> {
    let duration = Some(seconds(text)?).filter(|duration| !duration.is_zero());
    duration.ok_or_else(|| "it must be more than zero".into())
}

fn duration(text: &str, unit: f64, unit_name: &str) -> Result<Duration, String> {
    let duration = match text.trim().parse::<f64>() {
        Ok(number) => Duration::try_from_secs_f64(number * unit).ok(),
        Err(_) => humantime::parse_duration(text.trim()).ok(),
    };
    duration.filter(|&duration| duration <= LONGEST).ok_or_else(|| {
        format!("write a number of {unit_name}, or a duration such as 250ms, 1.5s or 2h, from 0 to 100 years")
    })
}

pub fn script_id(text: &str) -> Result<u64, String> {
    (text.trim().parse()).map_err(|_| "write the number that `admin scripts` lists".into())
}

pub fn percent(text: &str) -> Result<f64, String> {
    let number = text.trim().trim_end_matches('%').trim_end().parse().ok();
    (number.filter(|number| (0.0..=100.0).contains(number)))
        .ok_or_else(|| "write a percentage from 0 to 100".into())
}

/// An address to listen on. Of a name's addresses, IPv4 is preferred, as most clients try it first.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.trim().to_socket_addrs().ok();
    (found.and_then(|found| found.min_by_key(SocketAddr::is_ipv6)))
        .ok_or_else(|| "write host:port, such as 127.0.0.1:7380; port 0 takes a free one".into())
}

/// One of a few names, which `--help` and the completions then list.
pub fn one_of<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err: Into<Box<dyn Error + Send + Sync>>> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(names).try_map(|name| name.to_lowercase().parse::<T>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_fractions_and_units() {
        for text in ["1.5", "1.5s", "1500ms", "1s 500ms"] {
            assert_eq!(seconds(text), Ok(Duration::from_millis(1500)), "{text}");
        }
        assert_eq!(milliseconds("0.5"), Ok(Duration::from_micros(500)));
        for text in ["", "-1", "nan", "inf", "1e300", "1,5", "soon"] {
            assert!(seconds(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        assert_eq!(size("2GiB"), Ok(2 << 30));
        assert_eq!(size("1.5 kB"), Ok(1500));
        assert!(size("-1").is_err());
    }
}
