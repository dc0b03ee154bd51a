//! MMS services, with libiec61850 at both ends.
