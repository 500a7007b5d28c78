//! Sizes, counts, durations, addresses and paths as people type them.

use std::{
    env,
    ffi::OsStr,
    fmt::Display,
    net::{SocketAddr, ToSocketAddrs},
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::Duration,
};

use redistinto_proto::dial::Address;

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

/// The same where the value cannot be a name, so that more words can mean it.
fn is_none(text: &str) -> bool {
    let words = ["off", "none", "no", "false", "never", "disabled"];
    (words.iter()).any(|word| text.trim().eq_ignore_ascii_case(word))
}

/// A count that must lie in `range`.
pub fn count_in<T: TryFrom<u64> + PartialOrd + Display>(
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T, String> {
    let count = count(text).ok().filter(|count| range.contains(count));
    let (least, most) = range.into_inner();
    count.ok_or_else(|| format!("write a whole number from {least} to {most}"))
}

/// A size, where `off` is none.
pub fn size_or_off(text: &str) -> Result<u64, String> {
    if is_none(text) { Ok(0) } else { size(text) }
}

/// A whole number such as `1000000`, `1,000,000`, `1e6`, `1M` or `1Mi`.
pub fn count<T: TryFrom<u64>>(text: &str) -> Result<T, String> {
    let mut text = text.trim().to_lowercase().replace('_', "");
    if text.split(',').skip(1).all(|group| group.len() == 3) {
        text = text.replace(',', "");
    }
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = match &text[number.len()..] {
        "" => Some(1),
        "k" => Some(1_000),
        "m" => Some(1_000_000),
        "g" => Some(1_000_000_000),
        "ki" => Some(1 << 10),
        "mi" => Some(1 << 20),
        "gi" => Some(1 << 30),
        _ => None,
    };
    let scaled = || {
        let count = number.trim_end().parse::<f64>().ok()? * f64::from(unit?);
        // `1.000` is a thousand to some, and one to others.
        let is_clear = unit > Some(1) || !number.contains('.') || number.contains('e');
        let is_whole = (count - count.round()).abs() < 1e-6;
        (is_clear && is_whole && (0.0..1e15).contains(&count)).then_some(count.round() as u64)
    };
    let count = text.parse::<u64>().ok().or_else(scaled);
    (count.and_then(|count| count.try_into().ok()))
        .ok_or_else(|| "write a whole number, such as 5000, 64k, 1M or 1Mi".into())
}

pub fn entries(text: &str) -> Result<u64, String> {
    count(text).map_err(|advice| match size(text) {
        Ok(_) if text.trim().ends_with(['b', 'B']) => {
            "this counts entries, not bytes; give a size as --capacity".into()
        }
        _ => advice,
    })
}

/// An address to listen on, or none.
#[derive(Clone, Copy)]
pub struct Port(pub Option<SocketAddr>);

pub fn address_or_off(text: &str, usual_port: u16) -> Result<Port, String> {
    let text = match &*text.trim().to_lowercase() {
        _ if is_none(text) => return Ok(Port(None)),
        "on" | "yes" | "true" => "127.0.0.1",
        "0" | "1" => return Err("write off or on, or :0 for a free port".into()),
        _ => text,
    };
    address(text, usual_port).map(Some).map(Port)
}

/// A duration, where a bare number is seconds.
pub fn seconds(text: &str) -> Result<Duration, String> {
    duration(text, 1.0, "seconds")
}

/// The same, where `off` is zero.
pub fn seconds_or_off(text: &str) -> Result<Duration, String> {
    seconds(if is_none(text) { "0" } else { text })
}

/// A duration, where a bare number is milliseconds and `off` is zero.
pub fn milliseconds_or_off(text: &str) -> Result<Duration, String> {
    duration(if is_none(text) { "0" } else { text }, 1e-3, "milliseconds")
}

pub fn positive_seconds(text: &str) -> Result<Duration, String> {
    let duration = Some(seconds(text)?).filter(|duration| !duration.is_zero());
    duration.ok_or_else(|| "it must be more than zero".into())
}

fn duration(text: &str, unit: f64, unit_name: &str) -> Result<Duration, String> {
    let duration = match text.trim().parse::<f64>() {
        Ok(number) => Duration::try_from_secs_f64(number * unit).ok(),
        // It is taken as it is typed first, where `M` is a month.
        Err(_) => humantime::parse_duration(text.trim()).ok().or_else(|| {
            let text = text.trim().to_lowercase().replace("milliseconds", "ms");
            humantime::parse_duration(&text.replace("millisecond", "ms")).ok()
        }),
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
pub fn address(text: &str, usual_port: u16) -> Result<SocketAddr, String> {
    let form = format!("write host:port, such as 127.0.0.1:{usual_port}; port 0 takes a free one");
    let address = Address::parse(text).ok_or(&form)?;
    if let Some(scheme @ ("https" | "grpcs" | "rediss")) = address.scheme.as_deref() {
        return Err(format!(
            "leave out {scheme}://; TLS is turned on by --tls-cert"
        ));
    }
    let found = address.or_port(usual_port).to_socket_addrs().ok();
    (found.and_then(|found| found.min_by_key(SocketAddr::is_ipv6)))
        .ok_or_else(|| format!("no host is called {}; {form}", address.host))
}

/// A path, where `~` is the home folder unless a folder of that name has the path already.
pub fn path(typed: PathBuf) -> PathBuf {
    match (typed.strip_prefix("~"), env::home_dir()) {
        (Ok(_), _) if typed.exists() => Path::new(".").join(typed),
        (Ok(rest), Some(home)) => home.join(rest),
        _ => typed,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_fractions_and_units() {
        for text in [
            "1.5",
            "1.5s",
            "1500ms",
            "1s 500ms",
            "1.5 S",
            "1500 Milliseconds",
        ] {
            assert_eq!(seconds(text), Ok(Duration::from_millis(1500)), "{text}");
        }
        assert_eq!(milliseconds_or_off("0.5"), Ok(Duration::from_micros(500)));
        for text in ["", "-1", "nan", "inf", "1e300", "1,5", "soon"] {
            assert!(seconds(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_capital_m_is_a_month_only_where_it_was_before() {
        assert_eq!(seconds("1H30M"), Ok(Duration::from_secs(5400)));
        assert_eq!(seconds("1M"), Ok(Duration::from_secs(2_630_016)));
    }

    #[test]
    fn counts_take_suffixes_and_separators() {
        for text in [
            "1500000",
            "1.5M",
            "1500k",
            "1,500,000",
            "1_500_000",
            "1.5e6",
            " 1.5 m",
        ] {
            assert_eq!(count(text), Ok(1_500_000), "{text}");
        }
        assert_eq!(count("1Mi"), Ok(1 << 20));
        assert_eq!(count("18446744073709551615"), Ok(u64::MAX));
        for text in [
            "", "-1", "1.5", "1.000", "1,5", "1MB", "nan", "inf", "1e300", "k",
        ] {
            assert!(count::<u64>(text).is_err(), "{text}");
        }
        assert!(entries("1MiB").unwrap_err().contains("--capacity"));
    }

    #[test]
    fn an_address_without_a_host_is_on_loopback() {
        for text in [
            ":7379",
            "7379",
            "localhost",
            "redis://127.0.0.1:7379/",
            "ON",
        ] {
            let address = address_or_off(text, 7379).unwrap().0;
            assert_eq!(address, Some(([127, 0, 0, 1], 7379).into()), "{text}");
        }
    }

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        assert_eq!(size("2GiB"), Ok(2 << 30));
        assert_eq!(size("1.5 kB"), Ok(1500));
        assert_eq!(size("64mi"), Ok(64 << 20));
        assert_eq!(size("2gb"), Ok(2_000_000_000));
        assert!(size("-1").is_err());
    }
}
