//! Wire formats, one to a file. A reader checks every length and never panics.

mod apdu;
pub mod ber;
pub mod dnp3;
pub mod dnpsec;
pub mod goose;
pub mod mac;
pub mod macsec;
pub mod mms;
pub mod sv;
