//! The object library: how large each variation is, and what kind of thing each group holds.

pub const ATTRIBUTES: u8 = 0;
pub const BINARY_COMMAND: u8 = 12;
pub const ANALOG_COMMAND: u8 = 41;
pub const TIME: u8 = 50;
/// The common time of occurrence, from which the relative times of later events count.
pub const COMMON_TIME: u8 = 51;
pub const TIME_DELAY: u8 = 52;
pub const CLASS: u8 = 60;
pub const FILE: u8 = 70;
pub const INDICATIONS: u8 = 80;
pub const OPERATION_STATUS: u8 = 91;
pub const AUTHENTICATION: u8 = 120;

/// The groups and variations for which [`has_relative_time`] holds.
pub const RELATIVE_TIMES: [(u8, u8); 2] = [(2, 3), (4, 3)];

/// How much room one object's value takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    /// There is no value.
    Nothing,
    /// Packed, from the lowest bit of a byte up.
    Bits(u8),
    Bytes(u8),
    /// A type, a length, and that many bytes.
    Attribute,
    /// The qualifier must put a size in front of each.
    Free,
}

pub fn size(group: u8, variation: u8) -> Option<Size> {
    let bytes: &[u8] = match (group, variation) {
        (CLASS, 1..=4) | (ATTRIBUTES, 254) => return Some(Size::Nothing),
        (_, 0) => return None,
        (ATTRIBUTES, _) => return Some(Size::Attribute),
        (1 | 10 | 80, 1) | (12, 3) => return Some(Size::Bits(1)),
        (3, 1) => return Some(Size::Bits(2)),
        (1 | 3 | 10 | 86, 2) => return Some(Size::Bytes(1)),
        (110..=113, length) => return Some(Size::Bytes(length)),
        (120, 3) => return Some(Size::Bytes(6)),
        (120, 4) => return Some(Size::Bytes(2)),
        (70, 1..=8) | (82 | 85..=88 | 90 | 91, 1) | (83, 1 | 2) | (86, 3) | (120, 1..=15) => {
            return Some(Size::Free);
        }
        // By variation, from 1 on.
        (2 | 4, _) => &[1, 7, 3],
        (11 | 13, _) => &[1, 7],
        (12, _) => &[11, 11],
        (20, _) => &[5, 3, 5, 3, 4, 2, 4, 2],
        (21, _) => &[5, 3, 5, 3, 11, 9, 11, 9, 4, 2, 4, 2],
        (22 | 23, _) => &[5, 3, 5, 3, 11, 9, 11, 9],
        (30, _) => &[5, 3, 4, 2, 5, 9],
        (31, _) => &[5, 3, 11, 9, 4, 2, 5, 9],
        (32 | 33 | 42 | 43, _) => &[5, 3, 11, 9, 5, 9, 11, 15],
        (34, _) => &[2, 4, 4],
        (40 | 41, _) => &[5, 3, 5, 9],
        (50, _) => &[6, 10, 6, 11],
        (51, _) => &[6, 6],
        (52, _) => &[2, 2],
        (81, _) => &[3],
        (101, _) => &[2, 4, 8],
        (102, _) => &[1],
        (121, _) => &[7],
        (122, _) => &[7, 13],
        _ => return None,
    };
    bytes.get(usize::from(variation) - 1).map(|&bytes| Size::Bytes(bytes))
}

/// Whether the group's objects are events, which an outstation buffers until they are confirmed.
pub const fn is_event(group: u8) -> bool {
    matches!(group, 2 | 4 | 11 | 13 | 22 | 23 | 32 | 33 | 42 | 43 | 88 | 111 | 113 | 122)
}

/// Whether the object's time counts from the [`COMMON_TIME`] before it.
pub fn has_relative_time(group: u8, variation: u8) -> bool {
    RELATIVE_TIMES.contains(&(group, variation))
}

pub const fn is_data_set(group: u8) -> bool {
    matches!(group, 85..=88)
}

/// False for what is not a point: clocks, classes, files, applications and authentication.
pub const fn has_indexes(group: u8, variation: u8) -> bool {
    !matches!((group, variation), (12, 2) | (50, 1..=3) | (51 | 52 | 60 | 70 | 90 | 91 | 120, _))
}

/// Whether [`analog_output`] can read the group's values.
pub const fn is_analog_output(group: u8) -> bool {
    matches!(group, 40..=43)
}

/// Whether the value of an analog output is a 32-bit float.
pub const fn is_single_precision(group: u8, variation: u8) -> bool {
    matches!((group, variation), (40 | 41, 3) | (42 | 43, 5 | 7))
}

/// The value that an analog output is set to (g41), or is reported to have (g40, g42, g43).
pub fn analog_output(group: u8, variation: u8, data: &[u8]) -> Option<f64> {
    let value = if group == ANALOG_COMMAND { data } else { data.get(1..)? };
    Some(match (group, variation) {
        (40 | 41, 1) | (42 | 43, 1 | 3) => i32::from_le_bytes(*value.first_chunk()?).into(),
        (40 | 41, 2) | (42 | 43, 2 | 4) => i16::from_le_bytes(*value.first_chunk()?).into(),
        _ if is_single_precision(group, variation) => {
            f32::from_le_bytes(*value.first_chunk()?).into()
        }
        (40 | 41, 4) | (42 | 43, 6 | 8) => f64::from_le_bytes(*value.first_chunk()?),
        _ => return None,
    })
}

/// What the group holds, in the field's words.
pub const fn name(group: u8) -> &'static str {
    match group {
        0 => "device attributes",
        1 => "binary inputs",
        2 => "binary input events",
        3 => "double-bit inputs",
        4 => "double-bit input events",
        10 => "binary outputs",
        11 => "binary output events",
        12 => "binary commands",
        13 => "binary command events",
        20 => "counters",
        21 => "frozen counters",
        22 => "counter events",
        23 => "frozen counter events",
        30 => "analog inputs",
        31 => "frozen analog inputs",
        32 => "analog input events",
        33 => "frozen analog input events",
        34 => "deadbands",
        40 => "analog outputs",
        41 => "analog commands",
        42 => "analog output events",
        43 => "analog command events",
        50 => "time",
        51 => "common time of occurrence",
        52 => "time delay",
        60 => "classes",
        70 => "files",
        80 => "internal indications",
        81..=83 => "device information",
        85 => "data set prototypes",
        86 => "data set descriptors",
        87 => "data sets",
        88 => "data set events",
        90 | 91 => "applications",
        101 | 102 => "plain numbers",
        110 => "strings",
        111 => "string events",
        112 | 113 => "virtual terminals",
        120 => "authentication",
        121 => "security statistics",
        122 => "security statistic events",
        _ => "unknown objects",
    }
}
