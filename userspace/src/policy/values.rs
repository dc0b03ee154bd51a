//! The kinds of value that several sections share.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use baywall_common::{Nanos, Port, SECOND};

use super::error::Parsed;
use super::table::Value;
use super::words;
use crate::wire::mac::Mac;

/// Far below the point where adding a duration to the clock could overflow.
const LONGEST_DURATION: Nanos = 365 * 86_400 * SECOND;

/// The name of an appliance. It becomes part of file names and of the key agreement.
pub(super) fn appliance_name(value: Value) -> Parsed<String> {
    let name = label(value, value.text()?, 64)?;
    if name.contains(['/', '\\']) || name == "." || name == ".." {
        return Err(
            value.must_be("usable as a file name", "use a name without slashes, like \"bay1\"")
        );
    }
    Ok(name)
}

pub(super) fn rule_name(value: Value) -> Parsed<String> {
    label(value, value.text()?, 255)
}

/// Text of 1 to `most` bytes that is safe in a line of a log.
pub(super) fn label(value: Value, text: &str, most: usize) -> Parsed<String> {
    let key = value.key;
    if text.is_empty() || text.len() > most {
        let problem = format!("`{key}` is {} bytes long", text.len());
        return Err(value.fault(problem, format!("give it 1 to {most} bytes")));
    }
    if text.contains(char::is_control) {
        let fix = "remove it; between double quotes, a backslash starts an escape such as \\t";
        return Err(value.fault(format!("`{key}` holds a control character"), fix));
    }
    Ok(text.into())
}

/// A path, taken from the policy's own folder unless it is absolute.
pub(super) fn path(value: Value, folder: &Path) -> Parsed<PathBuf> {
    Ok(folder.join(label(value, value.text()?, 4095)?))
}

/// The `from` key of a rule.
pub(super) fn side(value: Value) -> Parsed<Port> {
    value.word(&Port::BOTH.map(|port| (port.name(), port)))
}

/// Six pairs with colons or dashes, three fours with dots as switches print them, or twelve digits.
pub(super) fn mac(value: Value) -> Parsed<Mac> {
    let groups: Vec<&str> = value.text()?.splitn(7, [':', '-', '.', ' ']).collect();
    let even = [1, 3, 6].contains(&groups.len())
        && groups.iter().all(|group| group.len() == 12 / groups.len());
    let mut bytes = [0; 6];
    if even && hex::decode_to_slice(groups.concat(), &mut bytes).is_ok() {
        return Ok(Mac(bytes));
    }
    Err(value.must_be("a MAC address", "write six pairs of hex digits, like \"01:0c:cd:01:00:03\""))
}

pub(super) fn ip(value: Value) -> Parsed<IpAddr> {
    let text = value.text()?;
    let fix = match text.parse().map(|ip: IpAddr| ip.to_canonical()) {
        Ok(ip) if !ip.is_unspecified() => return Ok(ip),
        Ok(_) => "name the device; an [[ip]] rule with no `client` allows any client",
        Err(_) if text.contains('/') => "write one rule for each device, with no prefix length",
        Err(_) => "write it like \"192.0.2.10\" or \"2001:db8::10\", with no leading zeros or port",
    };
    Err(value.must_be("the IP address of one device", fix))
}

/// A TCP or UDP port.
pub(super) fn port(value: Value) -> Parsed<u16> {
    value.number(1..=u16::MAX)
}

pub(super) fn vlan(value: Value) -> Parsed<u16> {
    if value.raw.is_str() {
        let fix = "write it without quotes; SCL gives it in hexadecimal, so its 00A is 0x00A or 10";
        return Err(value.must_be("a number", fix));
    }
    value.number(0..=4094)
}

/// Frames a second.
pub(super) fn rate(value: Value) -> Parsed<u32> {
    value.number(1..=100_000_000)
}

/// A 16-bit number that SCL files and analysers show in hexadecimal, often with no prefix. Bare
/// digits are accepted only if they have one possible meaning.
pub(super) fn hex16(value: Value) -> Parsed<u16> {
    let written = match value.raw.as_integer() {
        Some(integer) if integer.radix() == 10 => integer.as_str(),
        Some(_) => return value.number(0..=u16::MAX),
        None => value.raw.as_str().unwrap_or_default().trim(),
    };
    let read = |digits, radix| u16::from_str_radix(digits, radix).ok();
    let readings = match written.strip_prefix("0x").or(written.strip_prefix("0X")) {
        Some(digits) => (read(digits, 16), None),
        None => (read(written, 16), read(written, 10)),
    };
    let key = value.key;
    match readings {
        (Some(hex), Some(decimal)) if hex != decimal => Err(value.fault(
            format!("`{key}` {decimal} could be hexadecimal or decimal"),
            format!(
                "write `{key} = {hex:#06x}` if it is hexadecimal, as in SCL files, or \
                 `{key} = {decimal:#06x}` if it is decimal"
            ),
        )),
        (Some(number), _) | (_, Some(number)) => Ok(number),
        _ => {
            Err(value.must_be("from 0x0000 to 0xffff", "write it in hexadecimal, with 0x in front"))
        }
    }
}

/// A number and a unit, such as "4ms" or "1.5 h".
pub(super) fn duration(value: Value, least: Nanos) -> Parsed<Nanos> {
    let Some(nanos) = value.raw.as_str().and_then(nanos) else {
        let fix = "write a number and a unit in quotes, like \"10s\"; the units are us, ms, s, min, h and d";
        return Err(value.must_be("a duration", fix));
    };
    if !(least..=LONGEST_DURATION).contains(&nanos) {
        let range = [least, LONGEST_DURATION].map(words::duration).join(" to ");
        return Err(value.must_be(&format!("from {range}"), "choose a duration in that range"));
    }
    Ok(nanos)
}

fn nanos(text: &str) -> Option<Nanos> {
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let unit = match unit.trim() {
        "µs" | "μs" => "us",
        "m" => "min",
        unit => unit,
    };
    let (_, scale) = words::UNITS.iter().find(|(name, _)| *name == unit)?;
    // The cast saturates, and the caller refuses what is that large.
    Some((number.parse::<f64>().ok()? * *scale as f64).round() as Nanos)
}
