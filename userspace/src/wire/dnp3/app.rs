//! The header of an application fragment.

use std::fmt;

use super::objects::Headers;

// The bits of the application control byte.
pub const FIR: u8 = 0x80;
pub const FIN: u8 = 0x40;
pub const CON: u8 = 0x20;
pub const UNS: u8 = 0x10;
pub const SEQUENCE: u8 = 0x0f;

// Function codes.
pub const CONFIRM: u8 = 0;
pub const READ: u8 = 1;
pub const WRITE: u8 = 2;
pub const SELECT: u8 = 3;
pub const OPERATE: u8 = 4;
pub const DIRECT_OPERATE: u8 = 5;
pub const DIRECT_OPERATE_NO_ACK: u8 = 6;
pub const IMMEDIATE_FREEZE: u8 = 7;
pub const IMMEDIATE_FREEZE_NO_ACK: u8 = 8;
pub const FREEZE_CLEAR_NO_ACK: u8 = 10;
pub const FREEZE_AT_TIME: u8 = 11;
pub const FREEZE_AT_TIME_NO_ACK: u8 = 12;
pub const COLD_RESTART: u8 = 13;
pub const WARM_RESTART: u8 = 14;
pub const ENABLE_UNSOLICITED: u8 = 20;
pub const DISABLE_UNSOLICITED: u8 = 21;
pub const ASSIGN_CLASS: u8 = 22;
pub const DELAY_MEASURE: u8 = 23;
pub const RECORD_CURRENT_TIME: u8 = 24;
pub const OPEN_FILE: u8 = 25;
pub const ABORT_FILE: u8 = 30;
pub const ACTIVATE_CONFIGURATION: u8 = 31;
pub const AUTHENTICATE_REQUEST: u8 = 32;
pub const AUTHENTICATE_REQUEST_NO_ACK: u8 = 33;
pub const RESPONSE: u8 = 129;
pub const UNSOLICITED_RESPONSE: u8 = 130;
pub const AUTHENTICATE_RESPONSE: u8 = 131;

// Bits of the second byte of internal indications.
pub const IIN2_NO_FUNCTION: u8 = 0x01;
pub const IIN2_PARAMETER_ERROR: u8 = 0x04;

/// An application fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Apdu<'a> {
    pub control: u8,
    pub function: u8,
    /// The internal indications, which only a response has.
    pub iin: Option<[u8; 2]>,
    /// All that follows the header.
    pub objects: &'a [u8],
}

/// Why a fragment cannot be read to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Malformed {
    ShortHeader,
    /// A request must be its own first and last fragment.
    PartialRequest,
    /// Nothing says whether this function's objects have values.
    UnknownFunction,
    TrailingBytes,
    /// The object with this group and variation has that fault.
    Object(u8, u8, Fault),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Unknown,
    Qualifier(u8),
    Backwards,
    Cut,
    NoIdentifier,
}

/// The sequence number that follows the one in these bits of a control byte.
pub const fn after(sequence: u8) -> u8 {
    sequence.wrapping_add(1) & SEQUENCE
}

pub const fn is_response(function: u8) -> bool {
    matches!(function, RESPONSE..=AUTHENTICATE_RESPONSE)
}

/// SELECT, OPERATE and the two direct operates.
pub const fn is_control(function: u8) -> bool {
    matches!(function, SELECT..=DIRECT_OPERATE_NO_ACK)
}

/// Whether an outstation answers a request with this function.
pub const fn is_answered(function: u8) -> bool {
    !matches!(
        function,
        CONFIRM
            | DIRECT_OPERATE_NO_ACK
            | IMMEDIATE_FREEZE_NO_ACK
            | FREEZE_CLEAR_NO_ACK
            | FREEZE_AT_TIME_NO_ACK
            | AUTHENTICATE_REQUEST_NO_ACK
            | RESPONSE..=AUTHENTICATE_RESPONSE
    )
}

impl<'a> Apdu<'a> {
    /// Reads the header only.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Apdu<'a>, Malformed> {
        match *bytes {
            [control, function, ref objects @ ..] if !is_response(function) => {
                Ok(Apdu { control, function, iin: None, objects })
            }
            [control, function, first, second, ref objects @ ..] => {
                Ok(Apdu { control, function, iin: Some([first, second]), objects })
            }
            _ => Err(Malformed::ShortHeader),
        }
    }

    pub const fn sequence(&self) -> u8 {
        self.control & SEQUENCE
    }

    /// Whether all these control bits are set.
    pub const fn has(&self, bits: u8) -> bool {
        self.control & bits == bits
    }

    /// Each object header with its points. Nothing follows an error.
    #[inline]
    pub fn headers(&self) -> Headers<'a> {
        Headers::new(self.function, self.objects)
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let iin = self.iin.as_ref().map_or(&[][..], |iin| iin);
        [&[self.control, self.function], iin, self.objects].concat()
    }
}

impl fmt::Display for Malformed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Malformed::ShortHeader => out.write_str("the application header is cut short"),
            Malformed::PartialRequest => out.write_str("a request must be one whole fragment"),
            Malformed::UnknownFunction => out.write_str("the function is not in the standard"),
            Malformed::TrailingBytes => out.write_str("stray bytes follow the last object"),
            Malformed::Object(group, variation, fault) => {
                write!(out, "g{group}v{variation} ")?;
                match fault {
                    Fault::Unknown => out.write_str("has no known size"),
                    Fault::Qualifier(code) => write!(out, "cannot have qualifier {code:#04x}"),
                    Fault::Backwards => out.write_str("has a range that ends before it starts"),
                    Fault::Cut => out.write_str("runs past the end of the fragment"),
                    Fault::NoIdentifier => out.write_str("does not begin with a data set's number"),
                }
            }
        }
    }
}
